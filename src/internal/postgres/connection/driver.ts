/**
 * All that the batcher uses of `@effect/sql-pg` beyond its public API. `Connection.executeBatch` drops the row counts,
 * which callers are owed, so this reaches for the `PgConnection` beneath a `Connection`. Without one, as on PGlite or
 * after `checkDriver` has failed, statements go one by one through the public API, in an explicit transaction.
 */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"

export interface QueryResult {
  readonly rows: ReadonlyArray<Record<string, unknown>>
  readonly rowCount: number
  readonly fields?: ReadonlyArray<{ readonly name: string; readonly dataTypeId: number }>
  /** The rows of a query whose mode is `text`. */
  readonly values?: ReadonlyArray<ReadonlyArray<string | null>>
}

type Params = ReadonlyArray<unknown>

export interface Driver {
  /** The connection beneath one that is reserved. */
  readonly base: object
  readonly batch: (
    queries: ReadonlyArray<{ readonly sql: string; readonly params: Params }>
  ) => Effect.Effect<ReadonlyArray<QueryResult>, SqlError>
  readonly query: (sql: string, params: Params, prepare: boolean) => Effect.Effect<QueryResult, SqlError>
  readonly queryTextValues: (
    sql: string,
    params: Params,
    prepare: boolean
  ) => Effect.Effect<Omit<QueryResult, "rows">, SqlError>
  readonly interrupt: Effect.Effect<void>
}

/** The prototypes of the connections that failed the check. */
const unfit = new WeakSet<object>()

export const driverOf = (connection: Connection): Driver | undefined => {
  const inner = Predicate.hasProperty(connection, "connection") ? connection.connection : undefined
  return Predicate.hasProperty(inner, "~@effect/sql-pg/PgConnection") && !unfit.has(Object.getPrototypeOf(inner))
    ? inner as unknown as Driver
    : undefined
}

/** The driver failed before it sent anything. Only its message tells that from a row that it could not decode. */
export const isUnsent = (error: SqlError): boolean => error.message === "PgConnection: Failed to encode query"

/** Tries the driver on a reserved connection, without sending anything, and warns if it is not as this module expects. */
export const checkDriver = Effect.fnUntraced(function*(sql: SqlClient, connection: Connection) {
  if (!Predicate.hasProperty(sql, "~@effect/sql-pg/PgClient")) return
  const driver = driverOf(connection)
  const hasMembers = driver !== undefined && Predicate.isObject(driver.base) && Effect.isEffect(driver.interrupt)
    && [driver.batch, driver.query, driver.queryTextValues].every(Predicate.isFunction)
  // A lost connection fails before the value is looked at, which says nothing of the driver.
  const isKnown = (error: SqlError) => isUnsent(error) || error.reason._tag === "ConnectionError"
  const probe = hasMembers && driver.query("SELECT $1", [Symbol()], false)
  if (probe && (yield* Effect.match(probe, { onSuccess: () => false, onFailure: isKnown }))) return
  if (driver !== undefined) unfit.add(Object.getPrototypeOf(driver))
  yield* Effect.logWarning(
    "pg-batcher: this version of @effect/sql-pg is not one that the batcher knows, so flushes take more round trips, "
      + "and a locked row holds up the rest of its flush"
  )
})
