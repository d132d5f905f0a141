import { expect } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { TestClock } from "effect/testing"
import { outcome, range, settle, start } from "../support/calls.ts"
import { Items, memoryTest } from "../support/memory.ts"

const items = (ns) => Stream.fromIterable(ns.map((n) => ({ n })))

memoryTest("a stream is written in order, one call for each chunk", { maxRows: 100, linger: Infinity }, function*(t) {
  yield* t.database.respond(Items, ({ n }) => n % 10 === 0 ? undefined : {})
  expect(yield* Stream.run(items(range(250)), t.batcher.sink(Items))).toEqual({
    written: 225,
    skipped: 25,
    rejected: 0
  })
  expect(yield* t.stored).toEqual(range(250).filter((n) => n % 10 !== 0))
  expect((yield* t.database.flushes).map(({ calls }) => calls.map(({ rows }) => rows.length))).toEqual([
    [100],
    [100],
    [50]
  ])
})

memoryTest("a slow database holds the stream back", { maxRows: 10, whenFull: "fail" }, function*(t) {
  yield* t.database.delay("1 second")
  let pulled = 0
  const endless = Stream.fromEffectRepeat(Effect.sync(() => ({ n: pulled++ })))
  const fiber = yield* start(Stream.run(endless, t.batcher.sink(Items)))
  for (const _ of range(5)) yield* Effect.andThen(settle, TestClock.adjust("1 second"))
  yield* Fiber.interrupt(fiber)
  expect((yield* t.stored).length).toBeGreaterThan(30)
  expect(pulled - (yield* t.stored).length).toBeLessThanOrEqual(21)
})

memoryTest("rows of a slow stream are written as they come", {}, function*(t) {
  yield* start(Stream.run(Stream.concat(items([1]), Stream.never), t.batcher.sink(Items)))
  yield* settle
  expect(yield* t.stored).toEqual([1])
})

for (const [bad, error] of [[-1, "ConstraintError"], ["x", "ValidationError"]]) {
  memoryTest(`a ${error} fails the stream after the rows before it`, {}, function*(t) {
    yield* t.database.refuse(({ n }) => n < 0)
    expect(yield* outcome(Stream.run(items([1, 2, 3, bad, 4]), t.batcher.sink(Items)))).toBe(error)
    expect(yield* t.stored).toEqual([1, 2, 3])
  })
}

memoryTest("onRejected gets each bad row in order while the rest go on", {}, function*(t) {
  yield* t.database.refuse(({ n }) => n < 0)
  const rejected = []
  const onRejected = ({ n }, error) => Effect.sync(() => rejected.push([n, error._tag, error.row]))
  const counts = yield* Stream.run(items([1, -2, 3, "x", "y", 6, -7]), t.batcher.sink(Items, { onRejected }))
  expect(counts).toEqual({ written: 3, skipped: 0, rejected: 4 })
  expect(rejected).toEqual([
    [-2, "SqlError", undefined],
    ["x", "ValidationError", 3],
    ["y", "ValidationError", 4],
    [-7, "SqlError", undefined]
  ])
  expect(yield* t.stored).toEqual([1, 3, 6])
})

memoryTest("a lost answer fails the stream rather than reject its rows", {}, function*(t) {
  yield* t.database.failNext("answerLost")
  const sink = t.batcher.sink(Items, { onRejected: () => Effect.die("no row is at fault") })
  expect(yield* outcome(Stream.run(items([1, 2]), sink))).toBe("CommitUnknown")
})

memoryTest("when the source fails, what it gave is written first", {}, function*(t) {
  const source = Stream.concat(items([1, 2]), Stream.fail("broken"))
  expect(yield* Effect.flip(Stream.run(source, t.batcher.sink(Items)))).toBe("broken")
  expect(yield* t.stored).toEqual([1, 2])
})
