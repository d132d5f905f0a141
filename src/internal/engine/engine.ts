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
import { Expectation } from "./job/expectation.ts"
import { Histories } from "./job/history.ts"
import { Settlement } from "./job/settlement.ts"
import { type Call, type Complete, hasOnlyPlainInserts, Order } from "./model/call.ts"
import type { FlushCause } from "./model/epochs.ts"
import { closed, overloaded } from "./model/failures.ts"
import type { Limits } from "./model/limits.ts"
import { stopwatch } from "./model/stopwatch.ts"
import type { Writer } from "./model/writer.ts"
import { spansIn } from "./observe/spans.ts"
import { Telemetry } from "./observe/telemetry.ts"
import { Backlog } from "./queue/backlog.ts"
import { Claims } from "./queue/claims.ts"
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
  const backlog = new Backlog(yield* Queue.unbounded<Call>(), limits, now, telemetry, complete, dispatchSoon)
  // With one lane, every call keeps its place.
  const ordered: Writer = limits.concurrency === 1 ? { ...writer, relate: () => "any" } : writer
  const [claims, histories] = [new Claims(ordered), new Histories()]
  const settlement = new Settlement(backlog, claims, histories, telemetry, new Expectation(now))
  /** Opened by whatever could make a flush due or possible. */
  const wake = Latch.makeUnsafe()
  const runFork = Effect.runForkWith(context)
  const alarm = new Alarm(now, runFork, () => wake.openUnsafe())
  const deadlines = new Deadlines(limits.flushTimeout, now, runFork)
  yield* Effect.forkScoped(deadlines.watchdog, { startImmediately: true })
  const scheduler = new Scheduler({
    writer: ordered,
    limits,
    backlog,
    claims,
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
    if (limits.whenFull === "fail" && call.sinkPart === undefined && !backlog.hasRoomFor(call)) {
      telemetry.rows("overloaded", call)
      endLinger("full")
      return Exit.fail(overloaded())
    }
    if (call.atomic !== undefined && hasOnlyPlainInserts(call) && settlement.atomics.isOnlyPlainInserts) {
      call.order = Order.Open
    }
    backlog.add(call)
    if (call.sinkPart !== undefined) endLinger("sink")
    else dispatchSoon()
    return undefined
  }

  const withdraw = (call: Call): void => {
    if (call.held !== undefined) {
      settlement.withdrawn([call])
      return void wake.openUnsafe()
    }
    if (call.state === "inFlight") {
      call.isUnwanted = true
      return scheduler.noticeInterruption()
    }
    if (call.state !== "waiting" && call.state !== "queued") return
    telemetry.rows("withdrawn", call)
    backlog.withdraw(call)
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
    backlog.settle(waiting, waiting.map(() => exit))
    for (const { accepted } of waiting) if (accepted !== undefined) complete(accepted, exit)
    yield* Effect.timeoutOption(endLinger("close"), limits.drainTimeout)
    yield* Fiber.interrupt(fiber)
    alarm.stop()
    scheduler.stop()
    // A caller may close the batcher from within the step that woke it.
    while (!scheduler.isIdle) yield* Effect.yieldNow
    settlement.failed(scheduler.takeSideCalls(), () => cause)
    // Those that waited behind other calls are back in the queue by now.
    settlement.failed(takeQueued(), () => cause)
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
