/**
 * Decides whether the refusal of a stream's row is that row's fault. A broken trigger or a missing setting refuses every
 * row with an error that a bad value could cause too, and the stream must then fail rather than reject them all.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Call } from "../../engine/model/call.ts"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import { bare, type Query, type Session } from "../connection/session.ts"
import { type ErrorFields, isInParameter, mayBeRowsFault, serverError } from "../connection/sqlstate.ts"
import { switchSettings } from "../connection/switching.ts"
import { inBlock } from "../connection/transaction.ts"
import { plainInsert } from "../plan/insert.ts"
import { hasUnfitValue } from "../screen/fit.ts"

/** Runs an INSERT under the call's settings, and rolls it back. */
export type Trial = (insert: Query) => Effect.Effect<unknown, SqlError>

/** Outside a transaction block. A deferred trigger has its say too. */
export const trialOn = (session: Session, { settings }: Call): Trial => (insert) =>
  undone(inBlock(session, [
    ...settings === undefined ? [] : [switchSettings(undefined, settings, false)],
    insert,
    bare("SET CONSTRAINTS ALL IMMEDIATE")
  ], () => undo))

/** Fails a transaction or a savepoint that has done its work, so that it is rolled back. */
export const undo = Effect.fail("undo" as const)

export const undone = (effect: Effect.Effect<unknown, SqlError | "undo">): Effect.Effect<unknown, SqlError> =>
  Effect.catch(effect, (error) => error === "undo" ? Effect.void : Effect.fail(error))

/** `call` has one row, and `error` is from its plain statement or is known to be the same. */
export const isRowAtFault = Effect.fnUntraced(function*(
  { rows: [row], sinkPart }: Call,
  binding: Binding,
  error: SqlError,
  trial: Trial
) {
  if (!mayBeRowsFault(error)) return false
  const server = serverError(error)!
  const shown = shownByError(server, row, binding)
  if (shown !== undefined || !sinkPart!.goesOn) return shown ?? true
  // The table's constraints come after its defaults, policies and BEFORE triggers.
  const isBeforeConstraints = server.where === undefined
    ? !server.code.startsWith("23")
    : ![...binding.footprint.afterTriggers].some((name) => server.where!.includes(`${name}(`))
  const getsPast = (other: ErrorFields | undefined): boolean => {
    if (other === undefined) return false
    if (other.code === server.code && other.where === server.where) {
      return !server.code.startsWith("23") && other.message !== server.message
    }
    return isBeforeConstraints && other.code.startsWith("23") && other.table !== undefined && other.where === undefined
  }
  for (const other of rowsToTry(row, sinkPart!.otherRows(), binding)) {
    const isEvidence = yield* Effect.suspend(() => trial(plainInsert(binding, [other], false))).pipe(
      Effect.match({ onSuccess: () => true, onFailure: (its) => getsPast(serverError(its)) }),
      // A value of the other row cannot be encoded.
      Effect.catchDefect(() => Effect.succeed(false))
    )
    if (isEvidence) return true
  }
  return false
})

/** `undefined` if the error alone does not show whose fault it is. */
const shownByError = (server: ErrorFields, row: Row, binding: Binding): boolean | undefined => {
  const { code, message, where } = server
  if (isInParameter(server) || code === "428C9") return true
  if (code.startsWith("22") && row.some((value) => typeof value === "string" && isQuotedIn(message, value))) return true
  if (where !== undefined) return undefined
  if (code.startsWith("22")) return hasUnfitValue(row, binding) || undefined
  const columns = server.column === undefined
    ? binding.relation.constraintColumns[server.constraint ?? ""]
    : [server.column]
  if (columns === undefined) return code === "23505" || code === "23P01" || undefined
  // A constraint on other columns may still be on what a trigger makes of the row.
  const madeOfRow = [...binding.columns, ...binding.relation.columns.filter(({ computed }) => computed)]
  return madeOfRow.some(({ name }) => columns.includes(name)) || undefined
}

const isQuotedIn = (message: string, value: string): boolean => value !== "" && message.includes(`"${value}"`)

/** The stream's other rows; one of them under this row's keys, since it may be stored already; and this row with NULLs. */
const rowsToTry = (row: Row, others: ReadonlyArray<Row>, { columns, relation }: Binding): ReadonlyArray<Row> => {
  const isKey = (cell: number) => relation.indexes.some(({ keys }) => keys.some((k) => k.column === columns[cell].name))
  const blank = (keeps: (cell: number) => boolean) =>
    row.map((value, i) => value === undefined || keeps(i) ? value : null)
  return [
    ...others,
    ...others.slice(-1).map((other) => other.map((value, cell) => isKey(cell) ? row[cell] : value)),
    blank(() => false),
    blank((cell) => columns[cell].notNull)
  ]
}
