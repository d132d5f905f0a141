/** Values that are objects of the driver's own. */
import { PgTypes } from "@effect/sql-pg"
import { PgliteClient } from "@effect/sql-pglite"
import { expect, it } from "@effect/vitest"
import { Effect, Result, Schema, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { layerTest, TestDatabase } from "effect-pg-batcher/testing"
import { SqlClient } from "effect/sql"
import { outcome, together } from "../../support/calls.ts"
import { dbTest, helpers, looseTable } from "../../support/database.ts"

const { OID } = PgTypes
const array = (values, oid) => Result.getOrThrow(PgTypes.array(values, oid))
const span = (lower, upper) => ({ lower, upper, lowerInclusive: true, upperInclusive: false, empty: false })
const table = looseTable("t", ["v"])

/** A column's type, a value, and a literal for what it means. */
const meanings = (sql) => [
  ["jsonb", sql.json({ a: 1 }), `{"a": 1}`],
  ["jsonb", sql.json("12"), `"12"`],
  ["jsonb", sql.json([1, [2]]), `[1, [2]]`],
  ["jsonb", sql.json(null), null],
  ["jsonb", sql.json({ n: 12345678901234567890n }), `{"n": 12345678901234567890}`],
  ["json", PgTypes.json(false), `false`],
  ["jsonb", PgTypes.jsonb({ a: sql.json("b") }), `{"a": "b"}`],
  ["jsonb", { a: [sql.json({ b: 1 })], n: PgTypes.int4(2) }, `{"a": [{"b": 1}], "n": 2}`],
  ["jsonb[]", [sql.json([1]), PgTypes.jsonb("a")], `{[1],"\\"a\\""}`],
  ["jsonb[]", array([[1], "a", null], OID.jsonb), `{[1],"\\"a\\"",NULL}`],
  ["int2", PgTypes.int2(5), "5"],
  ["int8[]", [PgTypes.int8(1n), PgTypes.int8(null)], "{1,NULL}"],
  ["bool", PgTypes.bool(true), "t"],
  ["float8", PgTypes.float8(-0), "-0"],
  ["numeric", PgTypes.numeric("1.50"), "1.50"],
  ["text", PgTypes.text("a"), "a"],
  ["bytea", PgTypes.bytea(new Uint8Array([1, 255])), "\\x01ff"],
  ["time", PgTypes.time(3_600_000_001n), "01:00:00.000001"],
  ["timestamptz", PgTypes.timestamptz(1000.5), "1970-01-01 00:00:01.0005Z"],
  ["timestamptz", PgTypes.timestamptz(-Infinity), "-infinity"],
  ["timestamp[]", array([0, new Date(1000)], OID.timestamp), "{1970-01-01,1970-01-01T00:00:01}"],
  ["interval", PgTypes.interval({ months: 1, days: -2, microseconds: 3n }), "1 month -2 days 3 microseconds"],
  ["tstzrange", PgTypes.tstzrange(span(0, null)), "[1970-01-01 00:00Z,)"],
  ["int4range[]", [PgTypes.int4range(span(1, 3))], `{"[1,3)"}`],
  ["int4multirange", PgTypes.int4multirange([span(1, 3), span(5, 7)]), "{[1,3),[5,7)}"],
  ["int4multirange[]", array([[span(1, 3)], []], OID.int4multirange), `{"{[1,3)}","{}"}`]
]

const expectMeanings = Effect.fnUntraced(function*(db) {
  for (const [type, v, literal] of meanings(db.sql)) {
    yield* db.run("DROP TABLE IF EXISTS t", `CREATE TABLE t (v ${type})`)
    yield* db.run(`INSERT INTO t VALUES (${literal === null ? "NULL" : `'${literal}'`})`)
    const [expected] = yield* db.select("SELECT v::text FROM t")
    const batcher = yield* Batcher.make()
    const insert = "INSERT INTO t VALUES ($1)"
    yield* batcher.insert(table, { v })
    yield* batcher.insertMany(table, [{ v }, { v }])
    yield* batcher.execute(insert, [[v]])
    const sink = batcher.sink(table, { checkpoint: { statement: insert, values: () => [v] } })
    yield* Stream.run(Stream.make({ v }), sink)
    expect([type, yield* db.select("SELECT v::text FROM t")]).toEqual([type, Array(7).fill(expected)])
  }
})

dbTest("a value of the driver's is stored as what it means", function*(db) {
  yield* expectMeanings(db)
})

it.live("and so it is on PGlite", () =>
  Effect.flatMap(SqlClient.SqlClient, (sql) => expectMeanings(helpers(sql))).pipe(
    Effect.provide(PgliteClient.layer())
  ), 120_000)

dbTest("a typed parameter keeps its type", function*(db) {
  const values = [PgTypes.float8(2), db.sql.json({ a: 1 })]
  const text = "SELECT 1 / $1 AS half, jsonb_build_object('in', $2) AS doc"
  expect(yield* (yield* Batcher.make()).query(text, values, Schema.Unknown))
    .toEqual([{ half: 0.5, doc: { in: { a: 1 } } }])
})

dbTest("a piece of SQL is refused, at any depth", function*({ run, select, sql }) {
  yield* run("CREATE TABLE t (v jsonb)")
  const batcher = yield* Batcher.make()
  const pieces = [
    sql`now()`,
    sql`${sql.json(1)} || ${sql.json(2)}`,
    sql("name"),
    sql.literal("DEFAULT"),
    sql.unsafe("1"),
    sql.in([1]),
    sql.insert({ a: 1 }),
    sql.update({ a: 1 }),
    sql.and(["a", "b"]),
    PgTypes.array([1], OID.int4),
    { ...PgTypes.text("a"), oid: 20_000 }
  ]
  for (const v of pieces.flatMap((piece) => [piece, [piece], { piece }, sql.json({ piece })])) {
    expect(yield* together([batcher.insert(table, { v }), batcher.execute("INSERT INTO t VALUES ($1)", [[v]])]))
      .toEqual(["ValidationError", "ValidationError"])
  }
  expect(yield* select("TABLE t")).toEqual([])
})

dbTest("layerTest shows what a value of the driver's holds", function*({ sql }) {
  yield* Effect.gen(function*() {
    const batcher = yield* Batcher.Batcher
    yield* batcher.insertMany(table, [{ v: sql.json({ a: 1 }) }, { v: [PgTypes.int4(2)] }])
    expect(yield* outcome(batcher.insert(table, { v: sql`now()` }))).toBe("ValidationError")
    expect(yield* (yield* TestDatabase).rows(table)).toEqual([{ v: { a: 1 } }, { v: [2] }])
  }).pipe(Effect.provide(layerTest()))
})
