/** Citus's distributed tables and TimescaleDB's hypertables, on the servers in TEST_CITUS_URL and TEST_TIMESCALE_URL. */
import { expect } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { range, together } from "../support/calls.ts"
import { looseTable, testOnServerIn, trigger, writersOf } from "../support/database.ts"

const [onCitus, onTimescale] = ["TEST_CITUS_URL", "TEST_TIMESCALE_URL"].map(testOnServerIn)

const create = "CREATE TABLE t (k int PRIMARY KEY, n int NOT NULL DEFAULT 7 CHECK (n >= 0))"
const hypertable = [
  "CREATE EXTENSION IF NOT EXISTS timescaledb SCHEMA public",
  create,
  "SELECT create_hypertable('t', by_range('k', 1))"
]
const distributed = ["CREATE EXTENSION IF NOT EXISTS citus", create, "SELECT create_distributed_table('t', 'k')"]

const table = (options) => looseTable("t", ["k", "n"], options)
const upsert = { target: ["k"], update: ["n"] }
const rows = { returning: ["k", "n"] }
const Row = Schema.Struct({ k: Schema.Number, n: Schema.Number })
const insert = "INSERT INTO t (k, n) VALUES ($1, $2)"

const viaTable = (options) => {
  const made = table(options)
  return (batcher, k, n) => batcher.insert(made, { k, n })
}
const viaText = (text) => (batcher, k, n = 7) =>
  text.includes("RETURNING") ? batcher.query(text, [k, n], Row) : batcher.execute(text, [[k, n]])

/** Each with whether it needs no ordinal, and so shares a statement on Citus too. */
const writes = {
  "an insert": [viaTable(), true],
  "an insert with results": [viaTable(rows), false],
  "an upsert": [viaTable({ onConflict: upsert }), true],
  "an upsert with results": [viaTable({ onConflict: upsert, ...rows }), false],
  "an upsert with a condition": [viaTable({ onConflict: { ...upsert, setWhere: "t.n < excluded.n" } }), false],
  "an insert that ignores": [viaTable({ onConflict: { ignore: true } }), false],
  "an INSERT": [viaText(insert), true],
  "an INSERT with RETURNING": [viaText(`${insert} RETURNING k, n`), false],
  "an upsert in SQL": [viaText(`${insert} ON CONFLICT (k) DO UPDATE SET n = t.n + excluded.n`), true],
  "an upsert with a parameter in SET": [viaText(`${insert} ON CONFLICT (k) DO UPDATE SET n = $2`), false],
  "an UPDATE": [viaText("UPDATE t SET n = n + $2 WHERE k = $1"), false],
  "an UPDATE with RETURNING": [viaText("UPDATE t SET n = $2 WHERE k = $1 RETURNING k, n"), false],
  "a DELETE": [viaText("DELETE FROM t WHERE k = $1 AND n <> $2"), false],
  "an atomic call": [
    (batcher, k, n = 7) =>
      batcher.atomic(
        Write.flatMap(
          Write.query(`${insert} RETURNING k, n`, [k, n], Row),
          ([row]) => Write.execute("UPDATE t SET n = n + 1 WHERE k = $1", [[row.k]])
        )
      ),
    false
  ]
}

const bursts = {
  "new keys": range(30).map((i) => [100 + i, i]),
  "stored keys": range(20).map((i) => [19 - i, i]),
  "repeats, omissions and a bad row": range(30).map((i) => [(i * 7) % 25, i % 4 === 0 ? undefined : i === 9 ? -99 : i])
}

for (const [server, test, ddl] of [["Citus", onCitus, distributed], ["TimescaleDB", onTimescale, hypertable]]) {
  for (const [name, [write, needsNoOrdinal]] of Object.entries(writes)) {
    test(`${server}: ${name} ends in a burst as it does alone`, function*(db) {
      yield* db.run(...ddl)
      // One lane keeps plain inserts in their order too.
      const batcher = yield* Batcher.make({ concurrency: 1 })
      const after = Effect.fnUntraced(function*(run) {
        yield* db.run("DELETE FROM t", "INSERT INTO t SELECT k, 5 FROM generate_series(0, 19) k")
        return [yield* run, yield* db.select("SELECT k, n FROM t ORDER BY k")]
      })
      for (const burst of Object.values(bursts)) {
        const calls = burst.map(([k, n]) => write(batcher, k, n))
        const alone = yield* after(Effect.map(Effect.forEach(calls, (call) => together([call])), (all) => all.flat()))
        const before = yield* batcher.stats
        expect(yield* after(together(calls))).toEqual(alone)
        if (burst !== bursts["new keys"] || !needsNoOrdinal) continue
        const { splits, transactions } = yield* batcher.stats
        expect([splits - before.splits, transactions - before.transactions]).toEqual([0, 1])
      }
    })
  }
}

onCitus("Citus: explain says which writes share a statement", function*(db) {
  yield* db.run(...distributed)
  const batcher = yield* Batcher.make()
  const answers = yield* Effect.forEach([table(), table({ onConflict: upsert }), table(rows)], batcher.explain)
  expect(answers.map(({ sharing }) => sharing)).toEqual(["statement", "statement", "transaction"])
})

onTimescale("TimescaleDB: a flush notices a new trigger on a hypertable of many chunks", function*(db) {
  yield* db.run(...hypertable, "INSERT INTO t SELECT generate_series(0, 99)", "DELETE FROM t")
  const [batcher, write] = [yield* Batcher.make(), viaTable()]
  const flush = (from) => together(range(3).map((i) => write(batcher, from + i)))
  yield* Effect.forEach(range(10), (i) => flush(i * 3))
  expect((yield* writersOf(db)).transactions).toBe(10)
  yield* db.run("DELETE FROM t", ...trigger("AFTER INSERT", "t", "NOTIFY t"))
  expect([yield* flush(0), (yield* writersOf(db)).transactions]).toEqual([[1, 1, 1], 3])
}, { maxConnections: 1 })
