/** All that the command may use of the library's insides. None of it is public. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../Errors.ts"
import { type Column, readRelation, type Relation } from "./postgres/catalog/relation.ts"
import type { PgType } from "./postgres/catalog/types.ts"
import { ensureTable, type OwnTable } from "./postgres/connection/bookkeeping.ts"
import { system } from "./postgres/connection/names.ts"
import { bare, type Session, withSession } from "./postgres/connection/session.ts"
import { classify, mayBeRowsFault, serverError } from "./postgres/connection/sqlstate.ts"
import { encode } from "./postgres/plan/encode.ts"
import { readFootprint } from "./postgres/sharing/footprint.ts"
import { slowest, wayOf } from "./postgres/sharing/ways.ts"
import type { TableName } from "./row/tableName.ts"
import { Unencodable, type Value } from "./row/value.ts"

export type { Column, OwnTable, PgType, TableName }
export { isJson } from "./postgres/catalog/types.ts"
export { qualified, quote, quoteText, system } from "./postgres/connection/names.ts"
export { provesRollback } from "./postgres/connection/rollback.ts"
export { bare, type Query, type Session, withSession } from "./postgres/connection/session.ts"
export { type ErrorFields, isLockTimeout, serverError } from "./postgres/connection/sqlstate.ts"
export { quoted as arrayElement } from "./postgres/plan/encode.ts"
export { explainTables, type TableExplanation } from "./postgres/sharing/census.ts"
export { nearest } from "./row/nearest.ts"
export { parseTableName } from "./row/tableName.ts"

export interface Description extends Pick<Relation, "schema" | "kind" | "columns" | "indexes"> {
  /** Whether a trigger may give the column a value. */
  readonly mayFill: (column: Column) => boolean
  /** Whether a row that leaves the column out is sure to be refused. */
  readonly needsValue: (column: Column) => boolean
  /** Whether the text is a label of this enum, or is empty and this extension's type has such a value. */
  readonly isValue: (type: PgType, text: string) => boolean
  /** Within one statement, the table's code would see a later row or miss an earlier one. */
  readonly needsStatementPerRow: boolean
  /** A rule or the role's rights allow only the plain statement for one row. */
  readonly rowByRow: boolean
  /** A constraint that is checked after a statement may let a row pass only in the company of later ones. */
  readonly rowsMayNeedLaterRows: boolean
}

/** The scalar types within a type that are neither built in nor text. */
const customScalars = (type: PgType): ReadonlyArray<PgType & { readonly isEnum: boolean }> =>
  type.kind === "scalar"
    ? type.builtIn || type.isText ? [] : [type]
    : type.kind === "composite"
    ? type.fields.flatMap(([, field]) => customScalars(field))
    : customScalars(type.element)

const labelsSql = system`SELECT enumlabel::text AS value FROM pg_enum, pg_type t, pg_namespace n
  WHERE (enumtypid = t.oid) AND (typnamespace = n.oid) AND (typname = $1::name)
    AND (ARRAY[nspname::text, typname::text] = parse_ident($2::text))`

/** Only the server can say whether an extension's type takes the empty string. */
const readIsValue = Effect.fnUntraced(function*(session: Session, columns: ReadonlyArray<Column>) {
  const values = new Map<string, ReadonlySet<unknown> | undefined>()
  for (const { isEnum, name, sql } of columns.flatMap(({ type }) => customScalars(type))) {
    if (values.has(sql)) continue
    const query = isEnum
      ? { sql: labelsSql, params: [name, sql] }
      : bare(`SELECT '' AS value WHERE ''::${sql} IS NOT NULL`)
    const found = yield* session.query(query).pipe(
      Effect.map(({ rows }) => new Set(rows.map(({ value }) => value))),
      // Where the role may not ask, any text may be a value.
      Effect.catchIf((error) => error.reason._tag === "AuthorizationError", () => Effect.undefined),
      Effect.catchIf((error) => serverError(error) !== undefined && !isPassing(error), () => Effect.succeed(new Set()))
    )
    values.set(sql, found)
  }
  return (type: PgType, text: string) => type.kind === "scalar" && (values.get(type.sql)?.has(text) ?? true)
})

/** `mayUpdate` says that the rows are written as upserts. */
export const describeTable = (
  sql: SqlClient,
  table: TableName,
  mayUpdate: boolean
): Effect.Effect<Description, SqlError | ValidationError> =>
  withSession(
    sql,
    Effect.fnUntraced(function*(session) {
      const relation = yield* readRelation(session, table)
      const { columns, hasRules, indexes, kind, oid, schema } = relation
      const { changes, features, runsOutOfStep, selfReferences } = yield* readFootprint(session, {
        table: { oid, version: "", updates: mayUpdate ? [] : undefined },
        sql: []
      })
      const isBlind = features.has("a catalog that the role may not read")
      const mayFill = ({ name }: Column) => changes.insert.assigns === "any" || changes.insert.assigns.includes(name)
      return {
        schema,
        kind,
        columns,
        indexes,
        mayFill,
        needsValue: (column) => column.notNull && column.default === null && !column.identity && !mayFill(column),
        isValue: yield* readIsValue(session, columns),
        needsStatementPerRow: runsOutOfStep && wayOf(slowest(features)) !== "statement",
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
export const encodeText = (value: unknown, type: PgType, misfit: (problem: string) => unknown): string => {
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
