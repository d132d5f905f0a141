/** A flush costs no more on a wide catalog, and still notices every migration. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { dbTest, looseTable, trigger, triggerFunction, writersOf } from "../../support/database.ts"

const table = looseTable("t", ["k"])
const one = { maxConnections: 1 }

const partitioned = (name, count = 40) => [
  `CREATE TABLE ${name} (k int PRIMARY KEY, n int) PARTITION BY RANGE (k)`,
  ...range(count).map((i) =>
    `CREATE TABLE ${name}_${i} PARTITION OF ${name} FOR VALUES FROM (${i}000) TO (${i + 1}000)`
  )
]

const shapes = {
  "partitions": partitioned("t"),
  "inheriting tables": ["CREATE TABLE t (k int)", ...range(40).map((i) => `CREATE TABLE c${i} () INHERITS (t)`)],
  "foreign keys": [
    "CREATE TABLE t (k int UNIQUE)",
    ...range(40).map((i) => `CREATE TABLE c${i} (k int REFERENCES t (k))`)
  ],
  "partitions that a trigger writes to": [
    "CREATE TABLE t (k int)",
    ...partitioned("log"),
    ...trigger("AFTER INSERT", "t", "INSERT INTO log VALUES (NEW.k)")
  ]
}

const routes = {
  "a Table": (batcher, k) => batcher.insert(table, { k }),
  "SQL text": (batcher, k) => batcher.execute("INSERT INTO t (k) VALUES ($1)", [[k]])
}

/** Gives a function that makes some flushes of three new keys each. */
const flusher = (batcher, write) => {
  let next = 0
  return (flushes, base = 0) =>
    Effect.map(
      Effect.forEach(range(flushes), () => together(range(3).map(() => write(batcher, base + next++)))),
      (outcomes) => outcomes.flat()
    )
}

/** Each scan of `pg_depend` that the test's only connection has made and not yet reported, which it does once a second. */
const scansSql = `SELECT sum(pg_stat_get_xact_numscans(oid))::int FROM pg_class WHERE starts_with(relname, 'pg_depend')`

for (const [shape, ddl] of Object.entries(shapes)) {
  for (const [route, write] of Object.entries(routes)) {
    dbTest(`with many ${shape}, flushes soon stop reading the catalog, through ${route}`, function*(db) {
      yield* db.admin.run(...ddl)
      const flush = flusher(yield* Batcher.make(), write)
      const scansOf = Effect.fnUntraced(function*(flushes) {
        // After a report the counts start from zero, so a whole run without one is needed.
        yield* db.run("SELECT pg_stat_force_next_flush()")
        yield* flush(flushes)
        return (yield* db.select(scansSql))[0]
      })
      const first = Math.max(yield* scansOf(1), yield* scansOf(1))
      yield* flush(8)
      // Another test's migration may have the server analyse the statement again.
      const later = Math.min(...yield* Effect.forEach(range(10), () => scansOf(3)))
      expect([first > 0, later]).toEqual([true, 0])
    }, one)
  }
}

const counting = "NEW.n := (SELECT count(DISTINCT xmin::text) FROM t WHERE k >= 100)"

for (const [name, base, migration] of [
  ["a trigger on one partition", 7000, trigger("BEFORE INSERT", "t_7", counting)],
  ["a trigger that is enabled", 7000, ["ALTER TABLE t_8 DISABLE TRIGGER idle", "ALTER TABLE t_7 ENABLE TRIGGER off"]],
  ["a replaced function", 8000, [triggerFunction("idle", counting)]],
  ["a new partition with a trigger", 50_000, [
    "CREATE TABLE extra (LIKE t)",
    ...trigger("BEFORE INSERT", "extra", counting),
    "ALTER TABLE t ATTACH PARTITION extra FOR VALUES FROM (50000) TO (60000)"
  ]],
  ["a new column with a default", 7000, ["ALTER TABLE t ADD x xid8 DEFAULT pg_current_xact_id()"]]
]) {
  for (const [route, write] of Object.entries(routes)) {
    dbTest(`the very next flush notices ${name}, through ${route}`, function*(db) {
      yield* db.admin.run(...partitioned("t"), ...trigger("BEFORE INSERT", "t_8", "NULL", "idle"))
      yield* db.admin.run(...trigger("BEFORE INSERT", "t_7", counting, "off"), "ALTER TABLE t_7 DISABLE TRIGGER off")
      const flush = flusher(yield* Batcher.make(), write)
      yield* flush(12)
      expect(yield* writersOf(db)).toEqual({ transactions: 12, statements: 12 })
      yield* db.admin.run("DELETE FROM t", ...migration)
      expect([yield* flush(1, base), (yield* writersOf(db)).transactions]).toEqual([[1, 1, 1], 3])
    }, one)
  }
}

dbTest("calls under 1,100 search paths in turn do not read their tables again", function*(db) {
  yield* db.run("CREATE TABLE t (k int)")
  const batcher = yield* Batcher.make()
  const write = (k) => Batcher.withSettings(batcher.insert(table, { k }), { search_path: `s${k}, ${db.schema}` })
  yield* Effect.forEach(range(1100), write)
  // Only reading a table asks for its rules.
  yield* db.run("SELECT pg_stat_force_next_flush()")
  yield* Effect.forEach(range(3), write)
  expect(yield* db.select(scansSql.replace("pg_depend", "pg_policy"))).toEqual([0])
}, one)

dbTest("an operator sees what each statement does, whose it is, and all of a small INSERT", function*(db) {
  yield* db.admin.run("CREATE TABLE t (k int)")
  const [pid] = yield* db.select("SELECT pg_backend_pid()")
  const batcher = yield* Batcher.make()
  for (const write of Object.values(routes)) {
    for (const calls of [1, 3]) {
      yield* together(range(calls).map((k) => write(batcher, k)))
      const [shown] = yield* db.admin.select(`SELECT query FROM pg_stat_activity WHERE pid = ${pid}`)
      expect([shown, shown.length < 1023]).toEqual([
        expect.stringMatching(/^INSERT INTO "?t"? \/\* effect-pg-batcher/),
        true
      ])
    }
  }
}, one)
