import { expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Fiber, Option } from "effect"
import { TestClock } from "effect/testing"
import { outcome, range, settle, start, status } from "../support/calls.ts"
import { Items, memoryTest, open } from "../support/memory.ts"

memoryTest("interrupting a queued call withdraws it", { linger: "1 second" }, function*(t) {
  const [first, second] = [yield* start(t.insert(1)), yield* start(t.insert(2))]
  yield* Fiber.interrupt(first)
  expect(yield* t.batcher.stats).toMatchObject({ queued: 1 })
  yield* TestClock.adjust("1 second")
  expect(yield* Fiber.join(second)).toBe(1)
  expect(yield* t.stored).toEqual([2])
})

memoryTest("thousands of withdrawals leave the others in order", { linger: Infinity, maxRows: 9000 }, function*(t) {
  const fibers = yield* Effect.forEach(range(5000), (n) => start(t.insert(n)))
  yield* Fiber.interruptAll(fibers.filter((_, n) => n % 100 !== 0))
  yield* t.batcher.flush
  expect(yield* t.stored).toEqual(range(50).map((n) => n * 100))
})

memoryTest("interrupting a call that waits for room lets the next one in", { capacity: 2 }, function*(t) {
  yield* t.database.delay("1 second")
  yield* start(t.insert(1))
  const big = yield* start(t.submit(2, 3))
  yield* start(t.insert(4))
  yield* Fiber.interrupt(big)
  yield* TestClock.adjust("1 minute")
  expect(yield* t.batches).toEqual([[1, 4]])
})

memoryTest("a call in flight runs to its end, and its neighbours never notice", {}, function*(t) {
  yield* t.database.delay("1 second")
  const [first, second] = [yield* start(t.insert(1)), yield* start(t.insert(2))]
  yield* settle
  yield* Fiber.interrupt(first)
  yield* TestClock.adjust("1 second")
  expect(yield* Fiber.join(second)).toBe(1)
  expect(yield* t.stored).toEqual([1, 2])
})

memoryTest("a receipt serves many waiters, and outlives an interrupted one", { linger: "1 second" }, function*(t) {
  const receipt = yield* t.submit(1, 2)
  const waiters = yield* Effect.forEach(range(3), () => start(receipt.await))
  yield* Fiber.interrupt(waiters[0])
  expect(yield* receipt.poll).toEqual(Option.none())
  yield* TestClock.adjust("1 second")
  expect(yield* Fiber.joinAll(waiters.slice(1))).toEqual([2, 2])
  expect(yield* receipt.poll).toEqual(Option.some(Exit.succeed(2)))
})

memoryTest("a failed submit is logged only if no one waits, and without its values", {}, function*(t) {
  yield* t.database.refuse(() => true)
  yield* Effect.exit((yield* t.submit(1)).await)
  expect(t.logs).toEqual([])
  yield* t.batcher.submit(Items, [{ n: 2, s: "secret" }])
  yield* t.batcher.flush
  expect(t.logs).toMatchObject([{ level: "ERROR", annotations: { table: "items", error: "ConstraintError 23514" } }])
  expect(JSON.stringify(t.logs)).not.toContain("secret")
})

memoryTest("closing drains what was accepted and refuses the rest", { linger: Infinity, capacity: 2 }, function*(t) {
  yield* t.database.delay("1 second")
  const fibers = yield* Effect.forEach([t.insert(1), t.insertMany(2, 3), t.submit(4)], start)
  const closing = yield* start(t.close)
  expect(yield* outcome(t.insert(5))).toBe("Closed")
  yield* settle
  expect([...fibers, closing].map(status)).toEqual(["pending", "Closed", "Closed", "pending"])
  yield* TestClock.adjust("1 second")
  yield* Fiber.join(closing)
  expect(status(fibers[0])).toBe(1)
  expect(yield* t.stored).toEqual([1])
  expect(t.logs).toEqual([])
})

memoryTest("at drainTimeout, a sent commit is unknown and the rest are Closed", {
  drainTimeout: "5 seconds",
  maxRows: 1
}, function*(t) {
  yield* t.database.failNext("silence")
  yield* t.database.failNext("outage", Infinity)
  const fibers = yield* Effect.forEach(range(3), (n) => start(t.insert(n)))
  const closing = yield* start(t.close)
  yield* TestClock.adjust("4999 millis")
  expect(fibers.map(status)).toEqual(["pending", "pending", "pending"])
  yield* TestClock.adjust("1 milli")
  yield* Fiber.join(closing)
  expect(fibers.map(status)).toEqual(["CommitUnknown", "Closed", "Closed"])
  expect(yield* t.batcher.stats).toMatchObject({ queued: 0, inFlight: 0, failed: 3 })
})

memoryTest("a caller whose callback throws does not strand its neighbours", {}, function*(t) {
  Effect.runCallback(t.insert(1), {
    onExit: () => {
      throw new Error("broken")
    }
  })
  expect(yield* t.insert(2)).toBe(1)
  expect(t.logs).toMatchObject([{ level: "ERROR" }])
})

memoryTest("flush, called by a caller just woken, still waits for its neighbours' receipts", {}, function*(t) {
  const [first, second] = [yield* t.submit(1), yield* t.submit(2)]
  yield* Effect.andThen(first.await, t.batcher.flush)
  expect(yield* second.poll).toEqual(Option.some(Exit.succeed(1)))
})

memoryTest("a caller may close the batcher the moment that it is woken", { drainTimeout: 0 }, function*(t) {
  const fibers = yield* Effect.forEach([Effect.andThen(t.insert(1), t.close), t.insert(2)], start)
  expect(yield* Fiber.joinAll(fibers)).toEqual([undefined, 1])
})

memoryTest("a call that is interrupted while its flush waits to retry is withdrawn", {}, function*(t) {
  yield* t.database.failNext("outage", 3)
  const [first, second] = [yield* start(t.insert(1)), yield* start(t.insert(2))]
  yield* settle
  yield* Fiber.interrupt(first)
  yield* TestClock.adjust("1 minute")
  expect([yield* Fiber.join(second), yield* t.stored]).toEqual([1, [2]])
  expect(yield* t.batcher.stats).toMatchObject({ inFlight: 0, failed: 0 })
})

it.effect("a linger is as long as ever when the wall clock steps back", () =>
  Effect.gen(function*() {
    const clock = yield* Clock.Clock
    let step = 0
    const stepping = Object.assign(Object.create(clock), {
      currentTimeMillisUnsafe: () => clock.currentTimeMillisUnsafe() + step,
      sleep: (duration) => clock.sleep(duration)
    })
    const t = yield* Effect.provideService(open({ linger: 100 }), Clock.Clock, stepping)
    const fiber = yield* start(t.insert(1))
    yield* TestClock.adjust(50)
    step = -3000
    yield* TestClock.adjust(50)
    yield* settle
    expect(status(fiber)).toBe(1)
  }))
