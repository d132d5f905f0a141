import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { serverErrorOf, writtenOf } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { outcome, range, settle, start, status, together } from "../support/calls.ts"
import { Items, memoryTest } from "../support/memory.ts"

const afterAWhile = (effect) =>
  Effect.flatMap(start(effect), (fiber) => Effect.andThen(TestClock.adjust("1 hour"), Fiber.join(fiber)))

for (const bad of [0, 1, 499, 777, 999]) {
  memoryTest(`bad call ${bad} of 1,000 fails alone, within 2·log2(n) attempts`, { concurrency: 1 }, function*(t) {
    yield* t.database.refuse(({ n }) => n === bad)
    const outcomes = yield* together(range(1000).map((n) => t.insert(n)))
    expect(outcomes).toEqual(range(1000).map((n) => n === bad ? "ConstraintError" : 1))
    expect(yield* t.stored).toEqual(range(1000).filter((n) => n !== bad))
    expect((yield* t.database.attempts).length).toBeLessThanOrEqual(20)
  })
}

memoryTest("when every call is bad, each costs about one attempt", { concurrency: 1 }, function*(t) {
  yield* t.database.refuse(() => true)
  yield* together(range(500).map((n) => t.insert(n)))
  expect((yield* t.database.attempts).length).toBeLessThan(530)
  expect(yield* t.batcher.stats).toMatchObject({ failed: 500, written: 0, flushes: 1, transactions: 0 })
})

memoryTest("an outage is retried on the schedule, never split", { retry: Schedule.spaced("1 second") }, function*(t) {
  yield* t.database.failNext("outage", 20)
  expect(yield* afterAWhile(together([t.insert(1), t.insert(2)]))).toEqual([1, 1])
  expect((yield* t.database.attempts).map(({ at }) => at)).toEqual(range(21).map((i) => i * 1000))
  expect(yield* t.batcher.stats).toMatchObject({ retries: 20, splits: 0, flushes: 1 })
})

memoryTest("the default schedule outlasts a restart, but not for ever", {}, function*(t) {
  yield* t.database.failNext("outage", Infinity)
  const fiber = yield* start(together([t.insert(1), t.insert(2)]))
  yield* TestClock.adjust("55 seconds")
  expect(status(fiber)).toBe("pending")
  yield* TestClock.adjust("10 seconds")
  expect(yield* Fiber.join(fiber)).toEqual(["ConnectionError", "ConnectionError"])
})

memoryTest("a deadlock is retried", {}, function*(t) {
  yield* t.database.failNext("deadlock", 3)
  expect(yield* afterAWhile(together([t.insert(1), t.insert(2)]))).toEqual([1, 1])
  expect(yield* t.batcher.stats).toMatchObject({ retries: 3, splits: 0 })
})

for (const [fault, stored] of [["answerLost", [1]], ["requestLost", []], ["silence", []]]) {
  memoryTest(`${fault} is CommitUnknown, and never retried blindly`, {}, function*(t) {
    yield* t.database.failNext(fault)
    expect(yield* afterAWhile(Effect.flip(t.insert(1)))).toMatchObject({
      reason: { _tag: "CommitUnknown" },
      written: "unknown"
    })
    expect(yield* t.stored).toEqual(stored)
    expect(yield* t.insert(2)).toBe(1)
  })

  memoryTest(`${fault} is resolved under exactlyOnce`, { exactlyOnce: true }, function*(t) {
    yield* t.database.failNext(fault)
    expect(yield* afterAWhile(t.insert(1))).toBe(1)
    expect(yield* t.stored).toEqual([1])
  })
}

memoryTest("flushTimeout bounds an attempt", { flushTimeout: "2 seconds" }, function*(t) {
  yield* t.database.failNext("silence")
  const fiber = yield* start(t.insert(1))
  yield* settle
  yield* TestClock.adjust("1999 millis")
  expect(status(fiber)).toBe("pending")
  yield* TestClock.adjust("1 milli")
  yield* settle
  expect(status(fiber)).toBe("CommitUnknown")
})

memoryTest("a defect in the writer settles its calls, and the flush fiber lives on", {}, function*(t) {
  yield* t.database.respond(Items, ({ n }) => {
    if (n === 1) throw new Error("broken")
    return {}
  })
  expect(yield* outcome(t.insert(1))).toBe("CommitUnknown")
  expect(yield* t.insert(2)).toBe(1)
})

memoryTest("a retry schedule that dies counts as run out", {
  retry: Schedule.tap(Schedule.forever, () => Effect.die("broken"))
}, function*(t) {
  yield* t.database.failNext("outage")
  expect(yield* outcome(t.insert(1))).toBe("ConnectionError")
  expect(yield* t.insert(2)).toBe(1)
})

memoryTest("the helpers read the test layer's errors too", {}, function*(t) {
  yield* t.database.failNext("answerLost")
  expect(writtenOf(yield* Effect.flip(t.insert(1)))).toBe("unknown")
  yield* t.database.refuse(() => true)
  expect(serverErrorOf(yield* Effect.flip(t.insert(1)))).toMatchObject({ code: "23514" })
})
