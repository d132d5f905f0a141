import { expect } from "@effect/vitest"
import { Effect, Schedule } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { dbTest, looseTable, trigger, withClient } from "../../support/database.ts"

const upsertAll = (keys, options, rows) =>
  Effect.flatMap(Batcher.make(), (batcher) => {
    const table = looseTable("t", keys, options)
    return together(rows.map((row) => batcher.insert(table, row)))
  })

for (const [type, keys] of [["text", ["a", "a", "a"]], ["numeric(5,1)", ["1", "1.0", "1.04"]]]) {
  dbTest(`calls on one ${type} key all take effect, in order, each with its own result`, function*(db) {
    yield* db.run(`CREATE TABLE t (k ${type} PRIMARY KEY, v int)`)
    const options = { returning: ["v"], onConflict: { target: ["k"], update: ["v"] } }
    expect(yield* upsertAll(["k", "v"], options, keys.map((k, v) => ({ k, v })))).toEqual([
      { v: 0 },
      { v: 1 },
      { v: 2 }
    ])
    expect(yield* db.select("SELECT v FROM t")).toEqual([2])
  })
}

dbTest("under ignore, the first of two keys that only the server finds equal wins", function*(db) {
  yield* db.run("CREATE TABLE t (k numeric(5,1) PRIMARY KEY)")
  expect(yield* upsertAll(["k"], { onConflict: { ignore: true } }, [{ k: "1.04" }, { k: "1" }])).toEqual([1, 0])
})

dbTest("500 calls on a counter make 500", function*(db) {
  yield* db.run("CREATE TABLE t (page text PRIMARY KEY, hits int)")
  const options = { returning: ["hits"], onConflict: { target: ["page"], update: { hits: "t.hits + excluded.hits" } } }
  expect(yield* upsertAll(["page", "hits"], options, range(500).map(() => ({ page: "/", hits: 1 }))))
    .toEqual(range(500).map((i) => ({ hits: i + 1 })))
})

dbTest("an upsert leaves an omitted column alone", function*(db) {
  yield* db.run(
    "CREATE TABLE t (k int PRIMARY KEY, a text, b text DEFAULT 'default')",
    "INSERT INTO t VALUES (1, 'x', 'keep'), (3, 'x', 'keep'), (4, 'x', 'lose')"
  )
  const rows = [{ k: 1, a: "y" }, { k: 2, a: "z", b: "w" }, { k: 3 }, { k: 4, b: null }, { k: 5 }]
  expect(yield* upsertAll(["k", "a", "b"], { onConflict: { target: ["k"], update: ["a", "b"] } }, rows))
    .toEqual([1, 1, 1, 1, 1])
  expect(yield* db.select("SELECT a, b FROM t ORDER BY k"))
    .toEqual([["y", "keep"], ["z", "w"], ["x", "keep"], ["x", null], [null, "default"]])
})

dbTest("an omitted column does not fire an UPDATE OF trigger", function*(db) {
  yield* db.run(
    "CREATE TABLE t (k int PRIMARY KEY, a text, b text, fired bool DEFAULT false)",
    "INSERT INTO t (k) VALUES (1), (2)",
    ...trigger("BEFORE UPDATE OF b", "t", "NEW.fired := true")
  )
  yield* upsertAll(["k", "a", "b"], { onConflict: { target: ["k"], update: ["a", "b"] } }, [
    { k: 1, a: "a" },
    { k: 2, b: "b" }
  ])
  expect(yield* db.select("SELECT fired FROM t ORDER BY k")).toEqual([false, true])
})

dbTest("by constraint name, and on a partial index", function*(db) {
  yield* db.run(
    `CREATE TABLE t (k int CONSTRAINT "by k" UNIQUE, email text, gone bool DEFAULT false, v int)`,
    "CREATE UNIQUE INDEX ON t (email) WHERE NOT gone"
  )
  const keys = ["k", "email", "gone", "v"]
  yield* upsertAll(keys, { onConflict: { constraint: "by k", update: ["v"] } }, [{ k: 1, v: 1 }, { k: 1, v: 2 }])
  yield* upsertAll(keys, { onConflict: { target: ["email"], where: "NOT gone -- live", update: ["v"] } }, [
    { email: "a", v: 3 },
    { email: "a", v: 4, gone: true },
    { email: "a", v: 5 }
  ])
  expect(yield* db.select("SELECT v FROM t ORDER BY v")).toEqual([2, 4, 5])
})

for (
  const [name, extra] of Object.entries({ sorted: [], unsortable: trigger("BEFORE INSERT", "t", "NEW.k := -NEW.k") })
) {
  dbTest(`two batchers with the same ${name} keys in opposite orders never deadlock`, function*(db) {
    // The pause makes the two statements overlap.
    yield* db.run("CREATE TABLE t (k int PRIMARY KEY CHECK (k % 50 <> 0 OR pg_sleep(0.005) IS NOT NULL))", ...extra)
    const table = looseTable("t", ["k"], { onConflict: { ignore: true } })
    const write = Effect.fnUntraced(function*(keys) {
      const batcher = yield* Batcher.make({ retry: Schedule.recurs(0), tables: [table] }).pipe(
        withClient(yield* db.open())
      )
      const counts = yield* together(keys.map((k) => batcher.insert(table, { k })))
      expect(yield* batcher.stats).toMatchObject({ splits: 0, failed: 0 })
      return counts
    })
    const counts = yield* Effect.all([write(range(1000)), write(range(1000).reverse())], { concurrency: 2 })
    expect(counts.flat().reduce((a, b) => a + b)).toBe(1000)
  })
}

dbTest("a row with nothing to update is written, even if the first key to update is generated", function*(db) {
  yield* db.run("CREATE TABLE t (k int PRIMARY KEY, s int GENERATED ALWAYS AS IDENTITY, v int)")
  const options = { onConflict: { target: ["k"], update: ["s", "v"] } }
  expect(yield* upsertAll(["k", "s", "v"], options, [{ k: 1 }])).toEqual([1])
})
