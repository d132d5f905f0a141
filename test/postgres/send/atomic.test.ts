/** Atomic calls share stages, and end as they would have, run whole and one after another. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Batcher, Write, writtenOf } from "effect-pg-batcher"
import { errorOf, exitsOf, outcome, range, start, status, together } from "../../support/calls.ts"
import { dbTest, deferredTrigger, holding, looseTable, writersOf } from "../../support/database.ts"

const create = [
  "CREATE TABLE products (id int PRIMARY KEY, stock int DEFAULT 100)",
  "INSERT INTO products SELECT generate_series(1, 3)",
  "CREATE TABLE orders (id serial PRIMARY KEY, ref int UNIQUE)",
  "CREATE TABLE lines (order_id int REFERENCES orders, product int REFERENCES products, n int CHECK (n > 0))",
  "CREATE TABLE outbox (order_id int)"
]
const orders = looseTable("orders", ["id", "ref"], { returning: ["id"] })
const lines = looseTable("lines", ["order_id", "product", "n"])
const outbox = looseTable("outbox", ["order_id"])

const place = (ref, line = {}, last = () => ref) =>
  Write.insert(orders, { ref }).pipe(
    Write.flatMap(({ id }) =>
      Write.all([
        Write.insertMany(lines, [{ order_id: id, product: 1, n: 1 }, { order_id: id, product: 1, n: 1, ...line }]),
        Write.insert(outbox, { order_id: id })
      ])
    ),
    Write.map(last)
  )

/** The refs of the stored orders. It fails if any is stored in part. */
const stored = Effect.fnUntraced(function*(db) {
  const rows = yield* db.select(`SELECT ref, (SELECT count(*)::int FROM lines WHERE order_id = id),
    (SELECT count(*)::int FROM outbox WHERE order_id = id) FROM orders ORDER BY ref`)
  expect(rows).toEqual(rows.map(([ref]) => [ref, 2, 1]))
  expect(yield* db.select("SELECT count(*)::int FROM outbox")).toEqual([rows.length])
  return rows.map(([ref]) => ref)
})

const Stock = Schema.Struct({ stock: Schema.Int })
const takeOne = Write.query("SELECT stock FROM products WHERE id = $1", [1], Stock).pipe(
  Write.flatMap(([{ stock }]) =>
    Write.map(Write.execute("UPDATE products SET stock = $1 WHERE id = 1", [[stock - 1]]), () => stock)
  )
)

for (const exactlyOnce of [false, true]) {
  dbTest(`many orders take a statement for each table; exactlyOnce ${exactlyOnce}`, function*(db) {
    yield* db.run(...create)
    const batcher = yield* Batcher.make({ exactlyOnce })
    expect(yield* together(range(1000).map((ref) => batcher.atomic(place(ref))))).toEqual(range(1000))
    expect(yield* stored(db)).toEqual(range(1000))
    expect(yield* db.select("SELECT max(id) FROM orders")).toEqual([1000])
    for (const table of ["orders", "lines", "outbox"]) {
      expect(yield* writersOf(db, table)).toEqual({ transactions: 1, statements: 1 })
    }
    expect(yield* batcher.stats).toMatchObject({ written: 4000, transactions: 1 })
  })
}

const fail = () => {
  throw "thrown"
}
const flaws = [
  [(ref) => place(ref, { n: 0 }), "23514"],
  [(ref) => place(ref, { product: 9 }), "23503"],
  [(ref) => place(ref, { n: Symbol() }), "ValidationError"],
  [(ref) => place(ref, { n: [1] }), "ValidationError"],
  [(ref) => place(ref, { n: "x" }), "22P02"],
  [(ref) => place(ref, {}, fail), "defect: thrown"],
  [(ref) => Write.flatMap(place(ref), fail), "defect: thrown"],
  [(ref) => Write.flatMap(place(ref), async () => place(ref)), "ValidationError"],
  [(ref) => Write.flatMap(place(ref), () => Write.insert(looseTable("missing", ["n"]), {})), "ValidationError"],
  [(ref) => Write.flatMap(place(ref), () => Write.query("SELECT 'x' AS stock", [], Stock)), "ResultUnavailable"],
  [() => place(0), "23505"]
]

for (const [mode, options, client] of [
  ["the defaults", {}, {}],
  ["one lane", { concurrency: 1 }, {}],
  ["a pool of one", { exactlyOnce: true }, { maxConnections: 1 }]
]) {
  dbTest(`a fault at any stage undoes that call alone, on ${mode}`, function*(db) {
    yield* db.run(...create)
    const batcher = yield* Batcher.make(options)
    yield* batcher.atomic(place(0))
    const writes = flaws.flatMap(([flawed], i) => [flawed(100 + i), place(1 + i)])
    expect(yield* together(writes.map(batcher.atomic))).toEqual(flaws.flatMap(([, error], i) => [error, 1 + i]))
    expect(yield* stored(db)).toEqual(range(flaws.length + 1))
  }, client)
}

dbTest("inside a transaction, a fault undoes that call, and the transaction goes on", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  yield* db.sql.withTransaction(Effect.gen(function*() {
    yield* batcher.atomic(place(0))
    for (const [flawed, error] of flaws) expect(yield* outcome(batcher.atomic(flawed(100)))).toBe(error)
    yield* batcher.atomic(place(1))
  }))
  yield* Effect.ignore(db.sql.withTransaction(Effect.andThen(batcher.atomic(place(2)), Effect.fail("undo"))))
  expect(yield* stored(db)).toEqual([0, 1])
})

dbTest("of two bad writes in a stage, the first gives the error", function*(db) {
  yield* db.run("CREATE TABLE a (n int CHECK (n > 0))", "CREATE TABLE b (n int NOT NULL)")
  const batcher = yield* Batcher.make()
  const [a, b] = [looseTable("a", ["n"]), looseTable("b", ["n"])]
  const [good, badA, badB] = [Write.insert(a, { n: 1 }), Write.insert(a, { n: 0 }), Write.insert(b, {})]
  const stages = [[badA, badB], [badB, badA], [good, badB, badA], [badA, Write.insert(a, { n: "x" })]]
  expect(yield* together(stages.map((stage) => batcher.atomic(Write.all(stage))))).toEqual([
    "23514",
    "23502",
    "23502",
    "23514"
  ])
})

dbTest("a read and then a write run whole, one call after another", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  expect(yield* together(range(250).map(() => batcher.atomic(takeOne)))).toEqual(range(250).map((i) => 100 - i))
  const later = range(150).map((ref) => batcher.atomic(Write.flatMap(place(ref), () => takeOne)))
  expect(yield* together(later)).toEqual(range(150).map((i) => -150 - i))
})

dbTest("plain orders share statements, and run whole and in order if they turn out to read and write", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  yield* batcher.atomic(place(0))
  yield* together(range(200).map((i) => batcher.atomic(place(1 + i))))
  // The first call, and then one flush in each lane.
  expect(yield* writersOf(db, "orders")).toEqual({ transactions: 3, statements: 3 })
  const later = range(200).map((i) => batcher.atomic(Write.flatMap(place(201 + i), () => takeOne)))
  expect(yield* together([...later, batcher.atomic(takeOne)])).toEqual(range(201).map((i) => 100 - i))
  expect(yield* stored(db)).toEqual(range(401))
})

dbTest("a call cannot refer to the parent that a later call makes", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make({ concurrency: 1 })
  const refer = (id, to) =>
    batcher.atomic(Write.flatMap(Write.insert(orders, { id }), () => Write.insert(lines, { order_id: to })))
  expect(yield* together([refer(1, 2), refer(2, 1), refer(3, 3), refer(4, 3)])).toEqual(["23503", "23503", 1, 1])
})

dbTest("writes in one stage share statements when their own keys link them", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const write = (id) => Write.all([Write.insert(orders, { id }), Write.insert(lines, { order_id: id })])
  expect(yield* together(range(20).map((id) => batcher.atomic(write(id))))).toEqual(range(20).map((id) => [{ id }, 1]))
  expect(yield* writersOf(db, "lines")).toEqual({ transactions: 1, statements: 1 })
})

dbTest("upserts of one key in several stages take effect call by call", function*(db) {
  yield* db.run("CREATE TABLE t (k int PRIMARY KEY, v text)")
  const t = looseTable("t", ["k", "v"], { onConflict: { target: ["k"], update: { v: "t.v || excluded.v" } } })
  const batcher = yield* Batcher.make()
  const twice = (v) => Write.flatMap(Write.insert(t, { k: 1, v }), () => Write.insert(t, { k: 1, v: v.toUpperCase() }))
  yield* together([batcher.atomic(twice("a")), batcher.insert(t, { k: 1, v: "-" }), batcher.atomic(twice("b"))])
  expect(yield* db.select("SELECT v FROM t")).toEqual(["aA-bB"])
})

dbTest("a deferred check covers the whole call, and no neighbour", function*(db) {
  yield* db.run(
    "CREATE TABLE t (n int)",
    ...deferredTrigger("t", "IF (SELECT sum(n) FROM t) <> 0 THEN RAISE 'unbalanced'; END IF")
  )
  const t = looseTable("t", ["n"])
  const batcher = yield* Batcher.make()
  const entry = (a, b) => batcher.atomic(Write.flatMap(Write.insert(t, { n: a }), () => Write.insert(t, { n: b })))
  expect(yield* together([entry(1, -1), entry(2, 3), entry(-2, -3), entry(4, -4)])).toEqual([1, "P0001", "P0001", 1])
})

dbTest("a setting that one of its statements makes holds for its later writes only", function*(db) {
  yield* db.run("CREATE TABLE t (n int, who text DEFAULT nullif(current_setting('app.who', true), ''))")
  const t = looseTable("t", ["n"])
  const batcher = yield* Batcher.make()
  const sets = Write.all([
    Write.execute("SELECT set_config('app.who', $1, true)", [["ann"]]),
    Write.insert(t, { n: 1 })
  ])
  yield* together([batcher.atomic(sets), batcher.atomic(Write.insert(t, { n: 2 }))])
  expect(yield* db.select("SELECT who FROM t ORDER BY n")).toEqual(["ann", null])
})

dbTest("other calls finish while a later stage waits for a lock", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const { release } = yield* holding(db, "SELECT FROM products WHERE id = 2 FOR UPDATE")
  const blocked = yield* Effect.forEach(range(15), (ref) => start(batcher.atomic(place(ref, { product: 2 }))))
  for (const from of [15, 35]) {
    const refs = range(20).map((i) => from + i)
    expect(yield* together(refs.map((ref) => batcher.atomic(place(ref))))).toEqual(refs)
  }
  expect(blocked.map(status)).toEqual(range(15).map(() => "pending"))
  yield* release
  expect(yield* Fiber.joinAll(blocked)).toEqual(range(15))
  expect(yield* stored(db)).toEqual(range(55))
})

dbTest("calls that were blocked still read and write one after another", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const { release } = yield* holding(db, "SELECT FROM products WHERE id = 2 FOR UPDATE")
  const write = (ref) => Write.flatMap(place(ref, { product: 2 }), () => takeOne)
  const blocked = yield* Effect.forEach(range(12), (ref) => start(batcher.atomic(write(ref))))
  yield* batcher.atomic(place(99))
  yield* release
  expect((yield* Fiber.joinAll(blocked)).toSorted((a, b) => b - a)).toEqual(range(12).map((i) => 100 - i))
})

dbTest("later stages count toward the limits on size", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make({ maxRows: 20, capacityBytes: 5000 })
  const huge = Write.flatMap(place(99), () => Write.insertMany(outbox, range(1000).map((id) => ({ order_id: id }))))
  const exits = yield* exitsOf([huge, ...range(19).map((ref) => place(ref))].map(batcher.atomic))
  expect(errorOf(exits[0]).message).toMatch(/more than capacityBytes \(5000\)/)
  expect(yield* stored(db)).toEqual(range(19))
  const [most] = yield* db.select("SELECT count(*)::int FROM orders GROUP BY xmin::text ORDER BY 1 DESC")
  expect(most).toBeLessThanOrEqual(5)
})

dbTest("a chain that never ends is refused, and writes nothing", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const forever = (write) => Write.flatMap(write, () => forever(write))
  const exits = yield* exitsOf(
    [forever(Write.insert(outbox, {})), forever(Write.succeed(0)), place(1)].map(batcher.atomic)
  )
  for (const exit of exits.slice(0, 2)) expect(errorOf(exit).message).toMatch(/more than 1000 deep/)
  expect(yield* stored(db)).toEqual([1])
})

dbTest("query gives each call its own rows, under the client's names", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const raise = (from, schema = Schema.Struct({ newStock: Schema.Int })) =>
    batcher.query("UPDATE products SET stock = stock + id WHERE id >= $1 RETURNING stock AS new_stock", [from], schema)
  const exits = yield* exitsOf([raise(2), raise(3, Stock), raise(3), raise(4), raise("x")])
  expect([exits[0].value, exits[2].value, exits[3].value]).toEqual([
    [{ newStock: 102 }, { newStock: 103 }],
    [{ newStock: 109 }],
    []
  ])
  expect([writtenOf(errorOf(exits[1])), errorOf(exits[1]).message]).toEqual([
    "yes",
    expect.stringContaining(`field "stock"`)
  ])
  expect(errorOf(exits[4]).reason.cause.code).toBe("22P02")
}, { transformResultNames: (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase()) })

dbTest("an atomic call that falls back to plain statements is told why its commit was refused", function*(db) {
  yield* db.run(
    "CREATE TABLE t (k int PRIMARY KEY, n int DEFAULT 1, org text DEFAULT current_setting('app.org', true))",
    "CREATE UNIQUE INDEX parity ON t (k, (n % 2))",
    ...deferredTrigger("t", "RAISE 'no'")
  )
  const upserts = (update) => looseTable("t", ["k", "n"], { onConflict: { index: "parity", update } })
  const write = Write.flatMap(Write.insert(upserts(["n"]), { k: 1 }), () => Write.insert(upserts(["k"]), { k: 2 }))
  const call = (yield* Batcher.make()).atomic(write)
  expect(yield* outcome(Batcher.withSettings(call, { quote_all_identifiers: "on" }))).toBe("P0001")
})
