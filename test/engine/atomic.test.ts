/** `atomic`, `query` and `withSettings` on the in-memory database. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Batcher, Table, Write, writtenOf } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { errorOf, exitsOf, outcome, range, settle, start, status, together } from "../support/calls.ts"
import { Items, memoryTest } from "../support/memory.ts"

const Id = Schema.Struct({ id: Schema.Int })
const Heads = Table.make("heads", { row: Schema.Struct({ ref: Schema.Int }), returning: Id })

/** A head, and then items that name its id. It gives that id. */
const place = (ref, ns = [ref]) =>
  Write.flatMap(
    Write.insert(Heads, { ref }),
    ({ id }) => Write.map(Write.insertMany(Items, ns.map((n) => ({ n, s: `head ${id}` }))), () => id)
  )

const placing = (t, refs) => refs.map((ref) => t.batcher.atomic(place(ref)))

/** The refs of the stored heads. It fails unless each has its one item. */
const stored = Effect.fnUntraced(function*({ database }) {
  const refs = (yield* database.rows(Heads)).map(({ ref }) => ref)
  expect(yield* database.rows(Items)).toEqual(refs.map((n, i) => ({ n, s: `head ${i + 1}` })))
  return refs
})

const afterAWhile = (effect) =>
  Effect.flatMap(start(effect), (fiber) => Effect.andThen(TestClock.adjust("1 hour"), Fiber.join(fiber)))

memoryTest("atomic calls linger, share a transaction, and are told after it", { linger: 1000 }, function*(t) {
  yield* t.database.delay(500)
  const calls = yield* start(together([...placing(t, [7, 8]), t.batcher.atomic(Write.succeed("none"))]))
  yield* Effect.all([TestClock.adjust(1499), settle])
  expect([status(calls), yield* stored(t)]).toEqual(["pending", []])
  yield* TestClock.adjust(1)
  expect(yield* Fiber.join(calls)).toEqual([1, 2, "none"])
  expect((yield* t.database.flushes).map(({ at, calls }) => [at, calls.map(({ target }) => target)]))
    .toEqual([[1000, ["heads", "items", "heads", "items"]]])
  expect(yield* t.batcher.stats).toMatchObject({ written: 4, transactions: 1 })
})

const fail = () => {
  throw "thrown"
}

for (const [name, flawed, error] of [
  ["a refusal in the first stage", place(-1, [0]), "ConstraintError"],
  ["a refusal in a later stage", place(0, [0, -1]), "ConstraintError"],
  ["a row that fails its schema", place(0, ["x"]), "ValidationError"],
  ["a throw", Write.map(place(0), fail), "defect: thrown"],
  ["a result that does not decode", Write.all([place(0), Write.query("SELECT", [], Schema.Never)]), "ResultUnavailable"]
]) {
  memoryTest(`${name} undoes that call alone`, {}, function*(t) {
    yield* t.database.refuse(({ n, ref }) => (n ?? ref) < 0)
    const calls = [place(1), flawed, place(2)].map(t.batcher.atomic)
    const exits = yield* exitsOf(calls)
    expect(yield* together(exits)).toEqual([1, error, 2])
    if (!error.startsWith("defect")) expect(writtenOf(errorOf(exits[1]))).toBe("no")
    expect(yield* stored(t)).toEqual([1, 2])
  })
}

for (const [fault, told, refs] of [
  ["outage", [1, 2], [7, 8]],
  ["deadlock", [1, 2], [7, 8]],
  ["answerLost", ["CommitUnknown", "CommitUnknown"], [7, 8]],
  ["requestLost", ["CommitUnknown", "CommitUnknown"], []],
  ["silence", ["CommitUnknown", "CommitUnknown"], []]
]) {
  for (const exactlyOnce of [false, true]) {
    memoryTest(`${fault} leaves no call in part; exactlyOnce ${exactlyOnce}`, { exactlyOnce }, function*(t) {
      yield* t.database.failNext(fault)
      expect([yield* afterAWhile(together(placing(t, [7, 8]))), yield* stored(t)])
        .toEqual(exactlyOnce ? [[1, 2], [7, 8]] : [told, refs])
    })

    memoryTest(`${fault} keeps a query's rows and settings; exactlyOnce ${exactlyOnce}`, { exactlyOnce }, function*(t) {
      yield* t.database.failNext(fault)
      const call = t.batcher.query("SELECT $1", [5], Id).pipe(Batcher.withSettings({ role: "member" }))
      expect(yield* afterAWhile(outcome(call))).toEqual(exactlyOnce || told[0] === 1 ? [{ id: 1 }] : "CommitUnknown")
      const attempts = yield* t.database.attempts
      expect(attempts[0].outcome).toBe(fault)
      for (const { calls } of attempts) expect(calls).toMatchObject([{ settings: { role: "member" } }])
    })
  }
}

for (const [stage, matches] of [["first", ({ ref }) => ref === 1], ["later", ({ n }) => n === 1]]) {
  memoryTest(`calls pass one whose ${stage} stage waits for a lock`, {}, function*(t) {
    const release = yield* t.database.lock(matches)
    const fibers = yield* Effect.forEach(placing(t, range(4)), start)
    yield* settle
    expect([fibers.map(status), yield* stored(t)]).toEqual([[1, "pending", 2, 3], [0, 2, 3]])
    yield* release
    expect([yield* Fiber.join(fibers[1]), yield* stored(t)]).toEqual([4, [0, 2, 3, 1]])
  })
}

const Keyed = Table.make("keyed", {
  row: Schema.Struct({ k: Schema.Int, n: Schema.Int }),
  onConflict: { target: ["k"], update: ["n"] }
})

memoryTest("a blocked call keeps its place for the upserts that it has reached, and no others", {}, function*(t) {
  const release = yield* t.database.lock(({ n }) => n === 1)
  const blocked = Write.flatMap(Write.insert(Keyed, { k: 1, n: 1 }), () => Write.insert(Keyed, { k: 2, n: 2 }))
  const fibers = [yield* start(t.batcher.atomic(blocked))]
  yield* TestClock.adjust(100)
  for (const row of [{ k: 2, n: 3 }, { k: 1, n: 4 }]) fibers.push(yield* start(t.batcher.insert(Keyed, row)))
  yield* settle
  expect(fibers.map(status)).toEqual(["pending", 1, "pending"])
  yield* Effect.andThen(release, afterAWhile(Fiber.joinAll(fibers)))
  expect((yield* t.database.rows(Keyed)).map(({ n }) => n)).toEqual([3, 1, 2, 4])
})

memoryTest(
  "interruption withdraws a call that is queued, blocked or waiting for a retry",
  { linger: 10 },
  function*(t) {
    const interrupt = (ref, millis) =>
      Effect.flatMap(
        start(placing(t, [ref])[0]),
        (fiber) => Effect.all([TestClock.adjust(millis), settle, Fiber.interrupt(fiber), TestClock.adjust("1 minute")])
      )
    yield* interrupt(1, 5)
    const release = yield* t.database.lock(({ n }) => n === 2)
    yield* Effect.andThen(interrupt(2, 20), release)
    yield* t.database.failNext("outage")
    yield* interrupt(3, 10)
    expect(yield* afterAWhile(placing(t, [4])[0])).toBe(1)
    expect(yield* stored(t)).toEqual([4])
    expect(yield* t.batcher.stats).toMatchObject({ queued: 0, inFlight: 0 })
  }
)

memoryTest("a call that is interrupted on its way commits whole", {}, function*(t) {
  yield* t.database.delay(100)
  const [first, second] = yield* Effect.forEach(placing(t, [1, 2]), start)
  yield* Effect.all([settle, Fiber.interrupt(first), TestClock.adjust(100)])
  expect([yield* Fiber.join(second), yield* stored(t)]).toEqual([2, [1, 2]])
})

memoryTest("closing drains every stage, and gives up on a blocked call whole", { linger: "1 day" }, function*(t) {
  yield* t.database.lock(({ n }) => n === 2)
  const calls = yield* start(together(placing(t, [1, 2, 3])))
  yield* Effect.andThen(settle, afterAWhile(t.close))
  expect(yield* Fiber.join(calls)).toEqual([1, "Closed", 2])
  expect(yield* together([...placing(t, [4]), t.batcher.query("SELECT", [], Id)])).toEqual(["Closed", "Closed"])
  expect(yield* stored(t)).toEqual([1, 3])
})

memoryTest("later stages count toward maxRows, and a larger call goes alone, whole", { maxRows: 6 }, function*(t) {
  const sizes = [2, 2, 2, 9, 2]
  yield* together(sizes.map((size, ref) => t.batcher.atomic(place(ref, range(size)))))
  const rows = (yield* t.database.flushes).map(({ calls }) => calls.flatMap(({ rows }) => rows).length)
  expect(rows.filter((count) => count > 6)).toEqual([10])
  expect(rows.reduce((sum, count) => sum + count)).toBe(22)
})

const withText = (length) => Write.flatMap(place(0), () => Write.insert(Items, { n: 1, s: "x".repeat(length) }))

memoryTest(
  "later stages count toward maxBytes and capacityBytes",
  { maxBytes: 1500, capacityBytes: 5000 },
  function*(t) {
    expect(yield* together([1000, 1000, 6000].map((length) => t.batcher.atomic(withText(length)))))
      .toEqual([1, 1, "ValidationError"])
    expect((yield* t.database.flushes).map(({ calls }) => calls.length)).toEqual([3, 3])
  }
)

memoryTest("a full queue turns atomic calls away", { capacity: 2, whenFull: "fail" }, function*(t) {
  expect(yield* together(placing(t, [1, 2, 3]))).toEqual([1, 2, "Overloaded"])
  expect(yield* stored(t)).toEqual([1, 2])
})

memoryTest("respond gives a query no row, one or several", {}, function*(t) {
  const statement = "DELETE FROM t WHERE n = $1 RETURNING id"
  yield* t.database.respond(statement, ({ $1 }) => [undefined, { id: 1 }, [{ id: 2 }, { id: 3 }], { id: "x" }][$1])
  const exits = yield* exitsOf(range(4).map((n) => t.batcher.query(statement, [n], Id)))
  expect(yield* together(exits)).toEqual([[], [{ id: 1 }], [{ id: 2 }, { id: 3 }], "ResultUnavailable"])
  expect(writtenOf(errorOf(exits[3]))).toBe("yes")
  expect(yield* t.batcher.atomic(Write.query(statement, [2], Id))).toEqual([{ id: 2 }, { id: 3 }])
})

memoryTest("an attempt shows each call's settings, merged and as text", {}, function*(t) {
  const as = (tenant) => Batcher.withSettings({ "App.Tenant": tenant })
  expect(
    yield* together([
      t.insert(1).pipe(as("inner"), Batcher.withSettings({ "app.tenant": "outer", "app.user": 7 })),
      t.insert(2),
      t.insert(3).pipe(as(null)),
      t.batcher.atomic(place(4)).pipe(as("b"))
    ])
  ).toEqual([1, 1, "ValidationError", 1])
  expect((yield* t.database.flushes).flatMap(({ calls }) => calls.map(({ settings }) => settings)))
    .toEqual([{ "app.tenant": "inner", "app.user": "7" }, undefined, { "app.tenant": "b" }, { "app.tenant": "b" }])
})
