/** The errors that the engine itself gives out. */
import * as Predicate from "effect/Predicate"
import { SqlError, StatementTimeoutError, UnknownError } from "effect/sql/SqlError"
import { BatcherError, Closed, CommitUnknown, Overloaded, ValidationError, type WriteError } from "../../../Errors.ts"
import { WriteFailure } from "./program.ts"

export const closed = () => new BatcherError({ reason: new Closed() })

export const overloaded = () => new BatcherError({ reason: new Overloaded() })

export const commitUnknown = (cause: unknown) => new BatcherError({ reason: new CommitUnknown({ cause }) })

export const tooLarge = (table: string | undefined, bytes: number, capacityBytes: number) =>
  new ValidationError({
    message: `The call holds about ${bytes} bytes, more than capacityBytes (${capacityBytes}) allows`,
    table
  })

export const timedOut = (millis: number): SqlError => {
  const message = `The database did not answer within flushTimeout (${millis} ms)`
  return new SqlError({ reason: new StatementTimeoutError({ message, cause: new Error(message), operation: "flush" }) })
}

/** Stands in for a defect, which may quote any caller's values. */
export const unexpected = (): SqlError => {
  const message = "The write ended with an unexpected defect"
  return new SqlError({ reason: new UnknownError({ message, cause: new Error(message), operation: "flush" }) })
}

/** Names the kind of an error for a log or a span, without its message, which may quote values. */
export const kindOf = (error: WriteError): string => {
  if (error._tag === "ValidationError") return error instanceof WriteFailure ? "Write.fail" : error._tag
  const { cause } = error.reason
  return Predicate.hasProperty(cause, "code") ? `${error.reason._tag} ${cause.code}` : error.reason._tag
}
