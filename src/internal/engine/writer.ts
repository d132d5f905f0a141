/** All that the engine knows of a database. */
import type * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError, WriteError } from "../../Errors.ts"
import type { Call, Written } from "./call.ts"

export interface Writer {
  /** Starts a flush. No two flushes in flight have the same `lane`. */
  readonly begin: (lane: number) => MakeAttempt
  /** A hint that this call is likely to be a flush by itself soon, so that work on it can overlap the server's. */
  readonly planAhead: (call: Call) => void
  /** No further flush starts for now, so whatever was kept for one can go. */
  readonly rest: () => void
  /** The caller's own open transaction, if its context holds one. */
  readonly transactionOf: (context: Context.Context<never>) => Transaction | undefined
}

/** Tries to write the calls in one transaction. */
export type MakeAttempt = (calls: ReadonlyArray<Call>, attempt: Attempt) => Effect.Effect<Outcome>

/** Writes one call at once, in a transaction that its caller will end. */
export type Transaction = (call: Call) => Effect.Effect<Written, WriteError>

/** Lets the engine tell the truth about an attempt that it has to abandon. */
export interface Attempt {
  /** It had a connection, and sent its statements. */
  started: boolean
  /** True from just before a commit is sent until the server is known to have refused it. */
  inDoubt: boolean
  /**
   * Settles that doubt: succeeds with what the attempt wrote, or with
   * `undefined` once it is certain that the attempt has not and never will commit.
   */
  resolve: Effect.Effect<Written | undefined, SqlError> | undefined
}

export type Outcome =
  | { readonly _tag: "Committed"; readonly written: Written }
  /** The commit may have happened. */
  | { readonly _tag: "Lost"; readonly error: SqlError; readonly ifNotCommitted: NotWritten }
  /** It ran out of time, and may be in doubt. If it does so again, a row or the number of them may be the cause. */
  | { readonly _tag: "Slow"; readonly error: SqlError }
  | NotWritten

export type NotWritten =
  /** Nothing was sent, because these calls each need a transaction of their own, or some call is no longer wanted. */
  | { readonly _tag: "Regroup"; readonly alone: ReadonlySet<Call> }
  /** Some row is at fault. The cause may quote any of the calls, so only a call that was alone may see it. */
  | { readonly _tag: "Refused"; readonly cause: Cause.Cause<WriteError> }
  /** These calls are at fault, each with an error fit for it to see. The others deserve another attempt. */
  | { readonly _tag: "Blamed"; readonly errors: ReadonlyMap<Call, ValidationError | SqlError> }
  /** The database is out of service, whatever the rows. */
  | { readonly _tag: "Unavailable"; readonly error: SqlError }
  /** Likely to pass on a retry; if it never does, a row may be the cause. */
  | { readonly _tag: "Contended"; readonly error: SqlError }
