/** All that the engine knows of a database. */
import type * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Explanation } from "../../../Api.ts"
import type { ValidationError, WriteError } from "../../../Errors.ts"
import type { Layout } from "../../row/layout.ts"
import type { Command } from "../../row/statements.ts"
import type { Access } from "./access.ts"
import type { Call, RefusedChunk, Subject, Written } from "./call.ts"

/**
 * How much a call may share with others.
 *
 * - `statement`: its rows join other calls' in one statement.
 * - `transaction`: it has statements of its own, in a transaction with other calls.
 * - `alone`: it has a transaction of its own, which is always right.
 */
export type Way = "statement" | "transaction" | "alone"

export interface Writer extends Access {
  /** How many connections the database's client can have open. */
  readonly poolSize: number
  /** The database's name, for spans. */
  readonly name: string | undefined
  /** Whether an attempt may wait for a lock for longer than it was told to. */
  readonly canStall: boolean
  /** Starts a job. No two running jobs have the same `slot`. */
  readonly begin: (slot: number) => MakeAttempt
  /** `undefined` until an attempt has read the subject. */
  readonly wayOf: (subject: Subject) => Way | undefined
  /** Reads the subject as it is now, and writes nothing. */
  readonly explain: (subject: Layout | Command) => Effect.Effect<Explanation, SqlError | ValidationError>
  /** The statement was last found to be no simple write on its table. */
  readonly isMisfit: (command: Command) => boolean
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
export type Transaction = (call: Call) => Effect.Effect<Written | RefusedChunk, WriteError>

/** Succeeds with what a lost attempt wrote, or with `undefined` once it is certain that it has not and never will commit. */
export type Resolve = Effect.Effect<Written | undefined, SqlError>

/** What the engine asks of an attempt, and what lets it tell the truth about one that it has to abandon. */
export interface Attempt {
  /** Write nothing: find the calls that are likely to be refused, or with `expectsLock` to be blocked. */
  readonly onlyScreens: boolean
  readonly expectsLock: boolean
  /** `false` if a screen has lately suspected this subject's calls for nothing. */
  readonly trustsScreen: (subject: Subject) => boolean
  /** How long to wait for any one lock. */
  readonly lockMillis: number
  /** That limit must hold for a table's lock too, even at some cost. */
  readonly mustNotStall: boolean
  /** A lone statement may do without that limit, if the writer then calls `startsWaiting`. */
  readonly mayWait: boolean
  readonly startsWaiting: (cancel: Effect.Effect<void>) => void
  /** Asks the server to give up the statement, so that its answer can prove a rollback. */
  cancel: Effect.Effect<void> | undefined
  /** The subjects of the earlier calls that it passes, on the word of `conflicts`, which must therefore be up to date. */
  readonly passed: ReadonlyArray<Subject>
  /** These two are to be asked just before sending. If either is not so, the outcome is `Regroup`. */
  readonly isStillWanted: () => boolean
  readonly isInTurn: () => boolean
  /** How many statements that write rows it has sent. */
  statements: number
  /** It had a connection, and sent its statements. */
  started: boolean
  /** To be called just before a commit is sent. */
  readonly enterDoubt: (resolve: Resolve | undefined) => void
  /** To be called only on proof that the commit did not happen, and never will. */
  readonly leaveDoubt: () => void
}

export type Outcome =
  | { readonly _tag: "Committed"; readonly written: Written }
  /** The commit may have happened. Without `ifNotCommitted`, the attempt's `Resolve` cannot be trusted to say. */
  | { readonly _tag: "Lost"; readonly error: SqlError; readonly ifNotCommitted: NotWritten | undefined }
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
  /** Some row is at fault. The cause may quote any of the calls, so only a call that was alone may see it. */
  | {
    readonly _tag: "Refused"
    readonly cause: Cause.Cause<WriteError>
    /** A screen looks for errors of its kind. */
    readonly isPredictable?: boolean
    /** For a stream's chunk: the indexes of the rows that a screen has found. */
    readonly suspects?: ReadonlyArray<number>
  }
  /** These calls are at fault, each with an error fit for it to see. The others deserve another attempt. */
  | { readonly _tag: "Blamed"; readonly errors: ReadonlyMap<Call, ValidationError | SqlError> }
  /** These atomic calls have stopped short, each with its `failure`. The suspects did too, but may not by themselves. */
  | { readonly _tag: "Failed"; readonly calls: ReadonlySet<Call>; readonly suspects: ReadonlySet<Call> }
  /** The database is out of service, whatever the rows. */
  | { readonly _tag: "Unavailable"; readonly error: SqlError }
  /** Likely to pass on a retry; if it never does, a row may be the cause. */
  | { readonly _tag: "Contended"; readonly error: SqlError }

export type Refused = Extract<NotWritten, { readonly _tag: "Refused" }>

export const blameAll = <E>(calls: ReadonlyArray<Call>, error: E): ReadonlyMap<Call, E> =>
  new Map(calls.map((call) => [call, error]))
