/** Merged, a statement means what it did alone. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { outcome, start, together } from "../../support/calls.ts"
import { asRole, dbTest, holding, looseTable, ownServer, trigger, until } from "../../support/database.ts"
import { asText, each, endsAsAlone } from "../../support/statements.ts"

const date = new Date("2024-03-10T03:30:00.123Z")
const values = [
  1,
  0.1 + 0.2,
  1e-7,
  1e21,
  -0,
  2 ** 40,
  NaN,
  true,
  "1",
  null,
  date,
  10n,
  [1, 2],
  ["a", null],
  new Uint8Array([1])
]

for (const type of ["text", "numeric", "float4", "int8", "jsonb", "bool", "timestamp", "date", "int[]", "bytea"]) {
  endsAsAlone(
    `a statement's values keep the driver's types, into ${type}`,
    [`CREATE TABLE t (id int, v ${type})`],
    values.flatMap((value, i) => each("INSERT INTO t VALUES ($1, $2) RETURNING v::text", [i, value], [-i, value]))
  )
}

endsAsAlone(
  "a value that leaves its type open fails only its own call",
  ["CREATE TABLE t (id int, j jsonb)"],
  each("INSERT INTO t VALUES ($1, jsonb_build_object('price', $2))", [1, 9.99], [2, null], [3, 1.5], [4, 7])
)

endsAsAlone(
  "a list after IN has the type of its column",
  ["CREATE TABLE t (id int PRIMARY KEY, r float4, n int)", "INSERT INTO t VALUES (1, 16777216), (2, 16777216)"],
  each("UPDATE t SET n = 1 WHERE id = $1 AND r IN ($2, $3)", [1, 16777217, 0], [2, 16777217, 0])
)

endsAsAlone(
  "rows of VALUES are assigned to their columns, not cast",
  [
    "CREATE DOMAIN code AS varchar(3)",
    "CREATE TYPE coded AS (c code)",
    "CREATE TABLE t (i interval minute, a code[], r coded)"
  ],
  each("INSERT INTO t (i) VALUES ($1), (DEFAULT), ('7')", ["5"], ["6"]),
  each("INSERT INTO t (a) VALUES (ARRAY[$1]), (DEFAULT)", ["long"], ["ok"]),
  each("INSERT INTO t (r) VALUES (ROW($1::text)), (DEFAULT)", ["long"], ["ok"])
)

endsAsAlone(
  "a bad array in DO UPDATE fails even without a conflict",
  ["CREATE TABLE t (id int PRIMARY KEY, a uuid[])"],
  each("INSERT INTO t (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET a = $2", [1, "{}"], [2, "{bad}"])
)

endsAsAlone(
  "a change does not reach the row of a later insert",
  ["CREATE TABLE t (id serial PRIMARY KEY, n int)"],
  [["DELETE FROM t WHERE id = $1", [1]], ["INSERT INTO t (n) VALUES ($1)", [0]]],
  [["UPDATE t SET n = 9 WHERE id = $1", [2]], ["INSERT INTO t (n) VALUES ($1)", [0]]]
)

const staff = ["CREATE TABLE t (id int PRIMARY KEY, boss int REFERENCES t)", "INSERT INTO t VALUES (1)"]
const [hire, assign] = ["INSERT INTO t (id) VALUES ($1)", "UPDATE t SET boss = $1 WHERE id = $2"]

endsAsAlone("an update cannot refer to the row of a later insert", staff, [[hire, [4]], [assign, [5, 1]], [hire, [5]]])

dbTest("an update waits for the blocked insert of the row that it refers to", function*(db) {
  yield* db.run(...staff)
  const batcher = yield* Batcher.make()
  const other = yield* holding(db, "INSERT INTO t VALUES (5)")
  const calls = yield* start(together([asText(batcher, [hire, [5]]), asText(batcher, [assign, [5, 1]])]))
  yield* until(db, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND waitstart < now() - interval '200 ms'")
  yield* other.run("ROLLBACK")
  expect(yield* Fiber.join(calls)).toEqual([1, 1])
})

endsAsAlone(
  "a trigger sees the statement's own text",
  ["CREATE TABLE t (v text, query text)", ...trigger("BEFORE INSERT", "t", "NEW.query := current_query()")],
  each("INSERT INTO t VALUES ($1)", ["a"]),
  each("INSERT INTO t VALUES ($1)", ["b"], ["c"])
)

endsAsAlone(
  "a prepared statement does not outlive its column's type",
  ["CREATE TABLE t (k text, v int)", "INSERT INTO t VALUES ('a', 1)"],
  ...each("UPDATE t SET v = $1 WHERE k > '' RETURNING v::text", ["1"], ["2"], ["3"]).map((call) => [call]),
  "ALTER TABLE t ALTER v TYPE text",
  each("UPDATE t SET v = $1 WHERE k > '' RETURNING v::text", ["007"])
)

endsAsAlone(
  "deletions that cascade to each other count as they would alone",
  [
    "CREATE TABLE t (id int PRIMARY KEY, up int REFERENCES t ON DELETE CASCADE)",
    "INSERT INTO t VALUES (1, NULL), (2, 1), (3, 2)"
  ],
  each("DELETE FROM t WHERE id = $1 RETURNING *", [2], [3], [1])
)

endsAsAlone(
  "a key is not unique across the tables that inherit it",
  [
    "CREATE TABLE t (id int PRIMARY KEY, n int)",
    "CREATE TABLE c () INHERITS (t)",
    "INSERT INTO c VALUES (1, 0), (1, 0), (2, 0)"
  ],
  each("UPDATE t SET n = n + 1 WHERE id = $1", [1], [2], [1])
)

dbTest("a column that is given DEFAULT still needs its privilege", function*(db) {
  yield* db.run("CREATE TABLE t (name text, admin bool DEFAULT false)")
  const batcher = yield* Batcher.make().pipe(yield* asRole(db, "INSERT (name) ON t"))
  const call = batcher.execute("INSERT INTO t (name, admin) VALUES ($1, DEFAULT)", [["a"]])
  expect([yield* outcome(call), ...yield* together([call, call])]).toEqual(["42501", "42501", "42501"])
})

dbTest("numbers and booleans go as text where their types do not fit, whatever a neighbour does", function*(db) {
  yield* db.run(
    "CREATE TABLE t (code text PRIMARY KEY, doc jsonb, n int)",
    `INSERT INTO t VALUES ('1', '{}'), ('2', '{}'), ('3', '{}')`,
    "CREATE FUNCTION twice(smallint) RETURNS int LANGUAGE sql RETURN $1 * 2"
  )
  const batcher = yield* Batcher.make()
  const set = "UPDATE t SET doc = jsonb_set(doc, '{a}', $2), n = twice($3) WHERE code = $1 RETURNING doc, n"
  const calls = each(set, [1, 2, 5], ["2", true, 5], ["3", 2.5, 5])
  const results = [2, true, 2.5].map((a) => [{ doc: { a }, n: 10 }])
  const broken = batcher.execute("UPDATE t SET n = missing($1) WHERE code = '1'", [[1]])
  expect(yield* together([...calls.map((call) => asText(batcher, call)), broken])).toEqual([...results, "42883"])
  expect(yield* Effect.forEach(calls, (call) => asText(batcher, call))).toEqual(results)
})

dbTest("a call's settings do not turn a refused question about its types into a failed transaction", function*(db) {
  yield* db.run("CREATE TABLE t (id int PRIMARY KEY, doc jsonb)", "INSERT INTO t VALUES (1, '{}'), (2, '{}')")
  const batcher = yield* Batcher.make()
  const set = (key) => `UPDATE t SET doc = jsonb_set(doc, '{${key}}', $2) WHERE id = $1`
  const joined = (key, settings) =>
    outcome(db.sql.withTransaction(Batcher.withSettings(batcher.execute(set(key), [[1, 2]]), settings)))
  expect(yield* joined("a", { "app.tenant": "a" })).toBe(1)
  expect(yield* joined("b", { TimeZone: "Nowhere/Land" })).toBe("22023")

  // In a later stage, beside a call with other settings.
  const staged = (id) =>
    batcher.atomic(Write.gen(function*() {
      yield* Write.execute("UPDATE t SET doc = doc WHERE id = $1", [[id]])
      return yield* Write.execute(set("c"), [[id, 3]])
    })).pipe(Batcher.withSettings({ search_path: `${db.schema}, path${id}` }))
  expect(yield* together([1, 2].map(staged))).toEqual([1, 1])
  expect(yield* db.select("SELECT doc FROM t ORDER BY id")).toEqual([{ a: 2, c: 3 }, { c: 3 }])
})

// An extension belongs to a whole database.
ownServer().test("query gives an enum array, a tsvector and an ltree as returning does", function*(db) {
  yield* db.run(
    "CREATE EXTENSION ltree",
    "CREATE TYPE mood AS ENUM ('sad', 'glad')",
    "CREATE TABLE t (m mood[], v tsvector, l ltree)"
  )
  const batcher = yield* Batcher.make()
  const row = { m: ["sad", "glad"], v: "'a' 'b'", l: "top.left" }
  const query = batcher.query("INSERT INTO t VALUES ($1, $2, $3) RETURNING *", Object.values(row), Schema.Unknown)
  const keys = Object.keys(row)
  expect(yield* batcher.insert(looseTable("t", keys, { returning: keys }), row)).toEqual(row)
  expect([yield* query, ...yield* together([query, query]), yield* db.sql.withTransaction(query)])
    .toEqual(Array(4).fill([row]))
})

const flags = [
  "CREATE TABLE t (id int PRIMARY KEY, flag bool, b bytea, n int)",
  "INSERT INTO t VALUES (1, true, 'a', 5)"
]

endsAsAlone(
  "a bad boolean or bad bytes are refused even where no row needs them",
  flags,
  each("INSERT INTO t (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET flag = $2", [2, "true"], [3, "maybe"], [4, "no"]),
  each("UPDATE t SET flag = $2 WHERE id = $1", [9, "maybe"]),
  each("UPDATE t SET n = n + 1, b = COALESCE(b, $2) WHERE id = $1", [1, "\\xzz"])
)

endsAsAlone(
  "a boolean keeps the branch that it rules out from failing",
  flags,
  each("UPDATE t SET n = CASE WHEN $2 THEN 100 / $3 ELSE 7 END WHERE id = $1", [1, false, 0]),
  each("UPDATE t SET n = CASE WHEN $2 THEN $3::text::int ELSE n + 1 END WHERE id = $1", [1, false, ""]),
  each("INSERT INTO t (id, n) VALUES ($1, CASE WHEN $2 THEN 100 / $3 ELSE 7 END)", [3, false, 0], [4, true, 5])
)
