/**
 * A slot's connection. Borrowing one from the pool costs a small flush about a
 * tenth of its time, so a slot keeps it while its jobs come back to back.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { Outcome } from "../../engine/model/writer.ts"
import { makeSession, type Session } from "./session.ts"

/** After this long the connection goes back whatever follows, so that others who wait for the pool get their turn. */
const maxHoldMillis = 10

const goesOnAtOnce = new Set<Outcome["_tag"]>(["Committed", "Refused", "Regroup", "TooMany", "Screened", "Locked"])

interface Held {
  readonly session: Session
  readonly scope: Scope.Closeable
  readonly since: number
}

export class Lease {
  /** A connection whose last attempt left it fit for the next, and that no attempt is using. */
  private idle: Held | undefined
  private readonly sql: SqlClient
  private readonly runFork: (effect: Effect.Effect<void>) => unknown

  constructor(sql: SqlClient, runFork: Lease["runFork"]) {
    this.sql = sql
    this.runFork = runFork
  }

  use(attempt: (session: Session) => Effect.Effect<Outcome, SqlError>): Effect.Effect<Outcome, SqlError> {
    let held: Held | undefined
    let scope: Scope.Closeable | undefined
    const run = Effect.suspend(() => {
      held = this.idle
      this.idle = undefined
      const owner = scope = held?.scope ?? Scope.makeUnsafe()
      if (held !== undefined) return attempt(held.session)
      return Effect.flatMap(Scope.provide(this.sql.reserve, owner), (connection) => {
        held = { session: makeSession(connection), scope: owner, since: performance.now() }
        return attempt(held.session)
      })
    })
    return Effect.onExitPrimitive(run, (exit) => {
      const isWell = Exit.isSuccess(exit) && goesOnAtOnce.has(exit.value._tag) && !held!.session.mayBeBroken
      if (!isWell || performance.now() - held!.since >= maxHoldMillis) return scope && Scope.close(scope, Exit.void)
      this.idle = held
      return undefined
    })
  }

  /** Gives the connection back, unless an attempt is using it, or `mayKeep` and it has time left, which it returns. */
  release(mayKeep: boolean): number {
    const { idle } = this
    if (idle === undefined) return Infinity
    const left = mayKeep ? idle.since + maxHoldMillis - performance.now() : 0
    if (left > 0) return left
    this.idle = undefined
    this.runFork(Scope.close(idle.scope, Exit.void))
    return Infinity
  }
}
