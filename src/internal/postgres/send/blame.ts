/** Finds the calls that are at fault without trying to write them. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../../Errors.ts"
import type { Call } from "../../engine/model/call.ts"
import { lockMillis } from "../../engine/model/lockWait.ts"
import { invalidRow } from "../../row/capture.ts"
import type { Layout } from "../../row/layout.ts"
import { type Command, firstKeyword } from "../../row/statements.ts"
import type { Row, Value } from "../../row/value.ts"
import { bindingOf, type Profiles } from "../catalog/binding.ts"
import { bare, type Query, type Session } from "../connection/session.ts"
import { isLockTimeout, serverError } from "../connection/sqlstate.ts"
import { askingUnder } from "../connection/switching.ts"
import { encode, encodeUntyped } from "../plan/encode.ts"
import { plainInsert } from "../plan/insert.ts"
import { limitLocksSql } from "../plan/plan.ts"
import { shapeOf } from "../plan/segments.ts"

/** The calls with a value that has no form in its column's type. */
export const unencodableCalls = (calls: ReadonlyArray<Call>, profiles: Profiles): Map<Call, ValidationError> => {
  const errors = new Map<Call, ValidationError>()
  for (const call of calls) {
    const binding = call.subject._tag === "Table" ? bindingOf(call, profiles) : undefined
    call.rows.some((row, index) =>
      row.some((value, cell) => {
        if (value === undefined || value === null) return false
        try {
          if (binding === undefined) encodeUntyped(value)
          else encode(value, binding.columns[cell].type)
          return false
        } catch (cause) {
          errors.set(
            call,
            invalidRow(binding?.layout.label, index, binding?.layout.keys[cell] ?? `$${cell + 1}`, cause)
          )
          return true
        }
      })
    )
  }
  return errors
}

/** Checked before the chunk is sent, since it is no fault of the rows. */
export const unencodableCheckpoint = ({ stream }: Call): ValidationError | undefined => {
  for (const [cell, value] of stream?.checkpoint?.values.entries() ?? []) {
    try {
      encodeUntyped(value ?? null)
    } catch (cause) {
      return invalidRow(undefined, 0, `$${cell + 1}`, cause)
    }
  }
  return undefined
}

/**
 * Whether an error may be the statement's, whatever its values: bad SQL, a
 * missing privilege, or a wait for the table's lock. A row can cause each of
 * these codes too, so only `unplannableCalls` can tell.
 */
export const mayBeStatements = (error: SqlError): boolean => {
  const server = serverError(error)
  return server !== undefined && server.where === undefined && server.routine !== "ExecWithCheckOptions"
    && /^(42(?!8C9)...|0A000|3F000|55000|55P03|57014|08P01)$/.test(server.code)
}

/** Asks the server to plan each distinct statement, with no caller's values, and blames those that fail alike. */
export const unplannableCalls = Effect.fnUntraced(function*(
  session: Session,
  calls: ReadonlyArray<Call>,
  profiles: Profiles,
  error: SqlError
) {
  const verdicts = new Map<unknown, Map<string, SqlError | undefined>>()
  const errors = new Map<Call, SqlError>()
  for (const call of calls) {
    const subject = call.subject as Layout | Command
    if (subject._tag === "Statement" && ["CALL", "TRUNCATE"].includes(firstKeyword(subject.statement))) continue
    const byShape = verdicts.get(subject) ?? verdicts.set(subject, new Map()).get(subject)!
    // A stream's chunk is blamed only for what its first row shows, so that the rows before a bad one are written.
    for (const row of call.stream === undefined ? call.rows : call.rows.slice(0, 1)) {
      const cells = subject._tag === "Table" ? shapeOf(row, row.keys()) : row.map(standIn).map(kindOf).join()
      const shape = cells + (call.settings?.key ?? "")
      if (!byShape.has(shape)) {
        const query = subject._tag === "Table"
          ? plainInsert(
            bindingOf(call, profiles)!,
            [blank(row)],
            bindingOf(call, profiles)!.reader !== undefined
          )
          : { sql: subject.statement, params: row.map(standIn) }
        byShape.set(shape, yield* failureToPlan(askingUnder(session, call.settings), query, error))
      }
      const verdict = byShape.get(shape)
      if (verdict !== undefined && !errors.has(call)) errors.set(call, verdict)
    }
  }
  return errors
})

/** The error from planning the query, if it has the same SQLSTATE as the original. */
export const failureToPlan = (session: Session, { params, sql }: Query, original: SqlError) => {
  const explain: Query = { sql: `EXPLAIN ${sql}`, params, mode: "unprepared" }
  // Without a limit of its own, it would wait for the lock that the attempt gave up on.
  const queries = session.pipelines && isLockTimeout(original)
    ? [bare(`SELECT ${limitLocksSql(lockMillis.probe)}`), explain]
    : [explain]
  return Effect.match(session.all(queries), {
    onSuccess: () => undefined,
    onFailure: (error) => serverError(error)?.code === serverError(original)!.code ? error : undefined
  })
}

const blank = (row: Row): Row => row.map((value) => value === undefined ? undefined : null)

/** A value that the driver gives the same parameter type. */
const standIn = (value: Value | undefined): unknown => {
  const param = encodeUntyped(value ?? null)
  if (typeof param === "number") return (param | 0) === param ? 1 : 1n
  if (typeof param === "bigint") return 1n
  if (typeof param === "boolean") return true
  return param instanceof Uint8Array ? new Uint8Array() : null
}

const kindOf = (param: unknown): string => param === null ? "null" : typeof param
