/** A row's way in (validate, encode, capture) and its result's way out. */
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as SchemaIssue from "effect/SchemaIssue"
import { BatcherError, ResultUnavailable, ValidationError } from "../../Errors.ts"
import type { Call, Finish, Written } from "../engine/call.ts"
import type { Layout } from "./layout.ts"
import type { Capture, Row, Value } from "./value.ts"

const formatIssue = SchemaIssue.makeFormatterStandardSchemaV1()

/** Throws a `ValidationError` that names the table, the row and the field. */
export const captureRow = (layout: Layout, row: unknown, index: number, capture: Capture): Row => {
  const { keys } = layout
  const encoded = encode(layout, row, index) as Record<string, unknown>
  const cells = new Array<Value | undefined>(keys.length)
  let i = 0
  try {
    for (; i < keys.length; i++) {
      const value = encoded[keys[i]]
      // An omitted key such as "constructor" must not pick up what the object inherits.
      const inherited = (typeof value === "function" || value === Object.prototype) && !Object.hasOwn(encoded, keys[i])
      cells[i] = inherited ? undefined : capture.cell(value)
    }
  } catch (cause) {
    throw invalidRow(layout.label, index, keys[i], cause)
  }
  return cells
}

const encode = (layout: Layout, row: unknown, index: number): unknown => {
  try {
    return layout.encode(row)
  } catch (cause) {
    if (!Predicate.isObject(row)) throw invalidRow(layout.label, index, undefined, cause)
    // The compiler lets through an undefined optional key, and plain fields for a class. So do we.
    try {
      const fields = Object.fromEntries(Object.entries(row).filter(([, value]) => value !== undefined))
      return layout.encode(layout.construct === undefined ? fields : layout.construct(fields))
    } catch (second) {
      throw invalidRow(layout.label, index, undefined, layout.construct === undefined ? cause : second)
    }
  }
}

export const invalidRow = (table: string | undefined, row: number, key: string | undefined, cause: unknown) => {
  const { path, problem } = explain(cause)
  const field = key ?? path[0]
  const place = [
    table === undefined ? "execute" : `Table "${table}"`,
    `row ${row}`,
    ...field === undefined ? [] : [`field "${key ?? path.join(".")}"`]
  ]
  return new ValidationError({ message: `${place.join(", ")}: ${problem}`, table, row, field })
}

const explain = (cause: unknown): { path: ReadonlyArray<string>; problem: string } => {
  if (!(cause instanceof Error)) return { path: [], problem: String(cause) }
  if (!SchemaIssue.isIssue(cause.cause)) return { path: [], problem: cause.message }
  const [first] = formatIssue(cause.cause).issues
  return { path: first.path?.map(String) ?? [], problem: first.message }
}

const one = Exit.succeed(1)

/** The sum of a call's counts. */
export const finishCount: Finish = (call, { counts }, offset) => {
  let total = 0
  for (let i = 0; i < call.rows.length; i++) total += counts[offset + i]
  return total === 1 ? one : Exit.succeed(total)
}

/** One decoded result for each of a call's rows. */
export const finishMany: Finish = (call, written, offset) => {
  const results: Array<unknown> = []
  try {
    while (results.length < call.rows.length) results.push(resultOf(call, written.returned[offset + results.length]))
    return Exit.succeed(results)
  } catch (cause) {
    return unavailable(call, written, offset, results.length, cause)
  }
}

/** The decoded result of a call's only row. */
export const finishOne: Finish = (call, written, offset) => {
  try {
    return Exit.succeed(resultOf(call, written.returned[offset]))
  } catch (cause) {
    return unavailable(call, written, offset, 0, cause)
  }
}

const resultOf = (call: Call, row: object | undefined): unknown => {
  const { conflict, returning } = call.target as Layout
  if (conflict !== undefined && conflict.update === undefined) {
    return row === undefined ? Option.none() : Option.some(returning!.decode(row))
  }
  if (row === undefined) throw new Error("the server returned no row, as when a trigger drops it")
  return returning!.decode(row)
}

const unavailable = (call: Call, { counts }: Written, offset: number, index: number, cause: unknown) => {
  const rowsWritten = counts.slice(offset, offset + call.rows.length).reduce((a, b) => a + b, 0)
  const problem = invalidRow((call.target as Layout).label, index, undefined, cause).message
  const message = `The call committed with ${rowsWritten} row(s) written, but has no result. ${problem}`
  return Exit.fail(new BatcherError({ reason: new ResultUnavailable({ message, rowsWritten }) }))
}
