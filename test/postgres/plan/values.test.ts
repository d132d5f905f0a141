import { expect } from "@effect/vitest"
import { BigDecimal, DateTime, Duration, Effect, Option, Redacted, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { outcome, range, together } from "../../support/calls.ts"
import { countStatements, dbTest, looseTable } from "../../support/database.ts"
import { seeded } from "../../support/random.ts"

const types = [
  "CREATE TYPE mood AS ENUM ('sad', 'so \"so\"')",
  "CREATE TYPE pair AS (n int, s varchar(3), moods mood[])",
  "CREATE DOMAIN code AS varchar(3) CHECK (VALUE <> 'bad')",
  "CREATE DOMAIN ints AS int[]",
  "CREATE TYPE floats AS RANGE (subtype = float8)",
  "SELECT pg_advisory_lock(1)",
  ...["hstore", "citext", "ltree"].map((name) => `CREATE EXTENSION IF NOT EXISTS ${name} SCHEMA public`),
  "SELECT pg_advisory_unlock(1)"
]

const fails = (label) => ({ fails: label })
const invalid = fails("ValidationError")
const at = new Date("2024-11-03T05:30:00.250Z")

/** For each column type: a value, and the text that it is stored as or the error that it ends with. */
const cases = {
  "varchar(3)": [["abc", "abc"], ["abcd", fails("22001")], [12, "12"]],
  "char(2)": [["NZ", "NZ"], ["NZL", fails("22001")]],
  "bit(3)": [["101", "101"], ["1010", fails("22026")]],
  text: [
    ["\0", invalid],
    ["\ud83d", invalid],
    ["\\u0000", "\\u0000"],
    [`a,{b}\\"`, `a,{b}\\"`],
    ["NULL", "NULL"],
    ["", ""],
    [" 😀\n", " 😀\n"],
    [{ a: 1 }, invalid],
    [new Map(), invalid],
    [() => 1, invalid],
    [new URL("http://localhost/a"), "http://localhost/a"],
    [Redacted.make("hidden"), "hidden"]
  ],
  int: [[1, "1"], [" 2", "2"], [1.5, fails("22P02")], [2 ** 31, fails("22003")]],
  bigint: [[9007199254740993n, "9007199254740993"], [2 ** 60, "1152921504606846976"]],
  numeric: [
    ["0.12345678901234567891", "0.12345678901234567891"],
    [NaN, "NaN"],
    [1e21, "1000000000000000000000"],
    [BigDecimal.make(-1500n, 5), "-0.01500"]
  ],
  float8: [[NaN, "NaN"], [-Infinity, "-Infinity"], [-0, "-0"], [0.1 + 0.2, "0.30000000000000004"]],
  bool: [[true, "true"], ["no", "false"]],
  bytea: [[new Uint8Array([0, 92, 255]), "\\x005cff"], [Buffer.alloc(0), "\\x"], ["\\x01", "\\x01"], [1, invalid]],
  jsonb: [
    [[], "[]"],
    [[1], "[1]"],
    [{ a: 1, b: undefined }, `{"a": 1}`],
    ["12", "12"],
    [null, null],
    [false, "false"],
    [{ n: 9007199254740993n, at }, `{"n": 9007199254740993, "at": "2024-11-03T05:30:00.250Z"}`],
    [JSON.parse(`{"__proto__":1}`), `{"__proto__": 1}`],
    [{ n: NaN }, invalid],
    [[undefined], invalid],
    [{ s: new Set([1]) }, invalid],
    ["not json", fails("22P02")]
  ],
  json: [[`{"b":1,  "a":2}`, `{"b":1,  "a":2}`], [{ s: "\0" }, `{"s":"\\u0000"}`]],
  timestamp: [[at, "2024-11-03 05:30:00.25"], [new Date(NaN), invalid], [Infinity, "infinity"]],
  timestamptz: [
    [at, "2024-11-03 01:30:00.25-04"],
    [new Date("2024-11-03T06:30Z"), "2024-11-03 01:30:00-05"],
    [DateTime.makeUnsafe(at), "2024-11-03 01:30:00.25-04"]
  ],
  date: [
    [new Date("2024-11-03T01:00Z"), "2024-11-03"],
    [new Date("+012345-01-02"), "12345-01-02"],
    [new Date("-000043-03-15"), "0044-03-15 BC"]
  ],
  time: [[at, "05:30:00.25"], [3_723_000_004n, "01:02:03.000004"]],
  interval: [
    ["1 day", "1 day"],
    [Duration.millis(90_500), "00:01:30.5"],
    [{ months: 1, days: -2, microseconds: 3n }, "1 mon -2 days +00:00:00.000003"]
  ],
  "text[]": [
    [["x", "y"], "{x,y}"],
    [[], "{}"],
    [null, null],
    [[null, "NULL", `"\\`], `{NULL,"NULL","\\"\\\\"}`],
    [["\0"], invalid],
    ["{a}", "{a}"]
  ],
  "int[]": [[[[[1], [2]], [[3], [null]]], "{{{1},{2}},{{3},{NULL}}}"], [[[1], [2, 3]], fails("22P02")], [1, invalid]],
  "varchar(2)[]": [[["ab"], "{ab}"], [["abc"], fails("22001")]],
  "jsonb[]": [[[[1], { a: 1 }, "2"], `{[1],"{\\"a\\": 1}",2}`]],
  "bytea[]": [[[new Uint8Array([1])], `{"\\\\x01"}`]],
  "box[]": [[["(1,1),(0,0)", "(2,2),(0,0)"], "{(1,1),(0,0);(2,2),(0,0)}"]],
  box: [["(1,1),(0,0)", "(1,1),(0,0)"]],
  point: [[{ x: 1, y: 2.5 }, "(1,2.5)"], ["(0,0)", "(0,0)"], [{ x: 1 }, invalid]],
  mood: [[`so "so"`, `so "so"`], ["glad", fails("22P02")]],
  "mood[]": [[["sad"], "{sad}"]],
  code: [["abc", "abc"], ["abcd", fails("22001")], ["bad", fails("23514")]],
  "code[]": [[["abc"], "{abc}"], [["abcd"], fails("22001")]],
  ints: [[[1, 2], "{1,2}"]],
  "ints[]": [[[[1, 2], [3]], `{"{1,2}","{3}"}`]],
  pair: [
    [{ n: 1, s: `"`, moods: ["sad"] }, `(1,"""",{sad})`],
    [{}, "(,,)"],
    ["(2,b,)", "(2,b,)"],
    [{ s: "abcd" }, fails("22001")],
    [{ m: 1 }, invalid]
  ],
  int4range: [
    ["[1,3]", "[1,4)"],
    [{ lower: 1, upper: null }, "[1,)"],
    [{ empty: true }, "empty"],
    [{ from: 1 }, invalid]
  ],
  floats: [[{ lower: 0.5, upper: 1, upperInclusive: true }, "[0.5,1]"]],
  int4multirange: [[[{ lower: 1, upper: 2 }, "[5,6)"], "{[1,2),[5,6)}"]],
  inet: [["10.0.0.0/8", "10.0.0.0/8"]],
  xml: [["<a/>", "<a/>"]],
  tsvector: [["a b", "'a' 'b'"]],
  hstore: [[{ a: `"`, b: null }, `"a"=>"\\"", "b"=>NULL`]],
  citext: [["MiXed", "MiXed"]],
  ltree: [["a.b", "a.b"]]
}

for (const [type, pairs] of Object.entries(cases)) {
  dbTest(`${type}: the same in a batch and alone`, function*(db) {
    yield* db.run(...types, `CREATE TABLE t (i int, v ${type})`)
    const batcher = yield* Batcher.make()
    const table = looseTable("t", ["i", "v"])
    const calls = pairs.map(([v], i) => batcher.insert(table, { i, v }))
    const expected = pairs.map(([, text]) => text?.fails ?? 1)
    const twice = pairs.map(([v], i) => batcher.insertMany(table, [{ i, v }, { i, v }]))
    expect(yield* together(twice)).toEqual(expected.map((e) => e === 1 ? 2 : e))
    expect(yield* Effect.forEach(calls, outcome)).toEqual(expected)
    expect(yield* db.select("SELECT v::text FROM t ORDER BY i"))
      .toEqual(pairs.flatMap(([, text]) => text?.fails ? [] : [text, text, text]))
  }, { startupOptions: "-c TimeZone=America/New_York", maxConnections: 1 })
}

dbTest("every type can be returned, even those that the driver cannot decode", function*(db) {
  const row = {
    grid: [[1, 2], [3, null]],
    none: null,
    empty: [],
    moods: ["sad"],
    codes: ["abc"],
    spot: "(1,2)",
    pair: "(1,a,)",
    big: 5n,
    at,
    json: { a: [1] },
    span: { lower: 1, upper: 3, lowerInclusive: true, upperInclusive: false, empty: false }
  }
  yield* db.run(
    ...types,
    `CREATE TABLE t (grid int[], none int[], empty text[], moods mood[], codes code[], spot point,
    pair pair, big bigint, at timestamptz, json jsonb, span int4range)`
  )
  const batcher = yield* Batcher.make()
  const table = looseTable("t", Object.keys(row), { returning: Object.keys(row) })
  expect(yield* batcher.insertMany(table, [row, row])).toEqual([row, row])
}, { maxConnections: 1 })

dbTest("BigDecimal, DateTime and Option go through their schemas", function*(db) {
  yield* db.run("CREATE TABLE t (x numeric, y numeric, at timestamptz, a int DEFAULT 7, b int DEFAULT 7, c int)")
  const fields = {
    x: Schema.BigDecimalFromString,
    at: Schema.DateTimeUtcFromDate,
    a: Schema.OptionFromNullOr(Schema.Int)
  }
  const table = Table.make("t", {
    row: Schema.Struct({
      ...fields,
      y: Schema.BigDecimal,
      b: Schema.OptionFromOptionalKey(Schema.Int),
      c: Schema.Option(Schema.Int)
    }),
    returning: Schema.Struct(fields)
  })
  const row = { x: BigDecimal.make(1n, 20), at: DateTime.makeUnsafe(at), a: Option.none() }
  const batcher = yield* Batcher.make()
  const result = yield* batcher.insert(table, { ...row, y: row.x, b: Option.none(), c: Option.some(3) })
  expect([BigDecimal.equals(result.x, row.x), result.at.epochMilliseconds, result.a]).toEqual([
    true,
    +at,
    Option.none()
  ])
  expect(yield* db.select("SELECT x = y, a, b, c FROM t")).toEqual([[true, null, 7, 3]])
})

dbTest("an omitted key takes the default, whatever its neighbours send", function*(db) {
  yield* db.run(
    "CREATE DOMAIN eight AS int DEFAULT 8",
    `CREATE TABLE t (i serial, n int DEFAULT 7, d eight, at timestamp DEFAULT '2024-01-01'::timestamptz, "constructor" int)`
  )
  const optional = Schema.optionalKey(Schema.NullOr(Schema.Int))
  const table = Table.make("t", {
    row: Schema.Struct({ n: optional, d: optional, at: Schema.optional(Schema.String) })
  })
  const batcher = yield* Batcher.make()
  // That time of day does not exist in the session's zone.
  const rows = [{}, { n: undefined }, { n: null, d: null }, { n: 3, d: 4, at: "2024-03-10 02:30" }]
  expect(yield* together(rows.map((row) => batcher.insert(table, row)))).toEqual([1, 1, 1, 1])
  expect(yield* batcher.insertMany(looseTable("t", ["constructor"]), [{}, {}])).toBe(2)
  expect(yield* db.select("SELECT n, d FROM t ORDER BY i")).toEqual([
    [7, 8],
    [7, 8],
    [null, null],
    [3, 4],
    [7, 8],
    [7, 8]
  ])
  expect(yield* db.select("SELECT at::text FROM t WHERE i IN (3, 4) ORDER BY i"))
    .toEqual(["2024-01-01 00:00:00", "2024-03-10 02:30:00"])
}, { startupOptions: "-c TimeZone=America/New_York" })

dbTest("one call of 20,000 rows meets no limit on parameters", function*(db) {
  yield* db.run("CREATE TABLE t (a int, b int, c int, d int)")
  const batcher = yield* Batcher.make()
  const rows = range(20_000).map((a) => ({ a, b: 1, c: 2, d: 3 }))
  expect(yield* batcher.insertMany(looseTable("t", ["a", "b", "c", "d"]), rows)).toBe(20_000)
})

dbTest("rows of many shapes share a statement, and prepared statements stay bounded", function*(db) {
  const keys = range(10).map((i) => `c${i}`)
  yield* db.run(`CREATE TABLE t (${keys.map((key) => `${key} int DEFAULT 1`)})`)
  const statements = yield* countStatements(db, "t")
  const batcher = yield* Batcher.make({ concurrency: 1 })
  const table = looseTable("t", keys)
  const { chance, int } = seeded(1)
  let sum = 0
  for (const _ of range(200)) {
    const rows = range(1 + int(chance(0.5) ? 3 : 60)).map(() => keys.filter(() => chance(0.5)).map((key) => [key, 2]))
    sum += rows.reduce((total, row) => total + 10 + row.length, 0)
    yield* together(rows.map((row) => batcher.insert(table, Object.fromEntries(row))))
  }
  expect(yield* db.select(`SELECT sum(${keys.join(" + ")})::int FROM t`)).toEqual([sum])
  expect(yield* statements).toBe(200)
  expect((yield* db.select("SELECT count(*)::int FROM pg_prepared_statements"))[0]).toBeLessThanOrEqual(101)
}, { maxConnections: 1 })

dbTest("a string from toJSON is a JSON string in a JSON column, and text elsewhere", function*(db) {
  yield* db.run("CREATE TABLE t (j jsonb, list jsonb[], s text, n numeric)")
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["j", "list", "s", "n"])]
  const [url, price] = [new URL("https://example.com/a"), { toJSON: () => "12.50" }]
  const rows = [{ j: url, list: [price], s: url, n: price }, { j: price, list: [{ url }], s: price, n: price }]
  yield* batcher.insertMany(table, rows)
  for (const row of rows) yield* batcher.insert(table, row)
  expect(yield* db.select("SELECT j, list, s, n::text, count(*)::int FROM t GROUP BY 1, 2, 3, 4 ORDER BY s")).toEqual([
    ["12.50", [{ url: url.href }], "12.50", "12.50", 2],
    [url.href, ["12.50"], url.href, "12.50", 2]
  ])
})

dbTest("a typed array is an array of numbers", function*(db) {
  // The encoding of `vector` goes by the type's name, and pgvector is not installed.
  yield* db.run("CREATE TYPE vector AS ENUM ('[0.5,-2]')", "CREATE TABLE t (r real[], b bigint[], v vector)")
  const row = { r: new Float32Array([0.1, 2]), b: new BigInt64Array([5n]), v: new Float32Array([0.5, -2]) }
  yield* (yield* Batcher.make()).insertMany(looseTable("t", ["r", "b", "v"]), [row, row])
  expect(yield* db.select("SELECT DISTINCT r::text, b::text, v::text FROM t")).toEqual([["{0.1,2}", "{5}", "[0.5,-2]"]])
})

dbTest("a name over 63 bytes is cut as PostgreSQL cuts it", function*(db) {
  const [long, wide] = ["n".repeat(70), "é".repeat(35)]
  yield* db.run(`CREATE TABLE ${long} (${long} int CONSTRAINT ${wide} UNIQUE, ${wide} int)`)
  const batcher = yield* Batcher.make()
  for (const key of [{ target: [long] }, { constraint: wide }]) {
    const table = looseTable(long, [long, wide], { returning: [wide], onConflict: { ...key, update: [wide] } })
    expect(yield* together([1, 2].map((n) => batcher.insert(table, { [long]: n, [wide]: n }))))
      .toEqual([{ [wide]: 1 }, { [wide]: 2 }])
  }
})
