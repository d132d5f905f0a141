/** What becomes of the other calls when one is interrupted after a flush has taken it. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { Write } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { range, settle, start, status } from "../support/calls.ts"
import { looseTable } from "../support/database.ts"
import { memoryTest } from "../support/memory.ts"

const keyed = looseTable("keyed", ["k", "v"], { onConflict: { target: ["k"], update: ["v"] } })
const upsert = (t, v, ...keys) => start(t.batcher.insertMany(keyed, keys.map((k) => ({ k, v }))))

memoryTest("it does not go on to wait behind a blocked call, and hold up others", {}, function*(t) {
  yield* t.database.lock(({ k }) => k === 1)
  const blocked = yield* upsert(t, "blocked", 1)
  yield* Effect.all([TestClock.adjust(100), t.database.delay(10)])
  const stages = Write.flatMap(Write.insert(keyed, { k: 2 }), () => Write.insert(keyed, { k: 1 }))
  const interrupted = yield* start(t.batcher.atomic(stages))
  yield* Effect.all([settle, Fiber.interrupt(interrupted), TestClock.adjust(10)])
  const later = yield* upsert(t, "later", 2)
  yield* TestClock.adjust(100)
  expect([status(blocked), status(later)]).toEqual(["pending", 1])
  expect(yield* t.batcher.stats).toMatchObject({ queued: 0, inFlight: 1 })
  expect(yield* t.database.rows(keyed)).toEqual([{ k: 2, v: "later" }])
  yield* Fiber.interrupt(blocked)
})

memoryTest("the calls that followed it keep their order", {}, function*(t) {
  // These use up the turns for now.
  yield* t.database.lock(({ n }) => n >= 100)
  const crowd = yield* Effect.forEach(range(3), (n) => start(t.insert(100 + n)))
  const locked = new Set([1, 4])
  const release = yield* t.database.lock(({ k }) => locked.has(k))
  yield* Effect.all([settle, t.database.delay(10)])
  const [a, b, c] = [yield* upsert(t, "a", 1, 2), yield* upsert(t, "b", 2, 3), yield* upsert(t, "c", 3, 4)]
  // This keeps the flush running once the three have stepped aside.
  yield* start(t.batcher.insert(looseTable("other", ["k"]), { k: 0 }))
  yield* Effect.all([settle, Fiber.interrupt(a)])
  locked.add(2)
  yield* TestClock.adjust(100)
  locked.delete(4)
  yield* Effect.all([TestClock.adjust(3000), release, TestClock.adjust(3000)])
  expect([status(b), status(c)]).toEqual([2, 2])
  expect((yield* t.database.rows(keyed)).map(({ v }) => v)).toEqual(["b", "b", "c", "c"])
  yield* Fiber.interruptAll(crowd)
})

for (const fault of ["deadlock", "outage"]) {
  const retry = Schedule.spaced(10_000)

  for (const [when, millis] of [["before", 5], ["during", 100]]) {
    memoryTest(`${when} the delay after ${fault}, it holds up no later call`, { retry }, function*(t) {
      yield* Effect.all([t.database.failNext(fault), t.database.delay(10)])
      const call = yield* upsert(t, "interrupted", 1)
      yield* Effect.all([settle, TestClock.adjust(millis), Fiber.interrupt(call)])
      const later = yield* upsert(t, "later", 1)
      yield* TestClock.adjust(100)
      expect([status(later), yield* t.database.rows(keyed)]).toEqual([1, [{ k: 1, v: "later" }]])
    })
  }

  memoryTest(`it gives back its room after ${fault}, and its neighbour keeps to the schedule`, { retry }, function*(t) {
    yield* t.database.failNext(fault)
    const [call, neighbour] = [yield* start(t.insert(1)), yield* start(t.insert(2))]
    yield* Effect.all([settle, Fiber.interrupt(call), TestClock.adjust(9999)])
    expect([status(neighbour), (yield* t.batcher.stats).inFlight]).toEqual(["pending", 1])
    yield* TestClock.adjust(1)
    expect([yield* Fiber.join(neighbour), yield* t.stored]).toEqual([1, [2]])
  })
}

memoryTest("it leaves its neighbour the whole schedule, having spent it", {
  retry: Schedule.max([Schedule.spaced(100), Schedule.recurs(2)])
}, function*(t) {
  yield* t.database.failNext("deadlock", 4)
  const [call, neighbour] = [yield* start(t.insert(1)), yield* start(t.insert(2))]
  yield* Effect.all([settle, TestClock.adjust(150), Fiber.interrupt(call), TestClock.adjust(1000)])
  expect([status(neighbour), yield* t.stored]).toEqual([1, [2]])
})

memoryTest("once it fails alone, the next call does not sit out its delay", {
  retry: Schedule.spaced(10_000)
}, function*(t) {
  yield* t.database.failNext("deadlock", 9)
  const [call, next] = [yield* start(t.insert(1)), yield* start(t.insert(2))]
  yield* Effect.all([settle, TestClock.adjust(70_001)])
  expect((yield* t.database.attempts).at(-1).calls).toMatchObject([{ rows: [{ n: 1 }] }])
  yield* Effect.all([Fiber.interrupt(call), TestClock.adjust(1)])
  expect(status(next)).toBe(1)
})

memoryTest("a call that was waiting for its room gets a free lane at once", {
  retry: Schedule.spaced(10_000),
  capacity: 2
}, function*(t) {
  yield* t.database.failNext("deadlock")
  const [call, neighbour, waiting] = yield* Effect.forEach(range(3), (n) => start(t.insert(n)))
  yield* Effect.all([settle, Fiber.interrupt(call), TestClock.adjust(1)])
  expect([status(neighbour), status(waiting)]).toEqual(["pending", 1])
  yield* Fiber.interrupt(neighbour)
})
