import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { range, settle, start, status, together } from "../support/calls.ts"
import { memoryTest } from "../support/memory.ts"

memoryTest("calls pass a scripted lock, and those that need it go once it is released", {}, function*(t) {
  const release = yield* t.database.lock(({ n }) => n < 20)
  const fibers = yield* Effect.forEach(range(40), (n) => start(t.insert(n)))
  yield* settle
  expect(fibers.map(status)).toEqual(range(40).map((n) => n < 20 ? "pending" : 1))
  yield* release
  expect(yield* Fiber.joinAll(fibers)).toEqual(range(40).map(() => 1))
})

memoryTest("a call that is blocked on a short lock does not wait for the calls on a long one", {}, function*(t) {
  yield* t.database.lock(({ n }) => n < 100)
  const release = yield* t.database.lock(({ n }) => n === 100)
  const fibers = yield* Effect.forEach(range(101), (n) => start(t.insert(n)))
  yield* Effect.all([TestClock.adjust(100), release, TestClock.adjust(1000)])
  expect([status(fibers[100]), yield* t.stored]).toEqual([1, [100]])
  yield* Fiber.interruptAll(fibers)
})

memoryTest(
  "a blocked call gives up when the retry schedule ends",
  { flushTimeout: 1000, retry: Schedule.recurs(2) },
  function*(t) {
    yield* t.database.lock(() => true)
    const fiber = yield* start(t.insert(1))
    yield* TestClock.adjust(2900)
    expect(status(fiber)).toBe("pending")
    yield* TestClock.adjust(1000)
    expect(status(fiber)).toBe("LockTimeoutError")
  }
)

memoryTest("an outage ends the calls beside the lanes together", {
  retry: Schedule.max([Schedule.spaced(10), Schedule.recurs(1)])
}, function*(t) {
  yield* t.database.refuse(() => true)
  yield* together(range(50).map((n) => t.insert(n)))
  yield* t.database.failNext("outage", Infinity)
  const calls = yield* start(together(range(500).map((n) => t.insert(n))))
  yield* Effect.all([settle, TestClock.adjust(10), settle])
  expect(status(calls)).toEqual(range(500).map(() => "ConnectionError"))
})
