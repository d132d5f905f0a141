/**
 * A slot's connection, which it keeps while its jobs come back to back. That gains a seventh with 1 or 8 callers, without
 * which a lone caller would be more than a fifth slower than direct statements.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { Outcome } from "../../engine/model/writer.ts"
import { type Connections, hasSpare } from "./pool.ts"
import type { Session } from "./session.ts"

/** After this long the connection goes back if the pool has none to spare, so that others get their turn. */
const turnMillis = 10
/** And after this long in any case, so that the pool can retire it. */
const maxHoldMillis = 1000

const goesOnAtOnce = new Set<Outcome["_tag"]>([
  "Committed",
  "Refused",
  "Failed",
  "Regroup",
  "Apart",
  "TooMany",
  "Screened",
  "Locked"
])

interface Held {
  readonly session: Session
  readonly scope: Scope.Closeable
  readonly since: number
  until: number
}

type Attempt = (session: Session) => Effect.Effect<Outcome, SqlError>

/** An attempt that was refused because the server had forgotten a prepared statement is made again, with none. */
const preparing = (session: Session, attempt: Attempt): Effect.Effect<Outcome, SqlError> =>
  !session.prepares ? attempt(session) : Effect.flatMap(
    attempt(session),
    (outcome) =>
      !session.prepares && ["Refused", "Blamed"].includes(outcome._tag) ? attempt(session) : Effect.succeed(outcome)
  )

export class Lease {
  /** A connection whose last attempt left it fit for the next, and that no attempt is using. */
  private idle: Held | undefined
  private readonly sql: SqlClient
  private readonly connections: Connections
  private readonly runFork: (effect: Effect.Effect<void>) => unknown

  constructor(sql: SqlClient, connections: Connections, runFork: Lease["runFork"]) {
    this.connections = connections
    this.sql = sql
    this.runFork = runFork
  }

  use(attempt: Attempt): Effect.Effect<Outcome, SqlError> {
    let held: Held | undefined
    let scope: Scope.Closeable | undefined
    const run = Effect.suspend(() => {
      if (this.idle !== undefined && !this.connections.isTrusted(this.idle.session)) this.release(false)
      held = this.idle
      this.idle = undefined
      const owner = scope = held?.scope ?? Scope.makeUnsafe()
      if (held !== undefined) return preparing(held.session, attempt)
      return Effect.flatMap(this.connections.borrow(owner), (session) => {
        const since = performance.now()
        held = { session, scope: owner, since, until: since + turnMillis }
        session.prepares = true
        return preparing(session, attempt)
      })
    })
    return Effect.onExitPrimitive(run, (exit) => {
      // An attempt that meets silence is interrupted at `flushTimeout`.
      if (held !== undefined && (held.session.mayBeBroken || Exit.hasInterrupts(exit))) this.connections.noteLoss()
      const isWell = Exit.isSuccess(exit) && goesOnAtOnce.has(exit.value._tag) && !held!.session.mayBeBroken
      if (!isWell || !this.mayKeep(held!)) return scope && Scope.close(scope, Exit.void)
      this.idle = held
      return undefined
    })
  }

  private mayKeep(held: Held): boolean {
    const now = performance.now()
    if (now < held.until - turnMillis / 2) return true
    if (now - held.since < maxHoldMillis && hasSpare(this.sql)) held.until = now + turnMillis
    return now < held.until
  }

  /** Gives the connection back, unless an attempt is using it, or `mayKeep` and it has time left, which it returns. */
  release(mayKeep: boolean): number {
    const { idle } = this
    if (idle === undefined) return Infinity
    const left = mayKeep ? idle.until - performance.now() : 0
    if (left > 0) return left
    this.idle = undefined
    this.runFork(Scope.close(idle.scope, Exit.void))
    return Infinity
  }
}
