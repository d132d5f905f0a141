/** The flush fiber, and the door through which calls reach it. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import type { Stats } from "../../Api.ts"
import type { BatcherError } from "../../Errors.ts"
import { Deadlines } from "./job/deadlines.ts"
import { Histories } from "./job/history.ts"
import { Settlement } from "./job/settlement.ts"
import type { Access } from "./model/access.ts"
import type { Call, Complete } from "./model/call.ts"
import type { FlushCause } from "./model/epochs.ts"
import { closed, overloaded } from "./model/failures.ts"
import type { Limits } from "./model/limits.ts"
import { isSettled } from "./model/moves.ts"
import { stopwatch } from "./model/stopwatch.ts"
import type { Writer } from "./model/writer.ts"
import { spansIn } from "./observe/spans.ts"
import { Telemetry } from "./observe/telemetry.ts"
import { Backlog } from "./queue/backlog.ts"
import { Alarm } from "./schedule/alarm.ts"
import { Scheduler } from "./schedule/scheduler.ts"

export interface Engine {
  /** Accepts a call or puts it in line for room; else returns the failure that says why it cannot. */
  readonly offer: (call: Call) => Exit.Exit<never, BatcherError> | undefined
  /** Forgets a call, unless it may have committed. */
  readonly withdraw: (call: Call) => void
  readonly isClosed: () => boolean
  readonly flush: Effect.Effect<void>
  readonly stats: Effect.Effect<Stats>
  readonly telemetry: Telemetry
}

export const makeEngine = Effect.fnUntraced(function*(
  writer: Writer,
  limits: Limits
): Effect.fn.Return<Engine, never, Scope.Scope> {
  const clock = yield* Clock.Clock
  const now = stopwatch(clock)
  const context = yield* Effect.context()
  const complete: Complete = (deferred, exit) => {
    try {
      Deferred.doneUnsafe(deferred, exit)
    } catch (thrown) {
      Effect.runForkWith(context)(Effect.logError("pg-batcher: a caller's own callback threw", thrown))
    }
  }
  const telemetry = new Telemetry(context, now, spansIn(context, clock, writer.name))
  const dispatchSoon = (): void => {
    if (!scheduler.isAboutToDispatch) wake.openUnsafe()
  }
  // With one lane, every call keeps its place.
  const access: Access = limits.concurrency === 1 ? { ...writer, conflicts: () => "always" } : writer
  const queue = yield* Queue.unbounded<Call>()
  const backlog = new Backlog(queue, limits, access, now, telemetry, complete, dispatchSoon)
  const histories = new Histories()
  const settlement = new Settlement(backlog, histories, telemetry)
  /** Opened by whatever could make a flush due or possible. */
  const wake = Latch.makeUnsafe()
  const runFork = Effect.runForkWith(context)
  const alarm = new Alarm(now, runFork, () => wake.openUnsafe())
  const deadlines = new Deadlines(limits.flushTimeout, now, runFork)
  yield* Effect.forkScoped(deadlines.watchdog, { startImmediately: true })
  const scheduler = new Scheduler({
    writer,
    limits,
    backlog,
    sequencer: backlog.sequencer,
    histories,
    settlement,
    telemetry,
    now,
    runFork,
    wake: () => wake.openUnsafe(),
    keepWatch: () => keepWatch(),
    deadlines
  })
  let closing = false

  const keepWatch = (): void => {
    telemetry.queueDepth(backlog.heldRows)
    alarm.ringBy(Math.min(writer.rest(!scheduler.isIdle) + now(), scheduler.nextDeadline))
  }

  const flushFiber = Effect.gen(function*() {
    while (true) {
      yield* wake.await
      telemetry.queueDepth(backlog.heldRows)
      // Lets the other callers of this tick queue too. The latch stays open meanwhile, so they do not wake it again.
      yield* Effect.yieldNow
      wake.closeUnsafe()
      scheduler.dispatch()
      keepWatch()
    }
  })

  const endLinger = (cause: FlushCause): Effect.Effect<void> => {
    const settled = backlog.epochs.seal(cause)
    wake.openUnsafe()
    return settled
  }

  const offer: Engine["offer"] = (call) => {
    if (closing) {
      telemetry.rows("closed", call)
      return Exit.fail(closed())
    }
    if (limits.whenFull === "fail" && call.stream === undefined && !backlog.hasRoomFor(call)) {
      telemetry.rows("overloaded", call)
      endLinger("full")
      return Exit.fail(overloaded())
    }
    call.isExpectedPlain = settlement.expectsPlainInserts
    backlog.add(call)
    if (call.stream !== undefined) endLinger("sink")
    else dispatchSoon()
    return undefined
  }

  const withdraw = (call: Call): void => {
    if (call.state === "new" || isSettled(call)) return
    if (call.state === "behind") settlement.withdrawn([call])
    else if (call.state === "waitingForRoom" || call.state === "queued") {
      telemetry.rows("withdrawn", call)
      backlog.withdraw(call)
    } else {
      call.isUnwanted = true
      return scheduler.noticeInterruption()
    }
    wake.openUnsafe()
  }

  const takeQueued = (): ReadonlyArray<Call> => {
    const calls: Array<Call> = []
    for (let call = backlog.peek(); call !== undefined; call = backlog.peek()) {
      backlog.advance()
      calls.push(call)
    }
    return calls
  }

  const close = Effect.fnUntraced(function*(fiber: Fiber.Fiber<unknown>) {
    closing = true
    const cause = Cause.fail(closed())
    const exit = Exit.failCause(cause)
    const waiting = [...backlog.waiting]
    for (const call of waiting) {
      // These were never accepted, so they have no receipt to report to.
      call.onSettled = undefined
      telemetry.rows("closed", call)
    }
    backlog.settle(waiting, "notWritten", waiting.map(() => exit))
    for (const { accepted } of waiting) if (accepted !== undefined) complete(accepted, exit)
    yield* Effect.timeoutOption(endLinger("close"), limits.drainTimeout)
    yield* Fiber.interrupt(fiber)
    alarm.stop()
    scheduler.stop()
    // A caller may close the batcher from within the step that woke it.
    while (!scheduler.isIdle) yield* Effect.yieldNow
    settlement.failed(scheduler.takeSideCalls(), () => cause)
    // Those that are parked behind other calls come back to the queue as those fail.
    while (backlog.queuedRows > 0) settlement.failed(takeQueued(), () => cause)
  })

  yield* Effect.acquireRelease(Effect.forkDetach(flushFiber, { startImmediately: true }), close)

  return {
    offer,
    withdraw,
    telemetry,
    isClosed: () => closing,
    flush: Effect.suspend(() => endLinger("flush")),
    stats: Effect.sync(() => ({
      queued: backlog.queuedRows,
      inFlight: backlog.heldRows - backlog.queuedRows,
      ...telemetry.totals
    }))
  }
})
