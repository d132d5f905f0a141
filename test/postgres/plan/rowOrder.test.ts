/** Where the order of a statement's rows shows: in the numbers that they get, and in their results. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { dbTest, looseTable, trigger, triggerFunction, writersOf } from "../../support/database.ts"
import { routes } from "../../support/routes.ts"

for (const [name, ddl] of Object.entries({
  "a serial": ["CREATE TABLE t (id serial, k uuid UNIQUE)"],
  "an identity": ["CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY, k uuid UNIQUE)"],
  "a trigger": [
    "CREATE TABLE t (id int, k uuid UNIQUE)",
    "CREATE SEQUENCE s",
    ...trigger("BEFORE INSERT", "t", "NEW.id := nextval('s')")
  ]
})) {
  dbTest(`${name} numbers a call's upserts in their order, alone or not`, function*(db) {
    yield* db.run(...ddl)
    const batcher = yield* Batcher.make()
    const keys = range(12).map((i) => `${99 - i}`.repeat(16))
    const write = (action, from) =>
      batcher.insertMany(
        looseTable("t", ["k"], { onConflict: { target: ["k"], ...action } }),
        keys.slice(from, from + 3).map((k) => ({ k }))
      )
    yield* Effect.all([write({ ignore: true }, 0), write({ update: ["k"] }, 3)])
    yield* together([write({ ignore: true }, 6), write({ ignore: true }, 9)])
    expect(yield* db.select("SELECT replace(k::text, '-', '') FROM t ORDER BY id")).toEqual(keys)
  })
}

dbTest("calls that refer to each other fail as they do alone, and others share a statement", function*(db) {
  yield* db.run("CREATE TABLE t (k int PRIMARY KEY, up int REFERENCES t)")
  const [batcher, tree] = [yield* Batcher.make(), looseTable("t", ["k", "up"])]
  const write = (...rows) => together(rows.map(([k, up]) => batcher.insert(tree, { k, up })))
  expect(yield* write([1, 2], [2, 1])).toEqual(["23503", "23503"])
  expect(yield* write([1, null], [2, 1], [3, 2])).toEqual([1, 1, 1])
  expect(yield* writersOf(db)).toEqual({ transactions: 1, statements: 1 })
})

/** Citus marks a distributed table in this way. */
const takeOver = (table) => [
  triggerFunction("theirs", "NULL"),
  `CREATE TRIGGER theirs AFTER TRUNCATE ON ${table} EXECUTE FUNCTION theirs()`,
  `UPDATE pg_trigger SET tgisinternal = true WHERE tgrelid = '${table}'::regclass`
]

for (const [route, write] of Object.entries(routes)) {
  dbTest(`on a table that an extension has taken over, each result has a statement, ${route}`, function*(db) {
    yield* db.run("CREATE TABLE t (k int)", ...takeOver("t"))
    const rows = range(5).map((k) => ({ k }))
    expect(yield* write(db, looseTable("t", ["k"], { returning: ["k"] }), rows)).toEqual(rows)
    expect(yield* db.select("SELECT count(DISTINCT (xmin::text, cmin::text))::int FROM t")).toEqual([5])
  })
}

dbTest("the next flush notices that a partition is taken over, and rows without results still share", function*(db) {
  yield* db.run("CREATE TABLE t (k int) PARTITION BY LIST (k)", "CREATE TABLE part PARTITION OF t DEFAULT")
  const batcher = yield* Batcher.make()
  const statements = Effect.fnUntraced(function*(table, ...migration) {
    yield* db.run("DELETE FROM t", ...migration)
    yield* together(range(3).map((k) => batcher.insert(table, { k })))
    return (yield* writersOf(db)).statements
  })
  const returning = looseTable("t", ["k"], { returning: ["k"] })
  expect([yield* statements(returning), yield* statements(returning, ...takeOver("part"))]).toEqual([1, 3])
  yield* db.run("DROP TABLE t", "DROP FUNCTION theirs", "CREATE TABLE t (k int)")
  expect(yield* statements(looseTable("t", ["k"]), ...takeOver("t"))).toBe(1)
})

dbTest("on a server with Citus, a flush of several statements is a transaction block", function*(db) {
  yield* db.admin.run("CREATE TABLE t (k int)", "CREATE TABLE u (k int)")
  const [a, b] = ["t", "u"].map((name) => looseTable(name, ["k"]))
  const lastStatement = Effect.fnUntraced(function*(citus) {
    const [[pid]] = yield* db.select(`SELECT pg_backend_pid(), set_config('citus.version', '${citus}', false)`)
    const batcher = yield* Batcher.make()
    yield* together([batcher.insert(a, { k: 1 }), batcher.insert(b, { k: 1 })])
    return (yield* db.admin.select(`SELECT query FROM pg_stat_activity WHERE pid = ${pid}`))[0]
  })
  expect([yield* lastStatement(""), yield* lastStatement("13.2")]).toEqual([expect.stringMatching(/^SELECT/), "COMMIT"])
}, { maxConnections: 1 })
