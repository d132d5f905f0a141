/** The flush fiber, and the door through which calls reach it. */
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
import { Backlog } from "./backlog.ts"
import type { Batch } from "./batch.ts"
import { type Call, type Complete, mustFollow, Order, rowsIn } from "./call.ts"
import { makeDeadlines } from "./deadlines.ts"
import { flushCause, takeBatch } from "./dispatch.ts"
import type { FlushCause } from "./epochs.ts"
import { closed, overloaded } from "./failures.ts"
import { Flush } from "./flush.ts"
import type { Limits } from "./limits.ts"
import { stopwatch } from "./stopwatch.ts"
import { Telemetry } from "./telemetry.ts"
import type { Writer } from "./writer.ts"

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
  const telemetry = new Telemetry(context, clock, now)
  const backlog = new Backlog(yield* Queue.unbounded<Call>(), limits, now, telemetry, complete)
  const flushContext = { backlog, limits, telemetry, withinDeadline: yield* makeDeadlines(limits.flushTimeout) }
  /** Opened by whatever could make a flush due or possible. */
  const wake = Latch.makeUnsafe()
  /** The order of the batch in flight on each busy lane. */
  const lanes: Array<Order | undefined> = []
  let busyLanes = 0
  let closing = false

  const orderAhead = () => lanes.reduce<Order>((most, order = Order.Free) => order > most ? order : most, Order.Free)

  const dueNow = () => busyLanes < limits.concurrency ? flushCause(backlog, limits, now()) : undefined

  const flushFiber = Effect.gen(function*() {
    while (true) {
      wake.closeUnsafe()
      telemetry.queueDepth(backlog.heldRows)
      if (dueNow() !== undefined) {
        // Lets the other callers of this tick queue too.
        yield* Effect.yieldNow
        yield* startDueFlushes
      }
      writer.rest()
      yield* nextEvent()
    }
  })

  // Uninterruptible, because a batch that is taken must reach a flush that will settle it.
  const startDueFlushes = Effect.uninterruptible(Effect.suspend(() => {
    wake.closeUnsafe()
    telemetry.queueDepth(backlog.heldRows)
    const flushes: Array<Effect.Effect<void>> = []
    for (let cause = dueNow(); cause !== undefined; cause = dueNow()) {
      const batch = takeBatch(backlog, limits, limits.concurrency - busyLanes, orderAhead())
      if (batch === undefined) break
      let lane = 0
      while (lanes[lane] !== undefined) lane++
      lanes[lane] = batch.order
      busyLanes++
      flushes.push(runFlush(batch, cause, lane))
    }
    return Effect.forEach(flushes, (flush) => Effect.forkChild(flush, { startImmediately: true }), { discard: true })
  }))

  const nextEvent = (): Effect.Effect<unknown> => {
    const oldest = backlog.peek()
    const blocked = oldest === undefined || busyLanes >= limits.concurrency || mustFollow(oldest.order, orderAhead())
    if (blocked || limits.linger === Infinity) return wake.await
    const left = oldest.queuedAt + limits.linger - now()
    return Effect.timeoutOption(wake.await, Math.max(left, 0))
  }

  const runFlush = (batch: Batch, cause: FlushCause, lane: number) => {
    const flush = Effect.flatMap(
      telemetry.startFlush(batch, cause),
      (record) => new Flush(batch.calls, writer.begin(lane), flushContext, record).run()
    )
    return Effect.onExitPrimitive(flush, () => {
      lanes[lane] = undefined
      busyLanes--
      wake.openUnsafe()
      return undefined
    })
  }

  const endLinger = (cause: FlushCause): Effect.Effect<void> => {
    const settled = backlog.epochs.seal(cause)
    wake.openUnsafe()
    return settled
  }

  const offer: Engine["offer"] = (call) => {
    if (closing) {
      telemetry.rows("closed", call.rows.length)
      return Exit.fail(closed())
    }
    if (limits.whenFull === "fail" && call.sinkPart === undefined && !backlog.hasRoomFor(call)) {
      telemetry.rows("overloaded", call.rows.length)
      endLinger("full")
      return Exit.fail(overloaded())
    }
    backlog.add(call)
    if (call.sinkPart !== undefined) endLinger("sink")
    else wake.openUnsafe()
    return undefined
  }

  const withdraw = (call: Call): void => {
    if (call.state === "inFlight") call.isUnwanted = true
    if (call.state !== "waiting" && call.state !== "queued") return
    telemetry.rows("withdrawn", call.rows.length)
    backlog.withdraw(call)
    wake.openUnsafe()
  }

  const failAsClosed = (calls: ReadonlyArray<Call>, outcome: "closed" | "failed"): void => {
    const exit = Exit.fail(closed())
    telemetry.rows(outcome, rowsIn(calls))
    backlog.settle(calls, calls.map(() => exit))
    for (const { accepted } of calls) if (accepted !== undefined) complete(accepted, exit)
  }

  const close = Effect.fnUntraced(function*(fiber: Fiber.Fiber<unknown>) {
    closing = true
    // These were never accepted, so they have no receipt to report to.
    for (const call of backlog.waiting) call.onSettled = undefined
    failAsClosed([...backlog.waiting], "closed")
    yield* Effect.timeoutOption(endLinger("close"), limits.drainTimeout)
    const left: Array<Call> = []
    for (let call = backlog.peek(); call !== undefined; call = backlog.peek()) {
      backlog.advance()
      left.push(call)
    }
    // The flushes in flight are its children: each settles its own calls as it is interrupted.
    yield* Fiber.interrupt(fiber)
    failAsClosed(left, "failed")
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
