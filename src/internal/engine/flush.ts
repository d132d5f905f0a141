/** Takes one batch of calls to their outcomes: attempts, splits and retries, all in arrival order. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Schedule from "effect/Schedule"
import type { SqlError } from "effect/sql/SqlError"
import type { WriteError } from "../../Errors.ts"
import type { Backlog } from "./backlog.ts"
import { Bisection } from "./bisection.ts"
import { type Call, rowsIn, setApart, type Written } from "./call.ts"
import type { WithinDeadline } from "./deadlines.ts"
import { closed, commitUnknown, kindOf } from "./failures.ts"
import type { Limits } from "./limits.ts"
import { outcomeOf } from "./outcome.ts"
import type { FlushRecord, Telemetry } from "./telemetry.ts"
import type { Attempt, MakeAttempt, Outcome } from "./writer.ts"

/** How many attempts may fail in each way before the rows are suspected, and the batch is split. */
const failuresBeforeSplit = { Contended: 8, Slow: 2 }

/** Calls in a row that may each run the retry schedule out. After that, each gets one attempt. */
const maxExhaustions = 3

const freshAttempt = (): Attempt => ({ started: false, inDoubt: false, resolve: undefined })

type Failure<Tag> = Extract<Outcome, { readonly _tag: Tag }>

export interface FlushContext {
  readonly backlog: Backlog
  readonly limits: Limits
  readonly telemetry: Telemetry
  readonly withinDeadline: WithinDeadline
}

export class Flush {
  /** The calls being worked through. Those before `search.start` are settled. */
  private calls: ReadonlyArray<Call>
  private search: Bisection
  /** Calls that cannot share a transaction with `calls`, in the lists that come after it. */
  private later: Array<ReadonlyArray<Call>> = []
  /** The latest attempt, which is at the part that `search` points to. */
  private attempt = freshAttempt()
  /** The retry schedule's state. A commit starts it afresh. */
  private backoff: ((error: SqlError) => Effect.Effect<unknown, unknown>) | undefined
  private exhausted = false
  private exhaustions = 0
  private readonly failures = { Contended: 0, Slow: 0 }
  private retries = 0
  private failedRows = 0
  private readonly write: MakeAttempt
  private readonly context: FlushContext
  private readonly record: FlushRecord

  constructor(calls: ReadonlyArray<Call>, write: MakeAttempt, context: FlushContext, record: FlushRecord) {
    this.calls = calls
    this.search = new Bisection(calls.length)
    this.write = write
    this.context = context
    this.record = record
  }

  /** Settles every call, even if it is interrupted. */
  run(): Effect.Effect<void> {
    return Effect.onError(
      Effect.whileLoop({ while: () => !this.isDone, body: () => this.step(), step: () => {} }),
      (cause) => Effect.sync(() => this.abandon(cause))
    )
  }

  private get isDone(): boolean {
    return this.search.done && this.later.length === 0
  }

  private workOn(calls: ReadonlyArray<Call>): void {
    this.calls = calls
    this.search = new Bisection(calls.length)
  }

  private step(): Effect.Effect<void> {
    if (this.search.done) this.workOn(this.later.shift()!)
    const part = this.calls.slice(this.search.start, this.search.end)
    this.attempt = freshAttempt()
    if (part.some(({ isUnwanted }) => isUnwanted)) return Effect.sync(() => this.dropUnwanted())
    const { limits, withinDeadline } = this.context
    return Effect.flatMap(
      withinDeadline(Effect.suspend(() => this.write(part, this.attempt))),
      (exit) => this.respond(part, outcomeOf(exit, part, this.attempt, limits.flushTimeout))
    )
  }

  private respond(part: ReadonlyArray<Call>, outcome: Outcome): Effect.Effect<void> {
    switch (outcome._tag) {
      case "Committed":
        this.commit(part, outcome.written)
        return Effect.void
      case "Refused":
        if (part.length === 1 && part[0].sinkPart !== undefined) part[0].sinkPart.refused = true
        this.splitOrFail(part, outcome.cause)
        return Effect.void
      case "Regroup":
        this.later = [...setApart(this.remaining(), outcome.alone), ...this.later]
        this.workOn([])
        return Effect.void
      case "Blamed":
        this.workOn(this.remaining().filter((call) => !outcome.errors.has(call)))
        this.fail([...outcome.errors.keys()], [...outcome.errors.values()].map(Cause.fail))
        return Effect.void
      case "Unavailable":
        return Effect.map(this.waitToRetry(outcome.error), (again) => {
          if (!again) this.failAll(this.takeRemaining(), Cause.fail(outcome.error))
        })
      case "Contended":
        return this.retryOrSplit(part, outcome)
      case "Slow":
        return this.attempt.inDoubt ? this.recover(part, outcome.error, outcome) : this.retryOrSplit(part, outcome)
      case "Lost":
        return this.recover(part, outcome.error, outcome.ifNotCommitted)
    }
  }

  private dropUnwanted(): void {
    const remaining = this.remaining()
    this.workOn(remaining.filter(({ isUnwanted }) => !isUnwanted))
    const unwanted = remaining.filter(({ isUnwanted }) => isUnwanted)
    this.context.telemetry.rows("withdrawn", rowsIn(unwanted))
    this.settle(unwanted, unwanted.map(() => Exit.interrupt()))
  }

  private retryOrSplit(part: ReadonlyArray<Call>, { _tag, error }: Failure<"Contended" | "Slow">): Effect.Effect<void> {
    const isSuspect = ++this.failures[_tag] >= failuresBeforeSplit[_tag] && part.length > 1
    return Effect.map(isSuspect ? Effect.succeed(false) : this.waitToRetry(error), (again) => {
      if (again) return
      if (part.length === 1 && ++this.exhaustions < maxExhaustions) this.restartSchedule()
      this.splitOrFail(part, Cause.fail(error))
    })
  }

  private restartSchedule(): void {
    this.backoff = undefined
    this.exhausted = false
  }

  /** Asks what became of a lost attempt, for as long as the retry schedule allows. Never retries blindly. */
  private recover(part: ReadonlyArray<Call>, error: SqlError, ifNotCommitted: Outcome): Effect.Effect<void> {
    return Effect.gen({ self: this }, function*() {
      const { resolve } = this.attempt
      if (resolve !== undefined) {
        do {
          const answer = yield* this.context.withinDeadline(resolve)
          if (answer === undefined || Exit.isFailure(answer)) continue
          this.attempt.inDoubt = false
          if (answer.value !== undefined) return this.commit(part, answer.value)
          return yield* this.respond(part, ifNotCommitted)
        } while (yield* this.waitToRetry(error))
      }
      this.giveUpOn(part, error)
      yield* Effect.annotateLogs(Effect.logWarning("pg-batcher: no answer came to a commit"), "error", kindOf(error))
    })
  }

  /** Sleeps as the schedule says, or succeeds with `false` if it has run out. */
  private waitToRetry(error: SqlError): Effect.Effect<boolean> {
    return Effect.gen({ self: this }, function*() {
      if (this.exhausted) return false
      if (this.backoff === undefined) {
        this.backoff = yield* Schedule.toStepWithSleep(this.context.limits.retry)
        yield* Effect.annotateLogs(Effect.logWarning("pg-batcher: a flush failed for now"), "error", kindOf(error))
      }
      this.exhausted = Exit.isFailure(yield* Effect.exit(this.backoff(error)))
      if (this.exhausted) return false
      this.record.note("retries", ++this.retries)
      this.context.telemetry.retry()
      return true
    })
  }

  private commit(part: ReadonlyArray<Call>, written: Written): void {
    const exits: Array<Exit.Exit<unknown, WriteError>> = []
    let offset = 0
    for (const call of part) {
      exits.push(call.finish(call, written, offset))
      offset += call.rows.length
    }
    let affected = 0
    let skipped = 0
    for (const count of written.counts) {
      affected += count
      if (count === 0) skipped++
    }
    const { telemetry } = this.context
    telemetry.totals.transactions++
    telemetry.rows("written", affected)
    telemetry.rows("skipped", skipped)
    this.attempt.inDoubt = false
    this.exhaustions = 0
    this.restartSchedule()
    this.search.pass()
    this.settle(part, exits)
  }

  private splitOrFail(part: ReadonlyArray<Call>, cause: Cause.Cause<WriteError>): void {
    this.search.fail()
    if (part.length === 1 && !part[0].sinkPart?.refused) return this.failAll(part, cause)
    // A stream splits its own chunk, so none of its rows has failed yet.
    if (part.length === 1) return this.settle(part, [Exit.failCause(cause)])
    this.context.telemetry.split()
    this.record.note("split", true)
  }

  private giveUpOn(part: ReadonlyArray<Call>, cause: unknown): void {
    this.attempt.inDoubt = false
    this.search.pass()
    this.failAll(part, Cause.fail(commitUnknown(cause)), "unknown")
  }

  private abandon(cause: Cause.Cause<never>): void {
    const reason = Cause.hasInterruptsOnly(cause) ? Cause.fail(closed()) : cause
    if (this.attempt.inDoubt) this.giveUpOn(this.calls.slice(this.search.start, this.search.end), Cause.squash(reason))
    if (!this.isDone) this.failAll(this.takeRemaining(), reason)
  }

  private remaining(): ReadonlyArray<Call> {
    return this.calls.slice(this.search.start)
  }

  private takeRemaining(): ReadonlyArray<Call> {
    const calls = [this.remaining(), ...this.later.splice(0)].flat()
    this.workOn([])
    return calls
  }

  private failAll(calls: ReadonlyArray<Call>, cause: Cause.Cause<WriteError>, outcome?: "unknown"): void {
    this.fail(calls, calls.map(() => cause), outcome)
  }

  private fail(
    calls: ReadonlyArray<Call>,
    causes: ReadonlyArray<Cause.Cause<WriteError>>,
    outcome: "failed" | "unknown" = "failed"
  ): void {
    const rows = rowsIn(calls)
    this.context.telemetry.rows(outcome, rows)
    this.record.note("failed_rows", this.failedRows += rows)
    this.settle(calls, causes.map(Exit.failCause))
  }

  /** Call it after moving `search` on. The last callers to wake find the flush already in the metrics and traces. */
  private settle(calls: ReadonlyArray<Call>, exits: ReadonlyArray<Exit.Exit<unknown, WriteError>>): void {
    if (this.isDone) this.record.end()
    this.context.backlog.settle(calls, exits)
  }
}
