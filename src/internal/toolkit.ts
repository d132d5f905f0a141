/** All that the command may use of the library's insides. None of it is public. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../Errors.ts"
import { type Column, readRelation, type Relation, type TableName } from "./postgres/catalog/relation.ts"
import { ensureTable, type OwnTable } from "./postgres/connection/bookkeeping.ts"
import { withSession } from "./postgres/connection/session.ts"
import { readFootprint } from "./postgres/sharing/footprint.ts"

export type { Column, OwnTable, TableName }
export { isJson, type PgType } from "./postgres/catalog/types.ts"
export { qualified } from "./postgres/connection/names.ts"
export { serverError } from "./postgres/connection/sqlstate.ts"
export { suggest } from "./row/nearest.ts"

export interface Description extends Pick<Relation, "schema" | "columns" | "indexes"> {
  /** Whether a trigger may give the column a value. */
  readonly mayFill: (column: Column) => boolean
}

export const describeTable = (
  sql: SqlClient,
  table: TableName
): Effect.Effect<Description, SqlError | ValidationError> =>
  withSession(
    sql,
    Effect.fnUntraced(function*(session) {
      const { columns, indexes, oid, schema } = yield* readRelation(session, table)
      const { assigns } =
        (yield* readFootprint(session, { table: { oid, version: "", updates: undefined }, sql: [] })).changes.insert
      return { schema, columns, indexes, mayFill: ({ name }: Column) => assigns === "any" || assigns.includes(name) }
    })
  )

/** Creates one of the package's own tables, given as quoted SQL, or checks the format of the one that exists. */
export const openOwnTable = (
  sql: SqlClient,
  table: string,
  own: OwnTable
): Effect.Effect<unknown, SqlError | ValidationError> =>
  withSession(sql, (session) => ensureTable(session, table, own, true))
