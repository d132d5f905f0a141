import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { outcome, range, settle, start, status } from "../support/calls.ts"
import { memoryTest } from "../support/memory.ts"

memoryTest("callers get room first come, first served", { capacity: 3 }, function*(t) {
  yield* t.database.delay("1 second")
  for (const call of [t.insertMany(1, 2), t.insertMany(3, 4, 5), t.insert(6)]) yield* start(call)
  yield* settle
  expect(yield* t.batcher.stats).toMatchObject({ inFlight: 2, queued: 0 })
  yield* TestClock.adjust("1 minute")
  expect(yield* t.batches).toEqual([[1, 2], [3, 4, 5], [6]])
})

memoryTest("submit waits for room, and no longer", { capacity: 1 }, function*(t) {
  yield* t.database.delay("1 second")
  yield* t.submit(1)
  const second = yield* start(t.submit(2))
  yield* settle
  expect(status(second)).toBe("pending")
  yield* TestClock.adjust("1 second")
  expect((yield* (yield* Fiber.join(second)).poll)._tag).toBe("None")
})

memoryTest("bytes count against capacity too", { capacityBytes: 1500 }, function*(t) {
  yield* t.database.delay("1 second")
  for (const n of range(3)) yield* start(t.insert(n, "x".repeat(1000)))
  yield* TestClock.adjust("1 minute")
  expect(yield* t.batches).toEqual([[0], [1], [2]])
})

memoryTest("a call over capacityBytes is refused", { capacityBytes: 100 }, function*(t) {
  const error = yield* Effect.flip(t.insert(1, "x".repeat(200)))
  expect(error).toMatchObject({ _tag: "ValidationError", written: "no" })
  expect(error.message).toContain("capacityBytes")
})

memoryTest("a call over capacity is let in once the queue is empty", { capacity: 2, linger: Infinity }, function*(t) {
  yield* start(t.insert(1))
  expect(yield* t.insertMany(2, 3, 4)).toBe(3)
  expect(yield* t.batches).toEqual([[1], [2, 3, 4]])
})

memoryTest("a full queue ends the linger", { capacity: 2, linger: Infinity }, function*(t) {
  expect(yield* t.insertMany(1, 2)).toBe(2)
})

memoryTest(`under "fail", a call that does not fit is Overloaded and ends the linger`, {
  capacity: 3,
  whenFull: "fail",
  linger: Infinity
}, function*(t) {
  const first = yield* start(t.insertMany(1, 2))
  expect(yield* outcome(t.insertMany(3, 4))).toBe("Overloaded")
  expect(yield* outcome(t.submit(3, 4))).toBe("Overloaded")
  expect(yield* Fiber.join(first)).toBe(2)
  expect(yield* t.stored).toEqual([1, 2])
})

memoryTest("during an outage the queue holds no more than its capacity", { capacity: 50, maxRows: 10 }, function*(t) {
  yield* t.database.failNext("outage", Infinity)
  const fibers = yield* Effect.forEach(range(500), (n) => start(t.insert(n)))
  yield* TestClock.adjust("10 seconds")
  expect(yield* t.batcher.stats).toMatchObject({ inFlight: 20, queued: 30, splits: 0 })
  yield* t.database.heal
  yield* TestClock.adjust("5 seconds")
  expect(yield* Fiber.joinAll(fibers)).toEqual(range(500).map(() => 1))
})
