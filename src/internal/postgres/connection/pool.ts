/** What the client shows of its pool. Only `@effect/sql-pg` has one. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Pool from "effect/Pool"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import { checkDriver } from "./driver.ts"
import { bare, makeSession, type Session, unprepared } from "./session.ts"

interface Config {
  readonly maxConnections?: number
  readonly database?: string
  readonly url?: Redacted.Redacted
}

const configOf = (sql: SqlClient): Config => Predicate.hasProperty(sql, "config") ? sql.config as Config : {}

const statsOf = (sql: SqlClient): Effect.Effect<Pool.Stats | undefined> =>
  Predicate.hasProperty(sql, "poolStats") ? sql.poolStats as ReturnType<typeof statsOf> : Effect.undefined

/** A client of another kind is trusted to have a connection for each lane. */
export const poolSizeOf = (sql: SqlClient, lanes: number): Effect.Effect<number> =>
  Effect.map(statsOf(sql), (stats) => stats?.max ?? (Predicate.hasProperty(sql, "pglite") ? 1 : lanes))

/** Whether the pool could lend a connection at once. */
export const hasSpare = (sql: SqlClient): boolean => {
  const exit = Effect.runSyncExit(statsOf(sql))
  const stats = Exit.isSuccess(exit) ? exit.value : undefined
  return stats !== undefined && stats.pending === 0 && stats.used + stats.acquiring < stats.max
}

export const databaseName = (sql: SqlClient): string | undefined => {
  const { database, url } = configOf(sql)
  const text = url && Redacted.value(url)
  return database
    ?? (text !== undefined && URL.canParse(text) ? new URL(text).pathname.slice(1) || undefined : undefined)
}

/**
 * After a failover, a connection to the old primary stays read-only for good.
 * The pool replaces one that comes back inside a transaction; a client that is
 * a single connection would only lose it.
 */
export const discard = Effect.fnUntraced(function*(sql: SqlClient, session: Session) {
  const stats = yield* statsOf(sql)
  if (stats === undefined) return
  const isPool = stats.min < 1 || stats.max > 1 || configOf(sql).maxConnections !== undefined
  if (isPool) yield* Effect.ignore(session.query(bare("BEGIN")))
})

/**
 * Borrows the pool's connections. A balancer may drop all the idle ones without a word, and a commit that is sent down
 * one of them ends in doubt. So once one is lost, each of the others must answer a query before it is used.
 */
export class Connections {
  /** Those that have answered since the last loss, if there has been one. */
  private tested: WeakSet<object> | undefined
  private isChecked = false
  private readonly sql: SqlClient
  private readonly size: number

  constructor(sql: SqlClient, size: number) {
    this.sql = sql
    this.size = size
  }

  private readonly check = (connection: Connection): Effect.Effect<void> => {
    const wasChecked = this.isChecked
    this.isChecked = true
    return wasChecked ? Effect.void : checkDriver(this.sql, connection)
  }

  noteLoss(): void {
    this.tested = new WeakSet()
  }

  isTrusted({ identity }: Session): boolean {
    return this.tested?.has(identity) !== false
  }

  /** Passes over dead connections, which the pool replaces, until it has met as many as the pool can hold. */
  borrow(owner: Scope.Scope, passed = 0): Effect.Effect<Session, SqlError> {
    const scope = Scope.forkUnsafe(owner)
    const reserve = Scope.provide(this.sql.reserve, scope)
    return Effect.flatMap(this.isChecked ? reserve : Effect.tap(reserve, this.check), (connection) => {
      const session = makeSession(connection)
      if (this.isTrusted(session)) return Effect.succeed(session)
      const tested = this.tested!
      return Effect.matchEffect(session.query(unprepared("SELECT")), {
        onSuccess: () => {
          tested.add(session.identity)
          return Effect.succeed(session)
        },
        onFailure: (error) =>
          Effect.andThen(
            Scope.close(scope, Exit.void),
            () => passed < this.size ? this.borrow(owner, passed + 1) : Effect.fail(error)
          )
      })
    })
  }
}
