/** Takes some calls to their outcomes on one connection, through attempts, splits and retries, or hands them on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import type { SqlError } from "effect/sql/SqlError"
import type { WriteError } from "../../../Errors.ts"
import { type Call, type Claim, Order, type Subject, type Written } from "../model/call.ts"
import { closed, commitUnknown, kindOf } from "../model/failures.ts"
import type { Limits } from "../model/limits.ts"
import { lockMillis, LockWait } from "../model/lockWait.ts"
import type { Stopwatch } from "../model/stopwatch.ts"
import type { Attempt, MakeAttempt, Outcome } from "../model/writer.ts"
import type { Telemetry } from "../observe/telemetry.ts"
import type { Approach, Histories } from "./history.ts"
import { type LoopContext, type Step, type Steps, Timed } from "./loop.ts"
import { outcomeOf } from "./outcome.ts"
import { hasOutgrownOrder, outOfTurn, type Surroundings } from "./precedence.ts"
import { Retries } from "./retries.ts"
import type { Settlement } from "./settlement.ts"
import { Worklist } from "./worklist.ts"

/** How many attempts may fail in each way before the rows are suspected, and the calls are split. */
const failuresBeforeSplit = { Contended: 8, Slow: 2 }
/** After finding this many bad calls by halving, a job lets unordered ones go on in parallel. */
const maxCulprits = 3
/** For this long after a subject has met a lock, it is taken to be there still. */
const lockMemoryMillis = 1000

type Of<Tag> = Extract<Outcome, { readonly _tag: Tag }>

export interface JobContext extends LoopContext, Surroundings {
  readonly limits: Limits
  readonly histories: Histories
  readonly settlement: Settlement
  readonly telemetry: Telemetry
  readonly now: Stopwatch
  /** Whether it would hurt others if an attempt on this connection had to wait for a table's lock. */
  readonly mustNotStall: (slot: number) => boolean
  /** The job is about to settle its last calls. */
  readonly aboutToEnd: (slot: number) => void
  /** The database is out of service for good: takes the calls that wait beside the lanes. */
  readonly takeSideCalls: () => ReadonlyArray<Call>
}

/** Every call ends up settled or among the departures, even if the job is stopped. */
export class Job implements Steps {
  readonly worklist: Worklist
  /** Set while it has stalled and later calls may pass it. */
  claim: Claim | undefined
  /** To be opened when any call in flight becomes unwanted. Only a job that has paused has one. */
  interrupted: Latch.Latch | undefined
  /** The latest attempt, which is at `worklist.part`. */
  private attempt: Attempt | undefined
  private attemptedAt = 0
  private screens: boolean
  private retries: Retries | undefined
  /** The calls on which `retries` was last spent, if one of them may have been the cause. */
  private contenders: ReadonlyArray<Call> | undefined
  private readonly failures = { Contended: 0, Slow: 0, culprits: 0 }
  private readonly write: MakeAttempt
  private readonly context: JobContext
  private readonly slot: number
  /** For blocked calls: how long this turn may wait. */
  private readonly turnMillis: number | undefined

  constructor(calls: ReadonlyArray<Call>, approach: Approach, slot: number, context: JobContext, turnMillis?: number) {
    this.worklist = new Worklist(calls, approach.size, context.writer)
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

  get isAtLoneAtomic(): boolean {
    const { search } = this.worklist
    return search.end - search.start === 1 && this.worklist.part[0].atomic !== undefined
  }

  step(): Step {
    const { claims, histories, limits, mustNotStall, now, settlement, telemetry } = this.context
    this.attempt = undefined
    if (this.worklist.search.done) return settlement.withdrawn(this.worklist.removeDeparted(isUnwanted))
    if (this.failures.culprits >= maxCulprits) {
      this.failures.culprits = -Infinity
      this.worklist.sendAway(new Set(this.worklist.remaining.filter(({ order }) => order < Order.Keyed)), "untried")
      return
    }
    const part = this.screens ? this.worklist.remaining : this.worklist.part
    if (part.some(isUnwanted)) return this.withdrawUnwanted()
    this.attemptedAt = now()
    const expectsLock = histories.size > 0
      && part.some(({ subject }) =>
        this.attemptedAt - (histories.get(subject)?.lockedAt ?? -Infinity) < lockMemoryMillis
      )
    const passed = part.some(hasPassed) ? subjectsPassedBy(part) : []
    const attempt: Attempt = this.attempt = {
      onlyScreens: this.screens,
      expectsLock,
      lockMillis: this.turnMillis ?? (expectsLock ? lockMillis.probe : lockMillis.usual),
      mustNotStall: expectsLock || this.turnMillis !== undefined || mustNotStall(this.slot),
      passesOthers: !claims.isEmpty || passed.length > 0,
      passed,
      isStillWanted: () => !part.some(isUnwanted),
      isInTurn: () => this.outOfTurn(part).length === 0,
      statements: 0,
      started: false,
      inDoubt: false,
      resolve: undefined
    }
    this.screens = false
    return Timed.make(Effect.suspend(() => this.write(part, attempt)), (exit) => {
      telemetry.statements(part, attempt.statements)
      return this.respond(part, outcomeOf(exit, part, attempt, limits.flushTimeout))
    })
  }

  private withdrawUnwanted(): void {
    if (this.contenders?.some(isUnwanted)) this.retries = this.contenders = undefined
    this.context.settlement.withdrawn(this.worklist.remove(isUnwanted))
  }

  private outOfTurn(part: ReadonlyArray<Call>): ReadonlyArray<Call> {
    return outOfTurn(part, this.worklist.departures, this.claim, this.slot, this.context)
  }

  private respond(part: ReadonlyArray<Call>, outcome: Outcome): Effect.Effect<void> | void {
    const { settlement, takeSideCalls, telemetry } = this.context
    const { worklist } = this
    switch (outcome._tag) {
      case "Committed":
        this.commit(part, outcome.written)
        return
      case "Refused":
        this.refused(part, outcome)
        return
      case "Regroup":
        for (const call of outcome.alone) telemetry.alone(call, "unshareable")
        if (part.some(hasOutgrownOrder)) this.putInOrder()
        worklist.sendAway(new Set(this.outOfTurn(part)), "queue")
        worklist.isolate(outcome.alone)
        return
      case "Apart":
        // The side queue groups calls by subject, and so by role and search path, but it keeps no order.
        worklist.sendAway(new Set([...outcome.calls].filter(({ order }) => order !== Order.Free)), "queue")
        return worklist.sendAway(outcome.calls, "untried")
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
        for (const { subject } of part) this.context.histories.of(subject).lockedAt = this.context.now()
        return this.attempt!.inDoubt ? this.recover(part, outcome.error, outcome) : this.retryOrSplit(part, outcome)
      case "Lost":
        return this.recover(part, outcome.error, outcome.ifNotCommitted)
    }
  }

  /** Another lane may hold earlier calls of the same kind, so these start afresh, behind it. */
  private putInOrder(): void {
    const open = this.worklist.remaining.filter(({ order }) => order === Order.Open)
    for (const call of open) call.order = Order.Keyed
    this.context.settlement.atomics.sawOrder()
    this.worklist.sendAway(new Set(open), "queue")
  }

  private commit(part: ReadonlyArray<Call>, written: Written): void {
    this.attempt!.inDoubt = false
    this.retries = this.contenders = undefined
    this.worklist.pass()
    if (this.isDone) this.context.aboutToEnd(this.slot)
    this.context.settlement.committed(part, written)
  }

  private refused(part: ReadonlyArray<Call>, { cause, isPredictable = false }: Of<"Refused">): void {
    const [call] = part
    if (part.length === 1 && call.sinkPart !== undefined) {
      // A stream splits its own chunk, so none of its rows has failed yet.
      call.sinkPart.refused = true
      this.worklist.search.fail()
      return this.context.settlement.settle(part, [Exit.failCause(cause)])
    }
    if (part.length === 1) this.learnFrom(call, isPredictable)
    this.splitOrFail(part, cause)
  }

  private learnFrom(culprit: Call, isPredictable: boolean): void {
    if (culprit.screened === "suspect" || culprit.screened === "blocked") return
    const wasMissed = culprit.screened === "passed"
    this.context.histories.of(culprit.subject).failed(wasMissed ? 0 : 1, 1, wasMissed || !isPredictable ? 1 : 0)
    this.failures.culprits++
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
    this.worklist.isolate(suspects)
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
      settlement.failed(failed, () => Cause.fail(error))
    })
  }

  private startWaiting(call: Call, since: number, lockTimeout: number): LockWait {
    if (call.lockWait === undefined) this.context.telemetry.alone(call, "locked")
    return call.lockWait ??= new LockWait(since, lockTimeout)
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
  private recover(part: ReadonlyArray<Call>, error: SqlError, ifNotCommitted: Outcome): Effect.Effect<void> {
    return Effect.gen({ self: this }, function*() {
      const { resolve } = this.attempt!
      if (resolve !== undefined) {
        do {
          const answer = yield* this.context.deadlines.within(resolve)
          if (answer === undefined || Exit.isFailure(answer)) continue
          this.attempt!.inDoubt = false
          if (answer.value !== undefined) return this.commit(part, answer.value)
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
    this.attempt!.inDoubt = false
    search.pass()
    this.context.settlement.failed(part, () => unknown, "unknown")
  }

  abandon(cause: Cause.Cause<never>): void {
    const reason = Cause.hasInterruptsOnly(cause) ? Cause.fail(closed()) : cause
    if (this.attempt?.inDoubt) this.giveUpOnPart(Cause.squash(reason))
    this.context.settlement.failed(this.takeAll(), () => reason)
  }

  private takeAll(): ReadonlyArray<Call> {
    return [...this.worklist.remove(() => true), ...this.worklist.removeDeparted(() => true)]
  }
}

const isUnwanted = (call: Call): boolean => call.isUnwanted
const hasPassed = (call: Call): boolean => call.passed !== undefined

const subjectsPassedBy = (calls: ReadonlyArray<Call>): ReadonlyArray<Subject> => {
  const subjects = new Set<Subject>()
  for (const passed of new Set(calls.map((call) => call.passed))) passed?.forEach((_, subject) => subjects.add(subject))
  return [...subjects]
}
