/** One caller's write, from its acceptance to its outcome. */
import type * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import type * as Exit from "effect/Exit"
import type { SqlError } from "effect/sql/SqlError"
import type * as Tracer from "effect/Tracer"
import type { ValidationError, WriteError } from "../../../Errors.ts"
import type { Layout } from "../../row/layout.ts"
import { type CallersSettings, seenUnder } from "../../row/localSettings.ts"
import type { Command } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import type { Epoch } from "./epochs.ts"
import type { LockWait } from "./lockWait.ts"
import type { State } from "./moves.ts"

/** Stands for every call of `atomic`, whose operations have subjects of their own. */
export const severalSubjects = { _tag: "Several", under: undefined } as const

/** Calls of one subject are alike but for their values, and for settings that do not change what its name means. */
export type Subject = Layout | Command | typeof severalSubjects

/** The arguments of an insert or a statement, validated and copied. */
export interface Operation {
  readonly subject: Subject
  readonly rows: ReadonlyArray<Row>
  readonly bytes: number
  readonly finish: Finish
}

/** How strictly a call keeps its place among the others. */
export const Order = {
  /** Passes anything but a `Barrier`. */
  Free: 0,
  /** Keeps its place among other `Keyed` calls, since they may touch the same rows. */
  Keyed: 1,
  /** No call that could depend on it passes it: its caller has moved on, and may rely on it. */
  Barrier: 2
} as const
export type Order = typeof Order[keyof typeof Order]

export const mustFollow = (later: Order, earlier: Order): boolean =>
  earlier === Order.Barrier || (earlier === Order.Keyed && later !== Order.Free)

/** It is anything but a plain insert, or is an atomic call, whose later stages may be. */
export const locksRows = (subject: Subject): boolean => subject._tag !== "Table" || subject.conflict !== undefined

/** What the server did with the rows of some calls, numbered through from the first call's first row. */
export interface Written {
  /** How many rows each row wrote or affected. */
  readonly counts: ReadonlyArray<number>
  /** For `query`, an array of rows. */
  readonly returned: ReadonlyArray<object | undefined>
}

/** Turns a call's share of a commit, which starts at `offset`, into its outcome. Never throws. */
export type Finish = (call: Call, written: Written, offset: number) => Exit.Exit<unknown, WriteError>

/** Completes a `Deferred`, and so runs those who wait on it. Never throws, whatever they do. */
export type Complete = <A, E>(deferred: Deferred.Deferred<A, E>, exit: Exit.Exit<A, E>) => void

/** What a call knows of the stream that its rows come from. */
export interface StreamFacts {
  /** One more statement for the same transaction. */
  readonly checkpoint: { readonly statement: string; readonly values: Row } | undefined
  /** The stream will go on after a bad row. */
  readonly goesOn: boolean
  /** A few of the stream's later rows. If they all fail as one row has, that row may not be the cause. */
  readonly laterRows: () => ReadonlyArray<Row>
  /** When the stream last wrote a row, by `performance.now()`. */
  readonly wroteAt: number
}

/** What a stream's call gives if some of its rows might pass without the others. Nothing was written. */
export class RefusedChunk {
  readonly _tag = "RefusedChunk"
  readonly error: ValidationError | SqlError
  /** The indexes of the rows that are likely to be at fault, in order. */
  readonly suspects: ReadonlyArray<number>

  constructor(error: RefusedChunk["error"], suspects: RefusedChunk["suspects"] = []) {
    this.error = error
    this.suspects = suspects
  }
}

/** What the metrics and the span of a call's flush need to hear. */
export interface FlushRecord {
  /** Counts it in the metrics, once. That can wait until its statements are on their way. */
  readonly report: () => void
  readonly split: () => void
  readonly retried: () => void
  readonly failed: (rows: number, error: WriteError | undefined) => void
  readonly leave: () => void
}

/** Where a call of `atomic` has got to. Each attempt runs its write afresh. */
export interface Stages {
  /** Every operation that a run has reached, each as a call that is never queued. The latest run's come first. */
  readonly operations: ReadonlyArray<Call>
  /** Of the latest run: what its operations hold, and for each of them, how many rows each of its rows wrote. */
  readonly rows: number
  readonly bytes: number
  readonly counts: ReadonlyArray<ReadonlyArray<number>>
  readonly isLastStage: boolean
  /** Only then is every run alike. Later stages depend on results, which may have come from a neighbour. */
  readonly hasOneStage: boolean
  readonly result: unknown
  /** Why the latest run stopped short. Its transaction commits only if it had changed nothing. */
  failure: Cause.Cause<WriteError> | undefined
  /** Gives the first stage, which is empty if there is nothing to write. */
  start(): ReadonlyArray<Call>
  /** Takes each operation's share of what was written, and gives the next stage. */
  advance(shares: ReadonlyArray<readonly [Written, offset: number]>): ReadonlyArray<Call>
}

export class Call {
  readonly deferred = Deferred.makeUnsafe<unknown, WriteError>()
  /** Only `move` changes it. */
  readonly state: State = "new"
  /** Emptied when the call is withdrawn, so that what the queue still holds of it is small. */
  rows: ReadonlyArray<Row>
  readonly subject: Subject
  readonly bytes: number
  readonly order: Order
  readonly finish: Finish
  readonly settings: CallersSettings | undefined
  /** For `atomic`. `rows` and `bytes` are then those of its first stage. */
  atomic: Stages | undefined = undefined
  /** Its caller was interrupted after a flush took it. It is dropped once it is known not to have committed. */
  isUnwanted = false
  epoch: Epoch | undefined = undefined
  /** In milliseconds, on the monotonic clock. */
  queuedAt = 0
  /** Counts up from 1 in the order of acceptance. */
  number = 0
  /** It has been in the queue before, so it has done its lingering. */
  wasTaken = false
  flush: FlushRecord | undefined = undefined
  /** What a screen or an attempt has shown of it, once its subject's history has counted that. */
  screened: "passed" | "suspect" | "blocked" | undefined = undefined
  /** For `atomic`: when it was made, such calls held only plain inserts, in all their stages. */
  isExpectedPlain = false
  /** It waits for a lock, or behind a call that does. */
  hasSteppedAside = false
  /** For an operation of an atomic call, once it is in the sequencer. */
  owner: Call | undefined = undefined
  /** The last that were worked out. */
  keys: { readonly of: unknown; readonly texts: ReadonlyArray<string> | undefined } | undefined = undefined
  lockWait: LockWait | undefined = undefined
  span: Tracer.AnySpan | undefined = undefined
  readonly stream: StreamFacts | undefined
  /** For `submit`: succeeds once the call is accepted, and fails if it never is. */
  accepted: Deferred.Deferred<void, WriteError> | undefined = undefined

  /** For `submit`: told the outcome just before the `Deferred` is. Never throws. */
  onSettled: ((call: Call, exit: Exit.Exit<unknown, WriteError>) => void) | undefined = undefined

  constructor(
    { bytes, finish, rows, subject }: Operation,
    order: Order,
    settings?: CallersSettings,
    stream?: StreamFacts
  ) {
    this.stream = stream
    this.subject = subject._tag === "Several" ? subject : seenUnder(subject, settings)
    this.rows = rows
    this.bytes = bytes
    this.order = order
    this.finish = finish
    this.settings = settings
  }
}

/** The call itself, or as many of an atomic call's operations as are known. */
export const operationsIn = (call: Call): ReadonlyArray<Call> => call.atomic?.operations ?? [call]

export const hasAtomic = (calls: ReadonlyArray<Call>): boolean => calls.some(({ atomic }) => atomic !== undefined)

/** It is an atomic call that has so far reached no upsert or statement. */
export const hasOnlyPlainInserts = ({ atomic }: Call): boolean =>
  atomic !== undefined && !atomic.operations.some(({ subject }) => locksRows(subject))

export const ownerOf = (operation: Call): Call => operation.owner ?? operation

export const rowsIn = (calls: ReadonlyArray<Call>): number => calls.reduce((sum, { rows }) => sum + rows.length, 0)
