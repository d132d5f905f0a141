/** When a flush of upserts may start beside an earlier one. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Table } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { range, settle, start } from "../support/calls.ts"
import { memoryTest } from "../support/memory.ts"

const keyed = (name) =>
  Table.make(name, { row: Schema.Struct({ n: Schema.Int }), onConflict: { target: ["n"], update: ["n"] } })
const [Keyed, Other] = [keyed("keyed"), keyed("other")]
const from = (first, count) => range(count).map((i) => first + i)
const upserts = (t, keys, table = Keyed) => keys.map((n) => t.batcher.insert(table, { n }))

/** Makes each group of calls while the flushes of those before it are running. Gives the start and the size of each attempt. */
const attemptsOf = Effect.fnUntraced(function*(t, ...groups) {
  yield* t.database.delay(10)
  const fibers = []
  for (const calls of groups) fibers.push(...yield* Effect.tap(Effect.forEach(calls, start), settle))
  for (const _ of range(4)) yield* Effect.andThen(TestClock.adjust(10), settle)
  yield* Fiber.joinAll(fibers)
  return (yield* t.database.attempts).map(({ at, calls }) => [at, calls.length])
})

memoryTest("upserts of other keys take the second lane", {}, function*(t) {
  expect(yield* attemptsOf(t, upserts(t, range(10)), upserts(t, from(10, 70)))).toEqual([[0, 10], [0, 70]])
})

memoryTest("so do upserts of another table", {}, function*(t) {
  expect(yield* attemptsOf(t, upserts(t, [0], Other), upserts(t, range(70)))).toEqual([[0, 1], [0, 70]])
})

memoryTest("a repeated key waits for the earlier flush, and so do the calls behind it", {}, function*(t) {
  const later = upserts(t, [...from(10, 40), 9, ...from(50, 29)])
  expect(yield* attemptsOf(t, upserts(t, range(10)), later)).toEqual([[0, 10], [0, 40], [10, 30]])
})

for (const repeated of [9, 79]) {
  memoryTest(`a third flush must differ from both: key ${repeated}`, { concurrency: 3 }, function*(t) {
    const groups = [range(10), from(10, 70), [...from(80, 5), repeated, ...from(85, 60)]]
    expect(yield* attemptsOf(t, ...groups.map((keys) => upserts(t, keys))))
      .toEqual([[0, 10], [0, 70], [0, 5], [10, 61]])
  })
}

for (
  const [name, options, first, later] of [
    ["under concurrency 1", { concurrency: 1 }, (t) => upserts(t, [0]), (t) => upserts(t, from(10, 70))],
    ["behind a submit", {}, (t) => [t.batcher.submit(Keyed, [{ n: 0 }])], (t) => upserts(t, from(10, 70))],
    ["if they are few", {}, (t) => upserts(t, [0]), (t) => upserts(t, from(10, 20))]
  ]
) {
  memoryTest(`upserts wait for the earlier flush ${name}`, options, function*(t) {
    expect((yield* attemptsOf(t, first(t), later(t))).map(([at]) => at)).toEqual([0, 10])
  })
}

memoryTest("a submit does not pass upserts of other keys", {}, function*(t) {
  const later = [...upserts(t, from(10, 70)), t.batcher.submit(Keyed, [{ n: 100 }])]
  expect(yield* attemptsOf(t, upserts(t, [0]), later)).toEqual([[0, 1], [0, 70], [10, 1]])
})
