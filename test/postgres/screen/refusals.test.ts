/** What bad rows cost, counted in statements and transactions. */
import { expect } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { asRole, countStatements, dbTest, looseTable, trigger, writersOf } from "../../support/database.ts"

const create = [
  "CREATE TABLE p (id int PRIMARY KEY)",
  "INSERT INTO p VALUES (1)",
  `CREATE TABLE t (id serial, k int PRIMARY KEY, email text, p int REFERENCES p, n numeric(3,1) NOT NULL CHECK (n >= 0),
     s varchar(3), day date)`,
  "CREATE UNIQUE INDEX ON t (lower(email)) WHERE k >= -1",
  "INSERT INTO t (k, email, n) VALUES (-1, 'taken', 0)"
]
const keys = ["k", "email", "p", "n", "s", "day"]
const table = looseTable("t", keys)
const isBad = (k) => k % 10 === 3
const rowsWith = (flaw, first = 0) =>
  range(200).map((i) => ({ k: first + i, email: `e${first + i}`, p: 1, n: 1, s: "a", ...isBad(i) && flaw(first + i) }))
const outcomes = (code) => range(200).map((k) => isBad(k) ? code : 1)
const fresh = "(SELECT xmin, cmin FROM t WHERE k >= 0) t"

const kinds = {
  "a stored key": ["23505", () => ({ k: -1 })],
  "a key that is earlier in the flush": ["23505", (k) => ({ k: k - 1 })],
  "a key in a partial index on an expression": ["23505", () => ({ email: "TAKEN" })],
  "a missing parent": ["23503", () => ({ p: 2 })],
  "a broken check": ["23514", () => ({ n: -1 })],
  "a null": ["23502", () => ({ n: null })],
  "an omitted value": ["23502", () => ({ n: undefined })],
  "an overflow": ["22003", () => ({ n: 100 })],
  "a long text": ["22001", () => ({ s: "abcd" })],
  "a word for a number": ["22P02", () => ({ p: "x" })],
  "a day that does not exist": ["22008", () => ({ day: "2025-02-30" })]
}

for (const [name, [code, flaw]] of Object.entries(kinds)) {
  dbTest(`${name}: the good rows commit together, and the next flush wastes no attempt`, function*(db) {
    yield* db.run(...create)
    const statements = yield* countStatements(db, "t")
    const batcher = yield* Batcher.make({ linger: 1 })
    const write = (first) => together(rowsWith(flaw, first).map((row) => batcher.insert(table, row)))
    expect(yield* write(0)).toEqual(outcomes(code))
    const first = yield* statements
    expect(yield* write(1000)).toEqual(outcomes(code))
    // A value that does not fit may fail its statement before the trigger counts it.
    expect([first <= 22, (yield* statements) - first <= 21]).toEqual([true, true])
    expect(yield* writersOf(db, fresh)).toEqual({ transactions: 2, statements: 2 })
    expect(yield* batcher.stats).toMatchObject({ splits: 0 })
  })
}

for (const [name, options, client] of [
  ["exactlyOnce", { exactlyOnce: true }, {}],
  ["a pool of one", {}, { maxConnections: 1 }]
]) {
  dbTest(`several kinds of bad row at once, under ${name}`, function*(db) {
    yield* db.run(...create)
    const some = ["a stored key", "a missing parent", "an overflow"].map((kind) => kinds[kind])
    const batcher = yield* Batcher.make({ linger: 1, ...options })
    expect(yield* together(rowsWith((k) => some[k % 3][1](k)).map((row) => batcher.insert(table, row))))
      .toEqual(range(200).map((k) => isBad(k) ? some[k % 3][0] : 1))
    expect(yield* writersOf(db, fresh)).toEqual({ transactions: 1, statements: 1 })
  }, client)
}

const storedInOrder = (db) => db.select("SELECT k FROM t WHERE k >= 0 ORDER BY id")
const good = range(200).filter((k) => !isBad(k))

dbTest("submits keep their order, and take one attempt between two bad rows", function*(db) {
  yield* db.run(...create)
  const statements = yield* countStatements(db, "t")
  const batcher = yield* Batcher.make()
  const submit = (row) => Effect.flatMap(batcher.submit(table, [row]), (receipt) => receipt.await)
  expect(yield* together(rowsWith(() => ({ k: -1 })).map(submit))).toEqual(outcomes("23505"))
  expect([yield* storedInOrder(db), yield* statements]).toEqual([good, 1 + 20 + 21])
})

dbTest("a sink keeps its order, and takes one attempt between two bad rows", function*(db) {
  yield* db.run(...create)
  const statements = yield* countStatements(db, "t")
  const rejected = []
  const sink = (yield* Batcher.make()).sink(table, {
    onRejected: ({ email }) => Effect.sync(() => rejected.push(email))
  })
  yield* Stream.run(Stream.fromIterable(rowsWith(() => ({ p: 2 }))), sink)
  expect(rejected).toEqual(range(200).filter(isBad).map((k) => `e${k}`))
  expect([yield* storedInOrder(db), yield* statements]).toEqual([good, 1 + 20 + 21])
})

dbTest("upserts on other keys commit together, and those on a bad row's key stay in order", function*(db) {
  yield* db.run(...create, "DROP INDEX t_lower_idx")
  const batcher = yield* Batcher.make()
  const upsert = looseTable("t", ["k", "n"], {
    returning: ["n"],
    onConflict: { target: ["k"], update: { n: "t.n + excluded.n" } }
  })
  const write = (rows) => together(rows.map(([k, n]) => Effect.map(batcher.insert(upsert, { k, n }), (row) => +row.n)))
  expect(yield* write(range(200).map((k) => [k, isBad(k) ? -1 : 1]))).toEqual(outcomes("23514"))
  expect(yield* writersOf(db, fresh)).toEqual({ transactions: 1, statements: 1 })
  expect(yield* write([[1, 1], [1, -9], [2, 1], [1, 1], [2, 100], [2, 1]])).toEqual([2, "23514", 2, 3, "22003", 3])
})

dbTest("a suspect that is not at fault is written", function*(db) {
  yield* db.run("CREATE TABLE t (k int PRIMARY KEY, up int REFERENCES t)")
  const [batcher, tree] = [yield* Batcher.make(), looseTable("t", ["k", "up"])]
  const rows = [{ k: 1 }, { k: 2, up: 1 }, { k: 3, up: 9 }, { k: 4 }]
  expect(yield* together(rows.map((row) => batcher.insert(tree, row)))).toEqual([1, 1, "23503", 1])
})

dbTest("a role that may not read the table still gets each row's own outcome", function*(db) {
  yield* db.run(...create)
  const batcher = yield* (yield* asRole(db, "INSERT ON t", "USAGE ON t_id_seq"))(Batcher.make())
  expect(yield* together(rowsWith(() => ({ k: -1 })).map((row) => batcher.insert(table, row)))).toEqual(
    outcomes("23505")
  )
})

dbTest("where a trigger refuses rows, batches shrink to single statements, and grow back", function*(db) {
  yield* db.run("CREATE TABLE t (k int)", ...trigger("BEFORE INSERT", "t", "IF NEW.k < 0 THEN RAISE 'no'; END IF"))
  const statements = yield* countStatements(db, "t")
  const [batcher, plain] = [yield* Batcher.make(), looseTable("t", ["k"])]
  const cost = Effect.fnUntraced(function*(keyOf) {
    const before = yield* statements
    yield* together(range(100).map((i) => batcher.insert(plain, { k: keyOf(i) })))
    return (yield* statements) - before
  })
  const half = (i) => i % 2 - 1
  expect(yield* Effect.andThen(cost(half), cost(half))).toBe(100)
  expect((yield* Effect.replicateEffect(cost(() => 1), 15)).at(-1)).toBe(1)
})
