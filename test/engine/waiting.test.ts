import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { Write } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { range, settle, start, status, together } from "../support/calls.ts"
import { looseTable } from "../support/database.ts"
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

memoryTest("a call that is interrupted in flight does not then wait behind a blocked one", {}, function*(t) {
  const keyed = looseTable("keyed", ["k", "v"], { onConflict: { target: ["k"], update: ["v"] } })
  yield* t.database.lock(({ k }) => k === 1)
  const blocked = yield* start(t.batcher.insert(keyed, { k: 1 }))
  yield* Effect.all([TestClock.adjust(100), t.database.delay(10)])
  const stages = Write.flatMap(Write.insert(keyed, { k: 2 }), () => Write.insert(keyed, { k: 1 }))
  const interrupted = yield* start(t.batcher.atomic(stages))
  yield* Effect.all([settle, Fiber.interrupt(interrupted), TestClock.adjust(10)])
  const later = yield* start(t.batcher.insert(keyed, { k: 2, v: "later" }))
  yield* TestClock.adjust(100)
  expect([status(blocked), status(later)]).toEqual(["pending", 1])
  expect(yield* t.batcher.stats).toMatchObject({ queued: 0, inFlight: 1 })
  expect(yield* t.database.rows(keyed)).toEqual([{ k: 2, v: "later" }])
  yield* Fiber.interrupt(blocked)
})
