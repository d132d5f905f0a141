/** Turns the arguments of a member, or of its twin in `Write`, into an operation. Each throws a `ValidationError`. */
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaParser from "effect/SchemaParser"
import * as Statement from "effect/sql/Statement"
import { BatcherError, ResultUnavailable, ValidationError } from "../../Errors.ts"
import type { Finish, Operation } from "../engine/model/call.ts"
import { captureRow, explain } from "../row/capture.ts"
import { type Layout, layoutOf } from "../row/layout.ts"
import { listOf } from "../row/shortLived.ts"
import { captureValues, type Command, makeCommand } from "../row/statements.ts"
import { Capture, type Row } from "../row/value.ts"
import { finishCount, finishMany, finishOne } from "./results.ts"

export const notAnArray = (items: string, input: unknown) =>
  new ValidationError({ message: `Expected an array of ${items}, not ${typeof input}` })

export const captured = (subject: Layout | Command, input: unknown, finish: Finish): Operation => {
  if (!Array.isArray(input)) throw notAnArray("rows", input)
  const capture = new Capture()
  const rows = new Array<Row>(input.length)
  for (let i = 0; i < input.length; i++) {
    rows[i] = subject._tag === "Table" ? captureRow(subject, input[i], i, capture) : captureValues(input[i], i, capture)
  }
  return { subject, rows, bytes: capture.bytes, finish }
}

const toTable = (layout: Layout, rows: ReadonlyArray<unknown>, finish: Finish): Operation =>
  captured(layout, rows, layout.returning ? finish : finishCount)

export const insertOne = (table: unknown, row: unknown): Operation => {
  const subject = layoutOf(table)
  const capture = new Capture()
  const rows = listOf(captureRow(subject, row, 0, capture))
  return { subject, rows, bytes: capture.bytes, finish: subject.returning ? finishOne : finishCount }
}

export const insertMany = (table: unknown, rows: ReadonlyArray<unknown>): Operation =>
  toTable(layoutOf(table), rows, finishMany)

/** A `Statement` of the `sql` tag. Other fragments cannot be compiled by themselves. */
const isTagged = (value: unknown): value is Statement.Statement<unknown> =>
  Statement.isFragment(value) && Predicate.hasProperty(value, "compile")

export const execute = (statement: unknown, rows?: unknown): Operation => {
  const [text, values] = isTagged(statement) ? statement.compile() : []
  return text === undefined
    ? captured(makeCommand(statement as string), rows, finishCount)
    : captured(makeCommand(text, false, true), [values], finishCount)
}

export const query = (statement: unknown, second: unknown, third?: unknown): Operation => {
  const [text, values] = isTagged(statement) ? statement.compile() : []
  return text === undefined
    ? captured(makeCommand(statement as string, true), [second], finishRows(third))
    : captured(makeCommand(text, true, true), [values], finishRows(second))
}

export const subjectOf = (tableOrStatement: unknown): Layout | Command =>
  typeof tableOrStatement === "string"
    ? makeCommand(tableOrStatement)
    : isTagged(tableOrStatement)
    ? makeCommand(tableOrStatement.compile()[0], false, true)
    : layoutOf(tableOrStatement)

const finishers = new WeakMap<object, Finish>()

const finishRows = (schema: unknown): Finish => {
  const known = finishers.get(schema as object)
  if (known !== undefined) return known
  if (!Schema.isSchema(schema)) {
    throw new ValidationError({ message: "query: expected a schema for the statement's rows", field: "schema" })
  }
  const decode = SchemaParser.decodeUnknownSync(schema as Schema.Codec<unknown>)
  const finish: Finish = (_, { counts, returned }, offset) => {
    const results: Array<unknown> = []
    try {
      for (const row of returned[offset] as ReadonlyArray<unknown>) results.push(decode(row))
      return Exit.succeed(results)
    } catch (cause) {
      const { path, problem } = explain(cause)
      const place = [`query, returned row ${results.length}`, ...path.length > 0 ? [`field "${path.join(".")}"`] : []]
      const message = `The call committed, but has no result. ${place.join(", ")}: ${problem}`
      // A procedure returns its row without a count.
      const rowsWritten = Math.max(1, counts[offset])
      return Exit.fail(new BatcherError({ reason: new ResultUnavailable({ message, rowsWritten }) }))
    }
  }
  finishers.set(schema, finish)
  return finish
}
