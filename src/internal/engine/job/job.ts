/** Takes some calls to their outcomes on one connection, through attempts, splits and retries, or hands them on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import type { SqlError } from "effect/sql/SqlError"
import type { WriteError } from "../../../Errors.ts"
import { type Call, Order, RefusedChunk, type Written } from "../model/call.ts"
import { closed, commitUnknown, kindOf } from "../model/failures.ts"
import type { Limits } from "../model/limits.ts"
import { lockMillis, LockWait } from "../model/lockWait.ts"
import { assert, moveAll } from "../model/moves.ts"
import type { Stopwatch } from "../model/stopwatch.ts"
import type { Attempt, MakeAttempt, Outcome, Resolve, Writer } from "../model/writer.ts"
import type { Telemetry } from "../observe/telemetry.ts"
import type { Sequencer } from "../queue/sequencer.ts"
import type { Approach, Histories } from "./history.ts"
import { type LoopContext, type Step, type Steps, Timed } from "./loop.ts"
import { outcomeOf } from "./outcome.ts"
import { Retries } from "./retries.ts"
import type { Settlement } from "./settlement.ts"
import { Worklist } from "./worklist.ts"

/** How many attempts may fail in each way before the rows are suspected, and the calls are split. */
const failuresBeforeSplit = { Contended: 8, Slow: 2 }
/** For this long after a subject has met a lock, it is taken to be there still. */
const lockMemoryMillis = 1000
/** For this long after an atomic call has needed a transaction of its own, those that begin alike are taken to. */
const soloMemoryMillis = 5000
/** An interrupted statement is cancelled only after this long, since a cancel costs its connection. */
const cancelMillis = 10

const mayHaveCommitted: ReadonlyArray<Outcome["_tag"]> = ["Committed", "Lost", "Slow"]

type Of<Tag> = Extract<Outcome, { readonly _tag: Tag }>

export interface JobContext extends LoopContext {
  readonly writer: Writer
  readonly sequencer: Sequencer
  readonly limits: Limits
  readonly histories: Histories
  readonly settlement: Settlement
  readonly telemetry: Telemetry
  readonly now: Stopwatch
  /** Whether it would hurt others if an attempt on this connection had to wait for a table's lock. */
  readonly mustNotStall: (slot: number) => boolean
  readonly isBesideLanes: (slot: number) => boolean
  /** Whether a call that is alone on this connection may keep it for as long as a lock takes. */
  readonly mayWait: (slot: number) => boolean
  /** The job's call may now wait for as long as a lock takes, and calls that are queued already must not. */
  readonly mayNowBePassed: () => void
  /** The job is about to settle its last calls. */
  readonly aboutToEnd: (slot: number) => void
  /** The database is out of service for good: takes the calls that wait beside the lanes. */
  readonly takeSideCalls: () => ReadonlyArray<Call>
}

/** Every call ends up settled or among the departures, even if the job is stopped. */
export class Job implements Steps {
  readonly worklist: Worklist
  /** To be opened when any call in flight becomes unwanted. Only a job that has paused has one. */
  private interrupted: Latch.Latch | undefined
  /** The latest attempt, which is at `worklist.part`. */
  private attempt: Attempt | undefined
  private attemptedAt = 0
  private wasCancelled = false
  /** The calls whose commit has been sent, and how to ask what became of it. */
  private doubt: { readonly calls: ReadonlyArray<Call>; readonly resolve: Resolve | undefined } | undefined
  private screens: boolean
  private retries: Retries | undefined
  /** The calls on which `retries` was last spent, if one of them may have been the cause. */
  private contenders: ReadonlyArray<Call> | undefined
  private readonly failures = { Contended: 0, Slow: 0 }
  private readonly write: MakeAttempt
  private readonly context: JobContext
  private readonly slot: number
  /** For blocked calls: how long this turn may wait. */
  private readonly turnMillis: number | undefined

  constructor(calls: ReadonlyArray<Call>, approach: Approach, slot: number, context: JobContext, turnMillis?: number) {
    this.worklist = new Worklist(calls, approach.size)
    this.screens = approach.screens
    this.write = context.writer.begin(slot)
    this.context = context
    this.slot = slot
    this.turnMillis = turnMillis
  }

  /** An interrupted call is never handed on: it might wait long, and hold up others, for nothing. */
  get isDone(): boolean {
    const { departures, search } = this.worklist
    return search.done && !departures.some(([call]) => call.isUnwanted)
  }

  /** Its attempt is one call, which may wait for a row's lock with no short limit. */
  get mayWaitAlone(): boolean {
    const { search } = this.worklist
    return search.end - search.start === 1
      && (this.worklist.part[0].subject._tag !== "Table" || this.attempt?.cancel !== undefined)
  }

  /** Some call in flight, of this job or another, has become unwanted. */
  noticeInterruption(): void {
    this.interrupted?.openUnsafe()
    const { attempt } = this
    if (attempt?.cancel === undefined || !this.worklist.part.some(isUnwanted)) return
    this.context.runFork(Effect.map(Effect.sleep(cancelMillis), () => void this.cancel(attempt)))
  }

  /** Says whether the attempt could be cancelled. */
  private cancel(attempt: Attempt): boolean {
    const { cancel } = attempt
    attempt.cancel = undefined
    if (cancel === undefined) return false
    this.context.runFork(cancel)
    return this.wasCancelled = true
  }

  step(): Step {
    const { histories, isBesideLanes, limits, mayWait, mustNotStall, now, sequencer, settlement, telemetry } =
      this.context
    this.attempt = undefined
    this.wasCancelled = false
    if (this.worklist.search.done) return settlement.withdrawn(this.worklist.removeDeparted(isUnwanted))
    const part = this.screens ? this.worklist.remaining : this.worklist.part
    if (part.some(isUnwanted)) return this.withdrawUnwanted()
    this.attemptedAt = now()
    const expectsLock = histories.size > 0
      && part.some(({ subject }) =>
        this.attemptedAt - (histories.get(subject)?.lockedAt ?? -Infinity) < lockMemoryMillis
      )
    const canWait = this.worklist.isAtLast && mayWait(this.slot)
    const isSolo = part.length === 1 && part[0].atomic !== undefined && part[0].order === Order.Free
      && isBesideLanes(this.slot)
    const limit = isSolo && canWait
      ? Math.min(lockMillis.solo, limits.flushTimeout / 2)
      : expectsLock && !isSolo
      ? lockMillis.probe
      : lockMillis.usual
    let [isOver, wasOutOfTurn] = [false, false]
    const attempt: Attempt = this.attempt = {
      onlyScreens: this.screens,
      trustsScreen: (subject) => histories.get(subject)?.trustsScreens ?? true,
      expectsLock,
      lockMillis: this.turnMillis ?? Math.ceil(limit),
      mustNotStall: expectsLock || this.turnMillis !== undefined || mustNotStall(this.slot),
      mayWait: canWait,
      startsWaiting: (cancel) => {
        attempt.cancel = cancel
        this.context.mayNowBePassed()
      },
      cancel: undefined,
      passed: sequencer.subjectsPassedBy(part),
      isStillWanted: () => !part.some(isUnwanted),
      isInTurn: () => !(wasOutOfTurn ||= sequencer.blockersOf(part).size > 0),
      statements: 0,
      started: false,
      enterDoubt: (resolve) => {
        assert(!isOver, "an attempt that was given up sends no commit")
        moveAll(part, "inDoubt")
        this.doubt = { calls: part, resolve }
      },
      leaveDoubt: () => isOver ? undefined : this.leaveDoubt()
    }
    this.screens = false
    return Timed.make(Effect.suspend(() => this.write(part, attempt)), () => this.cancel(attempt), (exit) => {
      isOver = true
      attempt.cancel = undefined
      telemetry.statements(part, attempt.statements)
      // A commit may have answered only because the cancel ended its wait for a standby, so that answer is not trusted.
      const outcome = outcomeOf(this.wasCancelled ? undefined : exit, part, attempt, limits.flushTimeout)
      assert(this.doubt === undefined || mayHaveCommitted.includes(outcome._tag), "only proof ends a doubt")
      if (wasOutOfTurn && outcome._tag === "Regroup") this.parkFollowers(new Set(part))
      return this.respond(part, outcome)
    })
  }

  private withdrawUnwanted(): void {
    if (this.contenders?.some(isUnwanted)) this.retries = this.contenders = undefined
    this.context.settlement.withdrawn(this.worklist.remove(isUnwanted))
  }

  private leaveDoubt(): void {
    moveAll(this.doubt!.calls, "running")
    this.doubt = undefined
  }

  /** Lets go of the calls that must follow one outside this job. A call whose subject is still to be read stays for that. */
  private parkFollowers(read?: ReadonlySet<Call>): void {
    const { sequencer } = this.context
    const blockers = sequencer.blockersOf(this.worklist.remaining)
    const isRead = (call: Call) => read?.has(call) || sequencer.isRead(call)
    for (const call of this.worklist.remove((other) => blockers.has(other) && isRead(other) && !other.isUnwanted)) {
      sequencer.park(call, blockers.get(call)!)
    }
  }

  /** Those of the calls that can leave the job: ordered ones only if that holds up none of its other calls. */
  private ableToLeave(calls: ReadonlySet<Call>): ReadonlySet<Call> {
    // Even a suspect may pass, and a barrier must then commit in its turn.
    const keyed = new Set([...calls].filter(({ order }) => order === Order.Keyed))
    const blockers = keyed.size === 0 ? [] : this.context.sequencer.blockersOf(this.worklist.remaining, keyed).values()
    const mayLeave = ![...blockers].some((blocker) => keyed.has(blocker))
    return new Set([...calls].filter((call) => call.order === Order.Free || (mayLeave && keyed.has(call))))
  }

  private isolate(calls: ReadonlySet<Call>): void {
    if (calls.size > 0) this.worklist.isolate(calls, this.ableToLeave(calls))
  }

  /** The side queue groups calls by subject, and so by role and search path. Those that must stay go run by run. */
  private keepApart(part: ReadonlyArray<Call>, others: ReadonlySet<Call>): void {
    const leaving = part.length < this.worklist.remaining.length ? undefined : this.ableToLeave(others)
    if (leaving?.size) this.worklist.sendAway(leaving, "untried")
    else this.worklist.search.shorten(part.findIndex((call) => others.has(call)))
  }

  private respond(part: ReadonlyArray<Call>, outcome: Outcome): Effect.Effect<void> | void {
    const { histories, now, settlement, takeSideCalls, telemetry } = this.context
    const { worklist } = this
    switch (outcome._tag) {
      case "Committed":
        this.commit(part, outcome.written)
        return
      case "Refused":
        this.refused(part, outcome)
        return
      case "Regroup":
        for (const call of outcome.alone) {
          telemetry.alone(call, "unshareable")
          if (call.atomic === undefined || call.order !== Order.Free) continue
          histories.of(call.atomic.operations[0].subject).soloUntil = now() + soloMemoryMillis
        }
        return this.isolate(outcome.alone)
      case "Apart":
        return this.keepApart(part, outcome.calls)
      case "TooMany":
        return worklist.limitTo(outcome.fit)
      case "Screened":
        this.screened(part, outcome)
        return
      case "Locked":
        return this.locked(part, outcome)
      case "Blamed":
        settlement.failed(
          worklist.remove((call) => outcome.errors.has(call)),
          (call) => Cause.fail(outcome.errors.get(call)!)
        )
        return
      case "Failed": {
        const failed = worklist.remove((call) => outcome.calls.has(call))
        for (const call of outcome.suspects) telemetry.alone(call, "suspect")
        this.isolate(outcome.suspects)
        return settlement.failed(failed, ({ atomic }) => atomic!.failure!)
      }
      case "Unavailable":
        return Effect.map(this.pause(part, outcome.error), (again) => {
          if (again) return
          // To lose one connection says nothing of the others.
          const others = this.attempt!.started ? [] : takeSideCalls()
          settlement.failed([...this.takeAll(), ...others], () => Cause.fail(outcome.error))
        })
      case "Contended":
        return this.retryOrSplit(part, outcome)
      case "Slow":
        // It may have waited for its table's lock.
        for (const { subject } of part) histories.of(subject).lockedAt = now()
        return this.doubt ? this.recover(part, outcome.error, outcome) : this.retryOrSplit(part, outcome)
      case "Lost":
        return this.recover(part, outcome.error, outcome.ifNotCommitted)
    }
  }

  private commit(part: ReadonlyArray<Call>, written: Written): void {
    // Atomic calls with nothing to write have sent no commit.
    if (this.doubt === undefined) moveAll(part, "inDoubt")
    moveAll(part, "written")
    this.doubt = this.retries = this.contenders = undefined
    this.worklist.pass()
    const { histories, writer } = this.context
    const { subject } = part[0]
    if (part.length > 1 && subject._tag === "Table" && writer.wayOf(subject) === "transaction") {
      histories.of(subject).sharedTransaction(part.length)
    }
    if (this.isDone) this.context.aboutToEnd(this.slot)
    this.context.settlement.committed(part, written)
  }

  private refused(part: ReadonlyArray<Call>, { cause, isPredictable = false, suspects }: Of<"Refused">): void {
    const [call] = part
    const error = Option.getOrUndefined(Cause.findErrorOption(cause))
    if (part.length === 1 && call.stream !== undefined && error !== undefined && error._tag !== "BatcherError") {
      // A stream splits its own chunk, so none of its rows has failed yet.
      this.worklist.search.fail()
      return this.context.settlement.settle(part, "notWritten", [Exit.succeed(new RefusedChunk(error, suspects))])
    }
    if (part.length === 1) this.learnFrom(call, isPredictable)
    this.splitOrFail(part, cause)
  }

  private learnFrom(culprit: Call, isPredictable: boolean): void {
    const history = this.context.histories.of(culprit.subject)
    if (culprit.screened === "suspect") return history.trueAlarm()
    if (culprit.screened === "blocked") return
    const wasMissed = culprit.screened === "passed"
    history.failed(wasMissed ? 0 : 1, 1, wasMissed || !isPredictable || !history.trustsScreens ? 1 : 0)
  }

  private screened(part: ReadonlyArray<Call>, { blocked, lockTimeout, suspects }: Of<"Screened">): void {
    const { histories, now, telemetry } = this.context
    const counts = new Map<Call["subject"], [calls: number, failures: number]>()
    for (const call of part) {
      const count = counts.get(call.subject) ?? counts.set(call.subject, [0, 0]).get(call.subject)!
      if (call.screened === undefined) count[0]++
      call.screened = blocked.has(call) ? "blocked" : suspects.has(call) ? "suspect" : "passed"
      if (call.screened !== "passed") count[1]++
    }
    for (const [subject, [calls, failures]] of counts) {
      if (failures > 0) histories.of(subject).failed(calls, failures, 0)
      else histories.get(subject)?.passed(calls)
    }
    for (const call of blocked) this.startWaiting(call, now(), lockTimeout)
    for (const call of suspects) telemetry.alone(call, "suspect")
    this.worklist.sendAway(blocked, "blocked")
    if (blocked.size > 0) this.parkFollowers()
    this.isolate(suspects)
  }

  private locked(part: ReadonlyArray<Call>, { blocked, error, lockTimeout }: Of<"Locked">): Effect.Effect<void> {
    const { histories, limits, now, settlement } = this.context
    // A probe also times out on locks that come and go all the time, such as the one for extending a table.
    if (this.turnMillis !== undefined || !this.attempt!.expectsLock) {
      for (const { subject } of blocked.size > 0 ? blocked : part) histories.of(subject).lockedAt = now()
    }
    return Effect.gen({ self: this }, function*() {
      const timedOut = new Set<Call>()
      for (const call of blocked) {
        this.learnFrom(call, true)
        call.screened = "blocked"
        const wait = this.startWaiting(call, this.attemptedAt, lockTimeout)
        if (!(yield* wait.goesOn(now(), lockTimeout, error, limits))) timedOut.add(call)
      }
      const failed = this.worklist.remove((call) => timedOut.has(call))
      if (this.turnMillis !== undefined) this.worklist.sendAway(new Set(this.worklist.remaining), "blocked")
      else if (blocked.size > 0) this.worklist.sendAway(blocked, "blocked")
      else this.worklist.search.fail()
      if (blocked.size > 0) this.parkFollowers()
      settlement.failed(failed, () => Cause.fail(error))
    })
  }

  private startWaiting(call: Call, since: number, lockTimeout: number): LockWait {
    if (call.lockWait === undefined) this.context.telemetry.alone(call, "locked")
    call.lockWait ??= new LockWait(since, lockTimeout)
    this.context.sequencer.stepAside(call)
    return call.lockWait
  }

  private retryOrSplit(part: ReadonlyArray<Call>, { _tag, error }: Of<"Contended" | "Slow">): Effect.Effect<void> {
    this.contenders = part
    const isSuspect = ++this.failures[_tag] >= failuresBeforeSplit[_tag] && part.length > 1
    return Effect.map(isSuspect ? Effect.succeed(false) : this.pause(part, error), (again) => {
      if (again) return
      if (part.length === 1) this.retries!.renew()
      this.splitOrFail(part, Cause.fail(error))
    })
  }

  private splitOrFail(part: ReadonlyArray<Call>, cause: Cause.Cause<WriteError>): void {
    this.worklist.search.fail()
    if (part.length === 1) this.context.settlement.failed(part, () => cause)
    else this.context.telemetry.split(part[0])
  }

  /** Asks what became of a lost attempt, for as long as the retry schedule allows. Never retries blindly. */
  private recover(
    part: ReadonlyArray<Call>,
    error: SqlError,
    ifNotCommitted: Outcome | undefined
  ): Effect.Effect<void> {
    return Effect.gen({ self: this }, function*() {
      const { resolve } = this.doubt!
      if (resolve !== undefined && ifNotCommitted !== undefined) {
        do {
          const answer = yield* this.context.deadlines.within(resolve)
          if (answer === undefined || Exit.isFailure(answer)) continue
          if (answer.value !== undefined) return this.commit(part, answer.value)
          this.leaveDoubt()
          return yield* this.respond(part, ifNotCommitted) ?? Effect.void
        } while (yield* this.waitToRetry(part, error))
      }
      this.giveUpOnPart(error)
      yield* Effect.annotateLogs(Effect.logWarning("pg-batcher: no answer came to a commit"), "error", kindOf(error))
    })
  }

  /** `waitToRetry` for calls that are not in doubt, so that those that are interrupted meanwhile can leave at once. */
  private pause(part: ReadonlyArray<Call>, error: SqlError): Effect.Effect<boolean> {
    const { search } = this.worklist
    const interrupted = this.interrupted = Latch.makeUnsafe(true)
    const withdrawOnce = Effect.map(interrupted.await, () => {
      interrupted.closeUnsafe()
      this.withdrawUnwanted()
      return part.every(isUnwanted)
    })
    return Effect.raceFirst(this.waitToRetry(part, error), Effect.repeat(withdrawOnce, { until: (allLeft) => allLeft }))
      .pipe(
        // Once a call has left, the verdict on `part` no longer applies.
        Effect.map((again) => again || this.worklist.search !== search)
      )
  }

  private waitToRetry(part: ReadonlyArray<Call>, error: SqlError): Effect.Effect<boolean> {
    this.retries ??= new Retries(this.context.limits.retry)
    return Effect.map(this.retries.wait(error), (again) => {
      if (again) this.context.telemetry.retry(part[0])
      return again
    })
  }

  private giveUpOnPart(cause: unknown): void {
    const { part, search } = this.worklist
    const unknown = Cause.fail(commitUnknown(cause))
    this.doubt = undefined
    search.pass()
    this.context.settlement.failed(part, () => unknown, "unknown")
  }

  abandon(cause: Cause.Cause<never>): void {
    const reason = Cause.hasInterruptsOnly(cause) ? Cause.fail(closed()) : cause
    if (this.doubt !== undefined) this.giveUpOnPart(Cause.squash(reason))
    this.context.settlement.failed(this.takeAll(), () => reason)
  }

  private takeAll(): ReadonlyArray<Call> {
    return [...this.worklist.remove(() => true), ...this.worklist.removeDeparted(() => true)]
  }
}

const isUnwanted = (call: Call): boolean => call.isUnwanted
