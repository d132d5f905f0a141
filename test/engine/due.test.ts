import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { range, settle, start, status, together } from "../support/calls.ts"
import { memoryTest } from "../support/memory.ts"

memoryTest("by default, the callers of one tick share a flush without the clock moving", {}, function*(t) {
  expect(yield* together([t.insert(1), t.insertMany(2, 3), t.insert(4)])).toEqual([1, 2, 1])
  expect(yield* t.batches).toEqual([[1, 2, 3, 4]])
})

memoryTest("batches grow while the lanes are busy", { concurrency: 1 }, function*(t) {
  yield* t.database.delay("10 millis")
  for (const n of range(6)) {
    yield* start(t.insert(n))
    yield* settle
    yield* TestClock.adjust("1 milli")
  }
  yield* TestClock.adjust("20 millis")
  expect(yield* t.batches).toEqual([[0], [1, 2, 3, 4, 5]])
})

memoryTest("a crowd is shared between the free lanes", {}, function*(t) {
  yield* together(range(1000).map((n) => t.insert(n)))
  expect((yield* t.batches).map((batch) => batch.length)).toEqual([500, 500])
})

memoryTest("no more than `concurrency` flushes are in flight", { concurrency: 3, maxRows: 1 }, function*(t) {
  yield* t.database.delay("1 second")
  yield* Effect.forEach(range(5), (n) => start(t.insert(n)))
  yield* settle
  expect(yield* t.batcher.stats).toMatchObject({ inFlight: 3, queued: 2 })
})

memoryTest("the linger is counted from the oldest call", { linger: "100 millis" }, function*(t) {
  const first = yield* start(t.insert(1))
  yield* TestClock.adjust("60 millis")
  const second = yield* start(t.insert(2))
  yield* TestClock.adjust("39 millis")
  yield* settle
  expect([status(first), status(second)]).toEqual(["pending", "pending"])
  yield* TestClock.adjust("1 milli")
  yield* settle
  expect([status(first), status(second)]).toEqual([1, 1])
  expect((yield* t.database.flushes).map(({ at }) => at)).toEqual([100])
})

memoryTest("flushAt ends the linger, and each call gets its own count", { linger: Infinity, flushAt: 5 }, function*(t) {
  const first = yield* start(t.insertMany(1, 2, 3))
  yield* TestClock.adjust("1 day")
  expect(status(first)).toBe("pending")
  expect(yield* t.insertMany(4, 5, 6)).toBe(3)
  expect(status(first)).toBe(3)
  expect(yield* t.batches).toEqual([[1, 2, 3, 4, 5, 6]])
})

memoryTest("maxBytes ends the linger and caps a flush", { linger: Infinity, maxBytes: 2500 }, function*(t) {
  const fibers = yield* Effect.forEach(range(3), (n) => start(t.insert(n, "é".repeat(500))))
  yield* settle
  expect(fibers.map(status)).toEqual([1, 1, "pending"])
})

memoryTest("a call over maxRows goes alone, whole", { maxRows: 3, concurrency: 1 }, function*(t) {
  yield* together([t.insert(1), t.insertMany(2, 3, 4, 5, 6), t.insert(7)])
  expect(yield* t.batches).toEqual([[1], [2, 3, 4, 5, 6], [7]])
})

memoryTest("flush waits for every earlier call and no later one", { linger: Infinity }, function*(t) {
  yield* t.database.delay("1 second")
  yield* t.database.refuse(({ n }) => n === 2)
  const receipts = [yield* t.submit(1), yield* t.submit(2)]
  const flush = yield* start(t.batcher.flush)
  yield* settle
  const later = yield* start(t.insert(3))
  yield* TestClock.adjust("2 seconds")
  expect(status(flush)).toBe("pending")
  yield* TestClock.adjust("1 second")
  yield* settle
  expect([status(flush), status(later)]).toEqual([undefined, "pending"])
  expect((yield* Effect.forEach(receipts, ({ poll }) => poll)).map((p) => p.value._tag)).toEqual(["Success", "Failure"])
})

memoryTest("an empty call and an idle flush return at once", { linger: Infinity }, function*(t) {
  expect(yield* t.insertMany()).toBe(0)
  expect(yield* (yield* t.submit()).await).toBe(0)
  yield* t.batcher.flush
  expect(yield* t.database.attempts).toEqual([])
})

memoryTest("nothing overtakes a submitted call", {}, function*(t) {
  yield* t.database.failNext("outage")
  yield* t.submit(1)
  yield* settle
  yield* start(t.insert(2))
  yield* settle
  expect(yield* t.stored).toEqual([])
  yield* TestClock.adjust("1 second")
  yield* settle
  expect(yield* t.stored).toEqual([1, 2])
})
