/** Validates a row with its schema, and copies its values. */
import * as Predicate from "effect/Predicate"
import * as SchemaIssue from "effect/SchemaIssue"
import { ValidationError } from "../../Errors.ts"
import type { Layout } from "./layout.ts"
import { listAsLongAs } from "./shortLived.ts"
import type { Capture, Row, Value } from "./value.ts"

const formatIssue = SchemaIssue.makeFormatterStandardSchemaV1()

/** Throws a `ValidationError` that names the table, the row and the field. */
export const captureRow = (layout: Layout, row: unknown, index: number, capture: Capture): Row => {
  const { keys } = layout
  const encoded = encode(layout, row, index) as Record<string, unknown>
  const cells = listAsLongAs<Value | undefined>(keys)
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
  return new ValidationError({ message: `${place.join(", ")}: ${problem}`, table, row, field, problem })
}

export const explain = (cause: unknown): { path: ReadonlyArray<string>; problem: string } => {
  if (!(cause instanceof Error)) return { path: [], problem: String(cause) }
  if (!SchemaIssue.isIssue(cause.cause)) return { path: [], problem: cause.message }
  const [first] = formatIssue(cause.cause).issues
  return { path: first.path?.map(String) ?? [], problem: first.message }
}
