/** Sends statements down one connection, in as few round trips as its driver allows. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import { parameterId } from "../../row/value.ts"
import { driverOf, type QueryResult } from "./driver.ts"
import { leavesConnectionWell, serverError } from "./sqlstate.ts"

export interface Query {
  readonly sql: string
  readonly params: ReadonlyArray<unknown>
  /** By default, a query that travels alone is prepared if the session `prepares`. `text` gives `values` in place of rows, and so cannot fail to decode them. */
  readonly mode?: "unprepared" | "text" | undefined
  /** It gets a round trip of its own, and so is prepared, even among other queries. */
  readonly travelsAlone?: boolean | undefined
  /** Sends what more its result calls for, before the next query, and gives the result in its place. Only `all` runs it. */
  readonly complete?: ((result: QueryResult, session: Session) => Effect.Effect<QueryResult, SqlError>) | undefined
}

export type { QueryResult }

type Pipeline = (queries: ReadonlyArray<Query>) => Effect.Effect<ReadonlyArray<QueryResult>, SqlError>

export interface Session {
  readonly query: (query: Query) => Effect.Effect<QueryResult, SqlError>
  /** Runs the queries in order, stopping at the first failure. */
  readonly all: Pipeline
  /** Whether `all` would send these in one round trip and, outside a transaction block, as one transaction. */
  readonly isOneTrip: (queries: ReadonlyArray<Query>) => boolean
  /** As `all`, but always as one transaction, for queries that write nothing. Only for use outside a block. */
  readonly inOneTransaction: Pipeline
  /** Inside a block: as `all`, and then rolled back. An error leaves the transaction well if it `isExpected`. */
  readonly tentatively: (
    queries: ReadonlyArray<Query>,
    isExpected: (error: SqlError) => boolean
  ) => ReturnType<Pipeline>
  readonly pipelines: boolean
  /** Asks the server to give up the running statement. The connection is not used again. */
  readonly cancel: Effect.Effect<void>
  /** The same object for every session on one connection. */
  readonly identity: object
  /**
   * After DISCARD ALL or DEALLOCATE ALL, a prepared statement fails, and the driver can make up for that only outside a
   * transaction block. Such a failure turns this off. So turn it on only for work that can then be done again.
   */
  prepares: boolean
  /** It may be dead, or stuck in a transaction. */
  mayBeBroken: boolean
}

export const bare = (sql: string): Query => ({ sql, params: [] })

export const unprepared = (sql: string): Query => ({ sql, params: [], mode: "unprepared" })

const [set, rollBack, release] = ["SAVEPOINT", "ROLLBACK TO", "RELEASE"].map((verb) => unprepared(`${verb} pg_batcher`))
export const savepoint = { set, rollBack, release, undo: [rollBack, release] }

/** The first half of this library's advisory lock keys. */
const lockSpace = 1885823604

/** Held until the transaction ends. The key is a table's OID, or 0 for creating a table. */
export const advisoryLock = (key: number): Query => ({
  sql: "SELECT /* effect-pg-batcher: waits for another process */ pg_catalog.pg_advisory_xact_lock($1, $2)",
  params: [lockSpace, key | 0]
})

/** Borrows a connection from the pool, never the one of a surrounding transaction. */
export const withSession = <A, E>(
  sql: SqlClient,
  use: (session: Session) => Effect.Effect<A, E>
): Effect.Effect<A, E | SqlError> =>
  Effect.scoped(Effect.flatMap(sql.reserve, (connection) => use(makeSession(connection))))

/** `isOpen` is run before each request, and fails if the connection may have gone to someone else. */
export const makeSession = (connection: Connection, isOpen?: Effect.Effect<unknown, SqlError>): Session => {
  const driver = driverOf(connection)
  const noteFailure = (error: SqlError) => {
    session.mayBeBroken ||= !leavesConnectionWell(error)
    session.prepares &&= serverError(error)?.code !== "26000"
    return Effect.fail(error)
  }
  const request = <A>(effect: Effect.Effect<A, SqlError>) =>
    Effect.catch(isOpen === undefined ? effect : Effect.andThen(isOpen, effect), noteFailure)
  const send: Session["query"] = ({ mode, params, sql }) =>
    driver === undefined
      ? Effect.map(connection.executeRaw(sql, params.map(withoutType)), toResult)
      : mode === "text"
      ? Effect.map(driver.queryTextValues(sql, params, false), (result) => ({ ...result, rows: [] }))
      : driver.query(sql, params, mode === undefined && session.prepares)
  const completed: Session["query"] = (query) =>
    query.complete === undefined
      ? session.query(query)
      : Effect.flatMap(session.query(query), (result) => query.complete!(result, session))
  const session: Session = {
    query: (query) => request(send(query)),
    all: (queries) =>
      queries.length === 1
        ? Effect.map(completed(queries[0]), (result) => [result])
        : session.isOneTrip(queries)
        ? request(driver!.batch(queries))
        : driver === undefined
        ? Effect.forEach(queries, completed)
        : Effect.map(Effect.forEach(tripsOf(queries), session.all), (results) => results.flat()),
    isOneTrip: (queries) =>
      driver !== undefined
      && (queries.length === 1 ? queries[0].complete === undefined : queries.every(sharesTrip)),
    inOneTransaction: (queries) =>
      session.isOneTrip(queries) ? session.all(queries) : Effect.acquireUseRelease(
        session.query(bare("BEGIN")),
        () => session.all(queries),
        () => Effect.ignore(session.query(bare("ROLLBACK")))
      ),
    tentatively: (queries, isExpected) =>
      Effect.matchEffect(session.all([savepoint.set, ...queries, ...savepoint.undo]), {
        onSuccess: (results) => Effect.succeed(results.slice(1, 1 + queries.length)),
        onFailure: (error) =>
          Effect.andThen(isExpected(error) ? session.all(savepoint.undo) : Effect.void, Effect.fail(error))
      }),
    pipelines: driver !== undefined,
    cancel: Effect.suspend(() => {
      session.mayBeBroken = true
      return driver?.interrupt ?? Effect.void
    }),
    identity: driver?.base ?? connection,
    prepares: false,
    mayBeBroken: false
  }
  return session
}

const sharesTrip = ({ complete, mode, travelsAlone }: Query): boolean =>
  complete === undefined && mode !== "text" && !travelsAlone

const tripsOf = (queries: ReadonlyArray<Query>): Array<Array<Query>> => {
  const trips: Array<Array<Query>> = []
  for (const [i, query] of queries.entries()) {
    if (i > 0 && sharesTrip(query) && sharesTrip(queries[i - 1])) trips.at(-1)!.push(query)
    else trips.push([query])
  }
  return trips
}

/** Only `@effect/sql-pg` knows its typed parameters. `encodeUntyped` gives each a plain form for other drivers. */
const withoutType = (param: unknown): unknown =>
  Predicate.hasProperty(param, parameterId) && "untyped" in param ? param.untyped : param

/** `@effect/sql-pg` answers with `rowCount`, PGlite with `affectedRows`. */
const toResult = (raw: unknown): QueryResult => {
  const result = raw as Partial<QueryResult> & { readonly affectedRows?: number }
  return { rows: result.rows ?? [], rowCount: result.rowCount ?? result.affectedRows ?? 0 }
}
