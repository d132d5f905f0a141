/**
 * The errors that a call can end with. Each says whether the rows were
 * written. From the batcher's members, Effect's own `SqlError` always means that they were not.
 */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { isSqlError, type SqlError } from "effect/sql/SqlError"

/** Whether the rows of a failed call are in the database. */
export type Written = "yes" | "no" | "unknown"

/**
 * A row, a `Table` or an option is wrong. Nothing was written.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchTag("ValidationError", ({ field, problem }) => Effect.logWarning(field, problem))
 * )
 * ```
 */
export class ValidationError extends Schema.TaggedError<ValidationError>("effect-pg-batcher/ValidationError")(
  "ValidationError",
  {
    message: Schema.String,
    table: Schema.optional(Schema.String),
    /** The index of the row within its call, when one row is at fault. */
    row: Schema.optional(Schema.Number),
    /** The key, column or option at fault. */
    field: Schema.optional(Schema.String),
    /** What is wrong with the row, without the table, row and field that `message` starts with. */
    problem: Schema.optional(Schema.String)
  }
) {
  get written(): Written {
    return "no"
  }
}

/**
 * The queue was full, under `whenFull: "fail"`. Nothing was written.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchReason("BatcherError", "Overloaded", () => Effect.succeed("try again later"))
 * )
 * ```
 */
export class Overloaded extends Schema.TaggedError<Overloaded>("effect-pg-batcher/Overloaded")("Overloaded", {}) {
  override get message(): string {
    return "The batcher's queue is full; the rows were not written"
  }
}

/**
 * The batcher's scope closed first. Nothing was written.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchReason("BatcherError", "Closed", () => Effect.succeed("shutting down"))
 * )
 * ```
 */
export class Closed extends Schema.TaggedError<Closed>("effect-pg-batcher/Closed")("Closed", {}) {
  override get message(): string {
    return "The batcher is closed; the rows were not written"
  }
}

/**
 * The commit may have reached the server, and no answer came.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchReason("BatcherError", "CommitUnknown", () => Effect.logError("check whether Ann is stored"))
 * )
 * ```
 */
export class CommitUnknown extends Schema.TaggedError<CommitUnknown>("effect-pg-batcher/CommitUnknown")(
  "CommitUnknown",
  { cause: Schema.Defect() }
) {
  override get message(): string {
    return "No answer came to the commit; the rows may or may not have been written"
  }
}

/**
 * The call committed, but `returning` gave no row or did not decode.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchReason("BatcherError", "ResultUnavailable", ({ rowsWritten }) => Effect.succeed(rowsWritten))
 * )
 * ```
 */
export class ResultUnavailable extends Schema.TaggedError<ResultUnavailable>("effect-pg-batcher/ResultUnavailable")(
  "ResultUnavailable",
  {
    message: Schema.String,
    /** How many of the call's rows the server reported as written. */
    rowsWritten: Schema.Number
  }
) {}

/**
 * A failure of the batcher itself; `reason` says which.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchTag("BatcherError", ({ reason, written }) => Effect.logError(reason._tag, written))
 * )
 * ```
 */
export class BatcherError extends Schema.TaggedError<BatcherError>("effect-pg-batcher/BatcherError")("BatcherError", {
  reason: Schema.Union([Overloaded, Closed, CommitUnknown, ResultUnavailable])
}) {
  override readonly cause = this.reason

  override get message(): string {
    return this.reason.message
  }

  get written(): Written {
    switch (this.reason._tag) {
      case "CommitUnknown":
        return "unknown"
      case "ResultUnavailable":
        return this.reason.rowsWritten > 0 ? "yes" : "no"
      default:
        return "no"
    }
  }
}

/** Every error that a write can end with. */
export type WriteError = ValidationError | SqlError | BatcherError

/** The promise client rejects with an `Error` that has one as its cause. */
const writeErrorIn = (error: unknown): WriteError | undefined => {
  const inner = error instanceof Error && error.name === "DatabaseError" ? error.cause : error
  return isSqlError(inner) || inner instanceof ValidationError || inner instanceof BatcherError ? inner : undefined
}

/**
 * Whether the rows of the call that failed with this error are in the database. Of a foreign error, that is unknown.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchIf((error) => writtenOf(error) === "no", () => Effect.succeed("safe to send elsewhere"))
 * )
 * ```
 */
export const writtenOf = (error: unknown): Written => {
  const own = writeErrorIn(error)
  if (own?._tag !== "SqlError") return own?.written ?? "unknown"
  return Symbol.for("effect-pg-batcher/inDoubt") in own ? "unknown" : "no"
}

/** What PostgreSQL said when it refused a call. `message` and `detail` may quote the call's own values. */
export interface ServerError {
  /** The SQLSTATE, such as `23505` for a duplicate key. */
  readonly code: string
  readonly message: string
  readonly detail: string | undefined
  readonly table: string | undefined
  readonly column: string | undefined
  readonly constraint: string | undefined
}

/**
 * The server's own account of an error, or `undefined` if the error did not come from the server.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(
 *   Effect.catchIf((error) => serverErrorOf(error)?.constraint === "users_name_key", () => Effect.succeed("taken"))
 * )
 * ```
 */
export const serverErrorOf = (failure: unknown): ServerError | undefined => {
  const error = writeErrorIn(failure)
  if (error?._tag !== "SqlError") return undefined
  const { cause } = error.reason
  const text = (key: string): string | undefined =>
    Predicate.hasProperty(cause, key) && typeof cause[key] === "string" ? cause[key] : undefined
  const code = text("code")
  // A socket's errors have codes too, such as EPIPE.
  if (code === undefined || !/^[0-9A-Z]{5}$/.test(code) || text("syscall") !== undefined) return undefined
  return {
    code,
    message: text("message") ?? error.message,
    detail: text("detail"),
    table: text("table"),
    column: text("column"),
    constraint: text("constraint") ?? (error.reason._tag === "UniqueViolation" ? error.reason.constraint : undefined)
  }
}
