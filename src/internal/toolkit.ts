/** All that the command may use of the library's insides. None of it is public. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../Errors.ts"
import { type Column, readRelation, type Relation, type TableName } from "./postgres/catalog/relation.ts"
import type { PgType } from "./postgres/catalog/types.ts"
import { ensureTable, type OwnTable } from "./postgres/connection/bookkeeping.ts"
import { system } from "./postgres/connection/names.ts"
import { bare, withSession } from "./postgres/connection/session.ts"
import { classify, mayBeRowsFault, serverError } from "./postgres/connection/sqlstate.ts"
import { encode } from "./postgres/plan/encode.ts"
import { readFootprint } from "./postgres/sharing/footprint.ts"
import { Unencodable, type Value } from "./row/value.ts"

export type { Column, OwnTable, PgType, TableName }
export { isJson } from "./postgres/catalog/types.ts"
export { qualified, quote, quoteText, system } from "./postgres/connection/names.ts"
export { provesRollback } from "./postgres/connection/rollback.ts"
export { bare, type Query, type Session, withSession } from "./postgres/connection/session.ts"
export { type ErrorFields, isLockTimeout, serverError } from "./postgres/connection/sqlstate.ts"
export { quoted as arrayElement } from "./postgres/plan/encode.ts"
export { nearest } from "./row/nearest.ts"

export interface Description extends Pick<Relation, "schema" | "kind" | "columns" | "indexes"> {
  /** Whether a trigger may give the column a value. */
  readonly mayFill: (column: Column) => boolean
  /** Whether a row that leaves the column out is sure to be refused. */
  readonly needsValue: (column: Column) => boolean
  /** Whether the type may be an enum with the empty string among its labels. */
  readonly hasEmptyLabel: (type: PgType) => boolean
  /** A rule or the role's rights allow only the plain statement for one row. */
  readonly rowByRow: boolean
  /** A constraint that is checked after a statement may let a row pass only in the company of later ones. */
  readonly rowsMayNeedLaterRows: boolean
}

const emptyLabelsSql =
  system`SELECT typname::text FROM pg_enum, pg_type t WHERE (enumtypid = t.oid) AND (enumlabel = '')`

export const describeTable = (
  sql: SqlClient,
  table: TableName
): Effect.Effect<Description, SqlError | ValidationError> =>
  withSession(
    sql,
    Effect.fnUntraced(function*(session) {
      const relation = yield* readRelation(session, table)
      const { columns, hasRules, indexes, kind, oid, schema } = relation
      const { changes, features, selfReferences } = yield* readFootprint(session, {
        table: { oid, version: "", updates: undefined },
        sql: []
      })
      const isBlind = features.has("a catalog that the role may not read")
      const emptyLabels = isBlind ? undefined : (yield* session.query(bare(emptyLabelsSql))).rows
      const mayFill = ({ name }: Column) => changes.insert.assigns === "any" || changes.insert.assigns.includes(name)
      return {
        schema,
        kind,
        columns,
        indexes,
        mayFill,
        needsValue: (column) => column.notNull && column.default === null && !column.identity && !mayFill(column),
        hasEmptyLabel: ({ name }) => emptyLabels?.some(({ typname }) => typname === name) ?? true,
        rowByRow: features.has("a rule") || (isBlind && hasRules) || !relation.session.maySendArrays,
        rowsMayNeedLaterRows: selfReferences.size > 0 || features.has("a deferred trigger that uses tables")
      } satisfies Description
    })
  )

/** Creates one of the package's own tables, given as quoted SQL, or checks the format of the one that exists. */
export const openOwnTable = (
  sql: SqlClient,
  table: string,
  own: OwnTable
): Effect.Effect<unknown, SqlError | ValidationError> =>
  withSession(sql, (session) => ensureTable(session, table, own, true))

/** The text of an array or an object as a value of the type. */
export const encodeText = (value: unknown, type: PgType, misfit: (problem: string) => Error): string => {
  try {
    return encode(value as Exclude<Value, null>, type)
  } catch (error) {
    throw error instanceof Unencodable ? misfit(error.message) : error
  }
}

/** An outage or contention, which the same statement may get past later. */
export const isPassing = (error: SqlError): boolean => /^(Unavailable|Contended)$/.test(classify(error, [])._tag)

/** Whether the error of a statement for one row speaks of that row, and not of any that it might have held. */
export const isFaultOfRow = (error: SqlError): boolean => {
  const server = serverError(error)
  // A syntax error may be in a value, such as a tsquery, and then has a context.
  return mayBeRowsFault(error) && (server!.code !== "42601" || server!.where !== undefined)
}
