/** Turns what the server did with a call's rows into what its caller is told. */
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import { BatcherError, ResultUnavailable } from "../../Errors.ts"
import type { Call, Finish, Written } from "../engine/model/call.ts"
import { invalidRow } from "../row/capture.ts"
import type { Layout } from "../row/layout.ts"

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
  const { conflict, returning } = call.subject as Layout
  if (conflict?.skips) return row === undefined ? Option.none() : Option.some(returning!.decode(row))
  if (row !== undefined) return returning!.decode(row)
  throw new Error(
    conflict?.select
      ? "the row was neither inserted nor found, as when a policy hides the stored row or a trigger drops the new one"
      : "the server returned no row, as when a trigger drops it"
  )
}

const unavailable = (call: Call, { counts }: Written, offset: number, index: number, cause: unknown) => {
  const rowsWritten = counts.slice(offset, offset + call.rows.length).reduce((a, b) => a + b, 0)
  const problem = invalidRow((call.subject as Layout).label, index, undefined, cause).message
  const message = `The call committed with ${rowsWritten} row(s) written, but has no result. ${problem}`
  return Exit.fail(new BatcherError({ reason: new ResultUnavailable({ message, rowsWritten }) }))
}
