import { PgTypes } from "@effect/sql-pg"
import { expect } from "@effect/vitest"
import { Deferred, Effect, Fiber, Latch, Result, Stream } from "effect"
import { Batcher, serverErrorOf, Write, writtenOf } from "effect-pg-batcher"
import { errorOf, outcome, range, settle, start } from "../../support/calls.ts"
import { dbTest, duringMigration, holding, looseTable, trigger, until } from "../../support/database.ts"

const table = looseTable("t", ["n"])
const poolOfOne = { maxConnections: 1 }
const create = "CREATE TABLE t (n int PRIMARY KEY CHECK (n >= 0))"
const stored = "SELECT n FROM t ORDER BY n"

dbTest("every kind of call joins the caller's transaction, and rolls back with it", function*(db) {
  yield* db.run(create)
  const batcher = yield* Batcher.make({ linger: Infinity })
  const upsert = looseTable("t", ["n"], { returning: ["n"], onConflict: { target: ["n"], update: ["n"] } })
  const writeAll = Effect.gen(function*() {
    expect(yield* batcher.insert(table, { n: 1 })).toBe(1)
    expect(yield* batcher.insertMany(upsert, [{ n: 2 }, { n: "02" }])).toEqual([{ n: 2 }, { n: 2 }])
    expect(yield* (yield* batcher.submit(table, [{ n: 3 }])).await).toBe(1)
    expect(yield* batcher.execute("INSERT INTO t VALUES ($1)", [[4], [5]])).toBe(2)
    yield* Stream.run(Stream.make({ n: 6 }), batcher.sink(table))
    expect(yield* db.select(stored)).toEqual([1, 2, 3, 4, 5, 6])
  })
  expect(yield* Effect.flip(db.sql.withTransaction(Effect.andThen(writeAll, Effect.fail("undo"))))).toBe("undo")
  expect(yield* db.select(stored)).toEqual([])
  yield* db.sql.withTransaction(writeAll)
  expect(yield* db.admin.select(stored)).toEqual([1, 2, 3, 4, 5, 6])
}, poolOfOne)

dbTest("a sink in a transaction goes on past a bad row", function*(db) {
  yield* db.run(create)
  const batcher = yield* Batcher.make()
  const rows = Stream.fromIterable([1, -1, {}, 2].map((n) => ({ n })))
  expect(yield* db.sql.withTransaction(Stream.run(rows, batcher.sink(table, { onRejected: () => Effect.void }))))
    .toEqual({ written: 2, skipped: 0, rejected: 2 })
  expect(yield* db.select(stored)).toEqual([1, 2])
}, poolOfOne)

dbTest("a sink's rollback past a bad row does not undo a call beside it", function*(db) {
  yield* db.run(create)
  const batcher = yield* Batcher.make()
  const rows = Stream.fromIterable(range(8).map((i) => ({ n: -1 - i })))
  yield* db.sql.withTransaction(Effect.all([
    Stream.run(rows, batcher.sink(table, { onRejected: () => Effect.void })),
    Effect.forEach(range(20), (n) => batcher.insert(table, { n }))
  ], { concurrency: 2 }))
  expect(yield* db.select(stored)).toEqual(range(20))
})

dbTest("a flush never inherits the transaction in which the batcher was made", function*(db) {
  yield* db.run(create)
  const batcher = yield* db.sql.withTransaction(Batcher.make({ tables: [table] }))
  expect(yield* batcher.insert(table, { n: 1 })).toBe(1)
  expect(yield* db.admin.select(stored)).toEqual([1])
}, poolOfOne)

dbTest("a fiber that outlives its transaction writes nothing", function*(db) {
  yield* db.run(create)
  const [batcher, ended] = [yield* Batcher.make(), yield* Deferred.make()]
  const late = yield* db.sql.withTransaction(
    start(Effect.andThen(Deferred.await(ended), batcher.insert(table, { n: 1 })))
  )
  yield* Deferred.succeed(ended, undefined)
  expect((yield* Effect.flip(Fiber.join(late)))._tag).toBe("SqlError")
  expect(yield* db.select(stored)).toEqual([])
})

dbTest("a sink's checkpoint commits with its rows, and its failure is not a row's", function*(db) {
  yield* db.run(create, "CREATE TABLE marks (n int CHECK (n < 25), tx text)")
  const batcher = yield* Batcher.make({ maxRows: 10 })
  const sink = batcher.sink(table, {
    checkpoint: { statement: "INSERT INTO marks (n) VALUES ($1)", values: ({ n }) => [n] },
    onRejected: () => Effect.die("no row is at fault")
  })
  expect(yield* outcome(Stream.run(Stream.fromIterable(range(40).map((n) => ({ n }))), sink))).toBe("23514")
  expect(yield* db.select("SELECT m.n, count(*)::int FROM marks m JOIN t ON t.xmin = m.xmin GROUP BY 1 ORDER BY 1"))
    .toEqual([[9, 10], [19, 10]])
  expect(yield* db.select("SELECT count(*)::int FROM t")).toEqual([20])
})

dbTest("execute succeeds in a transaction whatever its statement returns", function*(db) {
  yield* db.run("CREATE TABLE t (grid int[], spot point DEFAULT '(1,2)')")
  const batcher = yield* Batcher.make()
  const insert = (...rows) => batcher.execute("INSERT INTO t (grid) VALUES ($1) RETURNING *", rows)
  const row = [[[1, 2], [3, 4]]]
  expect(yield* db.sql.withTransaction(Effect.all([insert(row), insert(row, row)]))).toEqual([1, 2])
  expect(yield* db.select("SELECT count(*)::int FROM t")).toEqual([3])
})

const refusingDates = PgTypes.makeRegistry()
const refuse = () => Result.fail(new PgTypes.CodecError({ message: "no" }))
refusingDates.register(PgTypes.OID.date, { encode: refuse, decode: refuse })

dbTest("a result that the client cannot decode in a transaction says that the row is written", function*(db) {
  yield* db.run("CREATE TABLE t (n int, day date DEFAULT '2025-03-09')")
  const insert = (yield* Batcher.make()).insert(looseTable("t", ["n"], { returning: ["day"] }), { n: 1 })
  expect(yield* db.sql.withTransaction(Effect.flip(insert))).toMatchObject({ written: "yes" })
  expect(yield* db.select(stored)).toEqual([1])
}, { types: refusingDates })

dbTest("get or create with a result that cannot be decoded commits whole, or not at all", function*(db) {
  yield* db.run("CREATE TABLE t (n int PRIMARY KEY, day date DEFAULT '2025-03-09')")
  const batcher = yield* Batcher.make()
  const dated = looseTable("t", ["n"], { onConflict: { target: ["n"], select: true }, returning: ["day"] })
  const inTransaction = (...ns) =>
    batcher.insertMany(dated, ns.map((n) => ({ n }))).pipe(
      Batcher.withSettings({ "app.tenant": "a" }),
      Effect.flip,
      Effect.map(writtenOf),
      db.sql.withTransaction,
      outcome
    )
  expect([yield* inTransaction(1), yield* inTransaction(2, 3)]).toEqual(["yes", "22P02"])
  expect(yield* db.select(stored)).toEqual([1])
}, { types: refusingDates })

dbTest("exactlyOnce can start inside a transaction that holds the only connection, and rolls back", function*(db) {
  yield* db.run(create)
  let batcher
  const make = Effect.map(Batcher.make({ exactlyOnce: true }), (made) => batcher = made)
  yield* Effect.flip(db.sql.withTransaction(Effect.andThen(make, Effect.fail("undo"))))
  expect(yield* batcher.insert(table, { n: 1 })).toBe(1)
  expect(yield* db.select("SELECT committed::int FROM batcher_ledger")).toEqual([1])
}, poolOfOne)

dbTest("a migration does not abort a transaction that waits for it, or whose snapshot is older", function*(db) {
  yield* db.run("CREATE TABLE t (n int, note text)")
  const write = (yield* Batcher.make()).insertMany(looseTable("t", ["n", "note"]), [{ n: 1 }, { n: 2, note: "x" }])
  expect(yield* duringMigration(db, ["ALTER TABLE t ADD a int"], db.sql.withTransaction(write))).toBe(2)
  yield* db.sql.withTransaction(Effect.gen(function*() {
    yield* db.run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "SELECT")
    yield* db.admin.run("ALTER TABLE t ALTER n TYPE bigint")
    expect(yield* write).toBe(2)
  }))
})

dbTest("a column may change in the transaction that made it", function*(db) {
  const batcher = yield* Batcher.make()
  yield* db.sql.withTransaction(Effect.gen(function*() {
    yield* db.run("CREATE TABLE t (n text)")
    yield* batcher.insert(table, { n: "1" })
    yield* db.run("ALTER TABLE t ALTER n TYPE jsonb USING n::jsonb")
    expect(yield* batcher.insert(table, { n: { a: 1 } })).toBe(1)
  }))
})

dbTest("a call in a transaction may have more values than one statement can", function*(db) {
  yield* db.run("CREATE TABLE t (id serial, a int, b int DEFAULT 7)")
  const [batcher, wide] = [yield* Batcher.make(), looseTable("t", ["a", "b"], { returning: ["id", "a"] })]
  const rows = range(40_000).map((a) => a % 9 === 0 ? { a } : { a, b: 1 })
  expect(yield* db.sql.withTransaction(batcher.insertMany(wide, rows))).toEqual(rows.map(({ a }) => ({ id: a + 1, a })))
  expect(yield* db.sql.withTransaction(batcher.insertMany(looseTable("t", ["a"]), [{}, {}]))).toBe(2)
})

/** Each row takes a value of `s`, and then waits until the gate is free. */
const gated = [
  "CREATE SEQUENCE s",
  "CREATE TABLE t (n int PRIMARY KEY)",
  "CREATE TABLE gate ()",
  "CREATE TABLE mark (v text)",
  ...trigger("BEFORE INSERT", "t", "PERFORM nextval('s'); LOCK gate IN ROW SHARE MODE")
]
const returning = "INSERT INTO t VALUES ($1) RETURNING n"
const found = looseTable("t", ["n"], { onConflict: { target: ["n"], select: true }, returning: ["n"] })
const load = (batcher, value, options) =>
  Stream.run(
    Stream.make({ n: 1 }),
    batcher.sink(table, {
      checkpoint: { statement: "INSERT INTO mark VALUES ($1)", values: () => [value] },
      ...options
    })
  )

for (const [name, call] of Object.entries({
  "an execute": (b) => b.execute(returning, [[1], [2]]),
  "get or create": (b) => b.insertMany(found, [{ n: 1 }, { n: 2 }]),
  "a sink": (b) => load(b, "a"),
  "an atomic call": (b) => b.atomic(Write.flatMap(Write.insert(table, { n: 1 }), () => Write.insert(table, { n: 2 })))
})) {
  dbTest(`a transaction that does not wait for ${name} cannot commit a part of it`, function*(db) {
    yield* db.run(...gated)
    const [batcher, lock] = [yield* Batcher.make(), yield* holding(db, "LOCK gate")]
    const [fibers, isEnding] = [[], Latch.makeUnsafe()]
    const transaction = yield* start(db.sql.withTransaction(Effect.gen(function*() {
      fibers.push(yield* Effect.forkDetach(Effect.flip(call(batcher))))
      yield* Effect.andThen(until(db.admin, "SELECT is_called FROM s"), isEnding.open)
    })))
    yield* Effect.all([isEnding.await, settle, lock.release])
    const failure = errorOf(yield* Fiber.await(transaction))
    expect(serverErrorOf(failure).message).toContain("a call was cut short")
    expect([writtenOf(yield* Fiber.join(fibers[0])), yield* db.select(stored)]).toEqual(["no", []])
  })
}

const upserts = looseTable("t", ["n"], { onConflict: { target: ["n"], update: ["n"] } })
const pair = [{ n: 1 }, { n: 2 }]
const checkpoint = { statement: "INSERT INTO t VALUES (3)", values: () => [] }

for (const [name, [call, whole]] of Object.entries({
  "a sink with a checkpoint": [(b) => Stream.run(Stream.fromIterable(pair), b.sink(upserts, { checkpoint })), [
    1,
    2,
    3
  ]],
  "a sink with onRejected": [(b) => Stream.run(Stream.fromIterable(pair), b.sink(table, { onRejected: Effect.die })), [
    1,
    2
  ]],
  "an atomic call": [(b) => b.atomic(Write.all(pair.map((row) => Write.insert(table, row)))), [1, 2]],
  "an execute with settings": [(b) => Batcher.withSettings(b.execute(returning, [[1], [2]]), { "app.tenant": "a" }), [
    1,
    2
  ]]
})) {
  dbTest(`${name} is told the truth, between whichever of its requests the transaction commits`, function*(db) {
    yield* db.run(create)
    const batcher = yield* Batcher.make()
    for (const [statements, pause] of range(12).flatMap((n) => [[n, Effect.void], [n, settle]])) {
      let fiber
      const ending = yield* Effect.exit(db.sql.withTransaction(Effect.gen(function*() {
        fiber = yield* start(Effect.isSuccess(call(batcher)))
        yield* Effect.andThen(db.run(...range(statements).map(() => "SELECT")), pause)
      })))
      const isWritten = (yield* Fiber.join(fiber)) && ending._tag === "Success"
      expect(yield* db.select("WITH gone AS (DELETE FROM t RETURNING n) SELECT n FROM gone ORDER BY n")).toEqual(
        isWritten ? whole : []
      )
    }
  })
}

dbTest("calls at two depths of a transaction keep their own settings, and leave none", function*(db) {
  yield* db.run("CREATE TABLE t (n int, tenant text DEFAULT nullif(current_setting('app.tenant', true), ''))")
  const batcher = yield* Batcher.make()
  const insert = (n) => batcher.execute(returning, [[n], [n], [n]])
  const asTenant = (n) => Batcher.withSettings(insert(n), { "app.tenant": `tenant ${n}` })
  yield* db.sql.withTransaction(
    Effect.andThen(Effect.all([asTenant(1), db.sql.withTransaction(asTenant(2))], { concurrency: 2 }), insert(3))
  )
  expect(yield* db.select("SELECT DISTINCT * FROM t ORDER BY 1")).toEqual([[1, "tenant 1"], [2, "tenant 2"], [3, null]])
})

dbTest("a checkpoint that cannot be encoded is a ValidationError, and no row is written or rejected", function*(db) {
  yield* db.run(...gated)
  const batcher = yield* Batcher.make()
  const onRejected = () => Effect.die("rejected")
  const loads = Effect.forEach([{}, { onRejected }], (options) => outcome(load(batcher, { rate: NaN }, options)))
  expect([...yield* loads, ...yield* db.sql.withTransaction(loads)]).toEqual(range(4).map(() => "ValidationError"))
  expect(yield* db.select(stored)).toEqual([])
})
