/**
 * Decides whether the refusal of a stream's row is that row's fault. A broken trigger or a missing setting refuses every
 * row with an error that a bad value could cause too, and the stream must then fail rather than reject them all.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Call } from "../../engine/model/call.ts"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Column } from "../catalog/relation.ts"
import { bare, type Query, type Session } from "../connection/session.ts"
import { type ErrorFields, isDeliberate, isInParameter, mayBeRowsFault, serverError } from "../connection/sqlstate.ts"
import { switchSettings } from "../connection/switching.ts"
import { inBlock } from "../connection/transaction.ts"
import { plainInsert } from "../plan/insert.ts"
import { hasUnfitValue } from "../screen/fit.ts"

/** Runs an INSERT under the call's settings, rolls it back, and gives how many rows it wrote. */
export type Trial = (insert: Query) => Effect.Effect<number, SqlError>

/** Outside a transaction block. A deferred trigger has its say too. */
export const trialOn = (session: Session, { settings }: Call): Trial => (insert) => {
  const first = settings === undefined ? [] : [switchSettings(undefined, settings, false)]
  const queries = [...first, insert, bare("SET CONSTRAINTS ALL IMMEDIATE")]
  return undone(inBlock(session, queries, (results) => Effect.fail(results[first.length].rowCount)))
}

/** A transaction or a savepoint fails with its count of rows, so that it is rolled back. */
export const undone = (effect: Effect.Effect<never, SqlError | number>): Effect.Effect<number, SqlError> =>
  Effect.catch(effect, (error) => typeof error === "number" ? Effect.succeed(error) : Effect.fail(error))

/** If this many later rows fail alike, the table may have broken since the stream last wrote to it. */
const manyAlike = 3

/**
 * The evidence is an error about the row's own values, or else another row that gets further. `binding` must be
 * current, and `hasTakenRows` says whether the table has taken one of the stream's rows since it last changed.
 */
export const isRowAtFault = Effect.fnUntraced(function*(
  { rows: [row], stream }: Call,
  binding: Binding,
  hasTakenRows: boolean,
  error: SqlError,
  trial: Trial
) {
  const server = serverError(error)!
  const attempt = (other: Row) =>
    Effect.suspend(() => trial(plainInsert(binding, [other], false))).pipe(
      Effect.match({ onSuccess: (count) => count > 0, onFailure: (its) => serverError(its) ?? false }),
      // A value of the other row cannot be encoded.
      Effect.catchDefect(() => Effect.succeed(false))
    )
  let alike = 0
  const laterRows = stream!.laterRows()
  for (const later of laterRows) {
    const end = yield* attempt(later)
    if (end === true) return true
    if (end !== false && end.code === server.code) alike++
  }
  if (hasTakenRows && alike < manyAlike) return true
  // A row of NULLs may only skip the branch that is broken.
  if (alike === laterRows.length && alike >= manyAlike && !isDeliberate(server)) return false

  // NULL passes any check or foreign key.
  if (server.where === undefined && server.code.startsWith("23")) return false
  // NOT NULL is checked after the table's defaults, policies and BEFORE triggers.
  const isBeforeConstraints = server.where === undefined
    || ![...binding.footprint.afterTriggers].some((name) => server.where!.replaceAll(`"`, "").includes(`${name}(`))
  for (const keepsRequired of [false, true]) {
    const keeps = (cell: number) => row[cell] === undefined || (keepsRequired && binding.columns[cell].notNull)
    const end = yield* attempt(row.map((value, cell) => keeps(cell) ? value : null))
    if (end === true || (end !== false && isBeforeConstraints && end.column !== undefined && !end.where)) return true
  }
  return false
})

/** Whether the error of a stream's one row is that row's fault, or `undefined` if the error alone does not show it. */
export const faultShownBy = (
  error: SqlError,
  { rows: [row], stream }: Call,
  binding: Binding
): boolean | undefined => {
  if (!mayBeRowsFault(error)) return false
  const server = serverError(error)!
  const { code, file, message, where } = server
  // Without `onRejected`, the stream fails either way.
  if (isInParameter(server) || code === "428C9" || !stream!.goesOn) return true
  // Only a text search query has a syntax that a value can get wrong.
  if (code === "42601") return file?.startsWith("ts") === true
  if (code.startsWith("22") && row.some((value) => typeof value === "string" && isQuotedIn(message, value))) return true
  if (where !== undefined || isDeliberate(server)) return undefined
  return code.startsWith("23") ? faultOfConstraint(server, row, binding) : hasUnfitValue(row, binding) || undefined
}

const isQuotedIn = (message: string, value: string): boolean => value !== "" && message.includes(`"${value}"`)

const faultOfConstraint = (server: ErrorFields, row: Row, { columns, footprint, relation }: Binding) => {
  const { code, column, constraint, detail } = server
  // Only the detail names the key of a partition's own index, or of a row that has no partition.
  const names = column !== undefined
    ? [column]
    : relation.constraintColumns[constraint ?? ""] ?? /\((.+?)\) ?= ?\(/.exec(detail ?? "")?.[1].split(", ")
  const used = relation.columns.filter(({ name }) => names?.includes(name))
  // A view, a partition or an index does not show its columns.
  if (used.length === 0) return column === undefined && constraint !== undefined || undefined
  const isRows = (part: Column) =>
    part.computed || (columns.includes(part) && (row[columns.indexOf(part)] !== undefined || part.default === null))
  if (used.every(isRows) || (code === "23505" && used.some(isRows))) return true
  const { assigns } = footprint.changes.insert
  return used.some((part) => isRows(part) || assigns === "any" || assigns.includes(part.name)) ? undefined : false
}
