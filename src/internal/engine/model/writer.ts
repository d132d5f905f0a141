/** All that the engine knows of a database. */
import type * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError, WriteError } from "../../../Errors.ts"
import type { Call, Dependence, Subject, Written } from "./call.ts"

export interface Writer {
  /** How many connections the database's client can have open. */
  readonly poolSize: number
  /** The database's name, for spans. */
  readonly name: string | undefined
  /** Whether an attempt may wait for a lock for longer than it was told to. */
  readonly canStall: boolean
  /** Starts a job. No two running jobs have the same `slot`. */
  readonly begin: (slot: number) => MakeAttempt
  /** As far as is known without asking. Each attempt has the engine look again, once it knows more. */
  readonly relate: (earlier: Subject, later: Subject) => Dependence
  /** Under `byKey`, two calls can affect each other only if they share one of these. `undefined` if it cannot tell. */
  readonly keysOf: (call: Call) => ReadonlyArray<string> | undefined
  /**
   * Stands for what is known of the subject, and is another object after any migration. `undefined` unless two of its
   * flushes with different keys neither affect nor wait for each other.
   */
  readonly keyedDefinition: (subject: Subject) => object | undefined
  /** Whether each of its calls is known to need a transaction of its own. */
  readonly goesAlone: (subject: Subject) => boolean
  /** A hint that this call is likely to be a flush by itself soon, so that work on it can overlap the server's. */
  readonly planAhead: (call: Call) => void
  /**
   * No further job starts for now, so whatever was kept for one can go. While others run, it may keep that a little
   * longer, and says in how many milliseconds to call again.
   */
  readonly rest: (isBusy: boolean) => number
  /** The caller's own open transaction, if its context holds one. */
  readonly transactionOf: (context: Context.Context<never>) => Transaction | undefined
}

/** Tries to write the calls in one transaction. */
export type MakeAttempt = (calls: ReadonlyArray<Call>, attempt: Attempt) => Effect.Effect<Outcome>

/** Writes one call at once, in a transaction that its caller will end. */
export type Transaction = (call: Call) => Effect.Effect<Written, WriteError>

/** What the engine asks of an attempt, and what lets it tell the truth about one that it has to abandon. */
export interface Attempt {
  /** Write nothing: find the calls that are likely to be refused, or with `expectsLock` to be blocked. */
  readonly onlyScreens: boolean
  readonly expectsLock: boolean
  /** How long to wait for any one lock. */
  readonly lockMillis: number
  /** That limit must hold for a table's lock too, even at some cost. */
  readonly mustNotStall: boolean
  /** Its calls may be passing earlier ones, on the word of `relate`, which must therefore be up to date. */
  readonly passesOthers: boolean
  /** The subjects of the earlier calls that they have passed. */
  readonly passed: ReadonlyArray<Subject>
  /** These two are to be asked just before sending. If either is not so, the outcome is `Regroup`. */
  readonly isStillWanted: () => boolean
  readonly isInTurn: () => boolean
  /** How many statements that write rows it has sent. */
  statements: number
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
  /** Nothing was sent, because these calls each need a transaction of their own, or the attempt is no longer wanted. */
  | { readonly _tag: "Regroup"; readonly alone: ReadonlySet<Call> }
  /** Nothing was written, because these calls may not share the first one's transaction. They may share another. */
  | { readonly _tag: "Apart"; readonly calls: ReadonlySet<Call> }
  /** Later stages of atomic calls made it too large or too long. This many calls, from the first, would fit. */
  | { readonly _tag: "TooMany"; readonly fit: number }
  /** Hints: these calls are likely to be refused, and those to meet a lock. */
  | {
    readonly _tag: "Screened"
    readonly suspects: ReadonlySet<Call>
    readonly blocked: ReadonlySet<Call>
    readonly lockTimeout: number
  }
  /** It gave up on a lock. `blocked` are known to need it. `lockTimeout` is the user's own, or infinite. */
  | {
    readonly _tag: "Locked"
    readonly error: SqlError
    readonly blocked: ReadonlySet<Call>
    readonly lockTimeout: number
  }
  /** Some row is at fault. The cause may quote any of the calls, so only a call that was alone may see it. `isPredictable`: a screen looks for errors of its kind. */
  | { readonly _tag: "Refused"; readonly cause: Cause.Cause<WriteError>; readonly isPredictable?: boolean }
  /** These calls are at fault, each with an error fit for it to see. The others deserve another attempt. */
  | { readonly _tag: "Blamed"; readonly errors: ReadonlyMap<Call, ValidationError | SqlError> }
  /** The database is out of service, whatever the rows. */
  | { readonly _tag: "Unavailable"; readonly error: SqlError }
  /** Likely to pass on a retry; if it never does, a row may be the cause. */
  | { readonly _tag: "Contended"; readonly error: SqlError }

export const blameAll = <E>(calls: ReadonlyArray<Call>, error: E): ReadonlyMap<Call, E> =>
  new Map(calls.map((call) => [call, error]))
