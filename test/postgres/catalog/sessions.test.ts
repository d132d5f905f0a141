/** Generated SQL means the same under any settings, names and rights. */
import { expect } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { SqlClient } from "effect/sql"
import { outcome, range, together } from "../../support/calls.ts"
import {
  asRole,
  dbTest,
  deferredTrigger,
  duringMigration,
  looseTable,
  ownServer,
  scratch,
  trigger,
  writersOf
} from "../../support/database.ts"

const own = ownServer({ fsync: "off" })
const poolOfOne = { maxConnections: 1 }
/** So that a SET reaches every connection. */
const asRoleOnOne = (db, grant) => asRole({ ...db, open: (options) => db.open({ ...options, ...poolOfOne }) }, grant)
const insertAll = (batcher, table, rows) => together(rows.map((row) => batcher.insert(table, row)))

for (const [how, under] of Object.entries({
  "a transaction's": (db, path, effect) =>
    db.sql.withTransaction(Effect.andThen(db.run(`SET LOCAL search_path = ${path}`), effect)),
  "the session's": (db, path, effect) =>
    Effect.all([db.run(`SET search_path = ${path}`), effect, db.run("RESET search_path")])
})) {
  dbTest(`a default that was first read under ${how} search path keeps its meaning`, function*(db) {
    const acme = yield* scratch(db.url)
    yield* db.run("CREATE TABLE t (id serial, v int)", "SELECT setval('t_id_seq', 500)")
    yield* acme.run("CREATE TYPE e AS ENUM ('a')", "CREATE TABLE t (id serial, v e DEFAULT 'a')")
    const [batcher, table] = [
      yield* Batcher.make(),
      looseTable("t", ["id", "v"], { schema: acme.schema, returning: ["id"] })
    ]
    yield* under(db, acme.schema, batcher.insert(table, {}))
    expect(yield* insertAll(batcher, table, [{ v: "a" }, { id: 70 }])).toEqual([{ id: 2 }, { id: 70 }])
  }, poolOfOne)
}

dbTest("names that shadow PostgreSQL's own change nothing", function*(db) {
  const trap = (signature, result) =>
    `CREATE FUNCTION ${signature} RETURNS ${result} LANGUAGE plpgsql AS $$ BEGIN RAISE 'shadow'; END $$`
  yield* db.run(
    "CREATE TABLE t (k int PRIMARY KEY, s text DEFAULT 'none', a int[])",
    ...["oid", "text", "int8", "numeric", "name"].flatMap((type) => [
      trap(`eq_${type}(${type}, ${type})`, "bool"),
      `CREATE OPERATOR = (LEFTARG = ${type}, RIGHTARG = ${type}, FUNCTION = eq_${type})`
    ]),
    trap("now()", "timestamptz"),
    trap("to_regclass(text)", "regclass"),
    ...["text", "int4", "int8", "bool", "oid", "regclass", "pg_depend", "pg_class"].map((n) => `CREATE TABLE ${n} ()`),
    `SET search_path = ${db.schema}, pg_catalog`
  )
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const table = looseTable("t", ["k", "s", "a"], {
    returning: ["s", "a"],
    onConflict: { target: ["k"], update: ["s"] }
  })
  expect(yield* insertAll(batcher, table, [{ k: 2, a: [1] }, { k: 1, s: "x" }]))
    .toEqual([{ s: "none", a: [1] }, { s: "x", a: null }])
  expect(yield* batcher.stats).toMatchObject({ transactions: 1, splits: 0 })
}, poolOfOne)

for (const setting of ["extra_float_digits = -5", "DateStyle = 'SQL, DMY'", "standard_conforming_strings = off"]) {
  dbTest(`defaults keep their values before and after ${setting}`, function*(db) {
    yield* db.run(
      `CREATE TABLE t (f float8 DEFAULT '0.1234567890123456', s text DEFAULT 'a\\b',
      at timestamptz DEFAULT '2024-01-02 00:00Z')`,
      "SET TimeZone = 'Asia/Kolkata'"
    )
    const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["f", "s", "at"])]
    const given = { f: 0.1234567890123456, s: "a\\b", at: new Date("2024-01-02T00:00Z") }
    for (const change of [`SET ${setting}`, "SELECT", `RESET ${setting.split(" ")[0]}`]) {
      yield* Effect.andThen(db.run(change), insertAll(batcher, table, [{}, given]))
    }
    expect(yield* db.admin.select("SELECT count(*)::int, count(DISTINCT t)::int FROM t")).toEqual([[6, 1]])
  }, poolOfOne)
}

for (const [name, write] of Object.entries({
  alone: (batcher, table, v) => batcher.insert(table, { v }),
  batched: (batcher, table, v) => batcher.insertMany(table, [{ v }, { v }]),
  execute: (batcher, _, v) => batcher.execute("INSERT INTO t VALUES ($1)", [[v]])
})) {
  for (const [kind, before, after, value] of [
    ["TYPE", "ENUM ('1')", "ENUM ('1', 'b')", "b"],
    ["DOMAIN", "float4", "float8", "0.123456789012"]
  ]) {
    dbTest(`a ${kind} is replaced under the same name, ${name}`, function*(db) {
      yield* db.run(`CREATE ${kind} mood AS ${before}`, "CREATE TABLE t (v mood)")
      const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["v"])]
      yield* Effect.replicateEffect(write(batcher, table, "1"), 7)
      yield* db.admin.run(
        `CREATE ${kind} fresh AS ${after}`,
        "ALTER TABLE t ALTER v TYPE fresh USING NULL",
        `ALTER ${kind} mood RENAME TO old`,
        `ALTER ${kind} fresh RENAME TO mood`,
        `DROP ${kind} old`
      )
      yield* write(batcher, table, value)
      expect(yield* db.select("SELECT DISTINCT v::text FROM t WHERE v IS NOT NULL")).toEqual([value])
    }, poolOfOne)
  }
}

dbTest("a default's enum label is renamed, and then swapped with another", function*(db) {
  yield* db.run("CREATE TYPE e AS ENUM ('a', 'b')", "CREATE TABLE t (v e DEFAULT 'a')")
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["v"], { returning: ["v"] })]
  const rename = (from, to) => db.run(`ALTER TYPE e RENAME VALUE '${from}' TO '${to}'`)
  const write = (v) => batcher.insertMany(table, [{}, { v }])
  yield* Effect.andThen(write("b"), rename("a", "c"))
  expect(yield* write("b")).toEqual([{ v: "c" }, { v: "b" }])
  yield* Effect.all([rename("c", "d"), rename("b", "c")])
  expect(yield* write("c")).toEqual([{ v: "d" }, { v: "c" }])
}, { prepare: false })

dbTest("a composite type's fields change places", function*(db) {
  yield* db.run("CREATE TYPE pair AS (a int, b int)", "CREATE TABLE t (v pair)")
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["v"], { returning: ["v"] })]
  yield* batcher.insert(table, { v: { a: 1, b: 2 } })
  yield* db.run("ALTER TYPE pair DROP ATTRIBUTE a, ADD ATTRIBUTE a int")
  expect(yield* batcher.insert(table, { v: { a: 1, b: 2 } })).toEqual({ v: "(2,1)" })
})

for (const grant of ["INSERT", "INSERT (v)"]) {
  dbTest(`repeatable read sees a migration that it waited for, with ${grant}`, function*(db) {
    yield* db.run("CREATE TABLE t (v int DEFAULT 1)", "CREATE TABLE seen (total int)", "GRANT ALL ON seen TO PUBLIC")
    const restricted = yield* asRoleOnOne(db, `${grant}, SELECT ON t`)
    const batcher = yield* restricted(Effect.gen(function*() {
      yield* (yield* SqlClient.SqlClient)`SET default_transaction_isolation = 'repeatable read'`
      return yield* Batcher.make()
    }))
    const table = looseTable("t", ["v"])
    const during = (migration, calls) =>
      Effect.all([calls, db.run("DELETE FROM t"), duringMigration(db, migration, calls)])
    yield* during(["ALTER TABLE t ALTER v SET DEFAULT 2"], batcher.insertMany(table, [{}, { v: 5 }]))
    expect(yield* db.select("SELECT v FROM t ORDER BY v")).toEqual([2, 5])
    yield* during(
      trigger("AFTER INSERT", "t", "INSERT INTO seen SELECT count(*) FROM t"),
      insertAll(batcher, table, [{}, {}])
    )
    expect(yield* db.select("SELECT total FROM seen ORDER BY 1")).toEqual([1, 2])
  })
}

dbTest("a default may use a schema that the role cannot name", function*(db) {
  const hidden = yield* scratch(db.url)
  yield* hidden.run("CREATE FUNCTION f() RETURNS int RETURN 7")
  yield* db.run(`CREATE TABLE t (v int DEFAULT ${hidden.schema}.f())`)
  const batcher = yield* (yield* asRole(db, "INSERT ON t"))(Batcher.make())
  expect(yield* insertAll(batcher, looseTable("t", ["v"]), [{}, { v: 1 }, {}])).toEqual([1, 1, 1])
  expect([yield* db.select("SELECT sum(v)::int FROM t"), (yield* batcher.stats).splits]).toEqual([[15], 0])
})

for (const right of [
  "EXECUTE ON FUNCTION set_config",
  "SELECT ON pg_proc",
  "SELECT ON pg_depend",
  "EXECUTE ON FUNCTION substr(text, int, int)"
]) {
  own.test(`calls succeed without ${right}, and share again once it is granted`, function*(db) {
    yield* db.run("CREATE TABLE t (k int UNIQUE, v int DEFAULT 7)")
    const batcher = yield* (yield* asRole(db, "INSERT ON t"))(Batcher.make())
    const table = looseTable("t", ["k", "v"], { onConflict: { ignore: true } })
    const write = Effect.andThen(
      db.run("DELETE FROM t"),
      together([batcher.insertMany(table, [{ k: 1 }, { k: 2, v: 1 }]), batcher.insert(table, { k: 1 })])
    )
    yield* write
    yield* db.run(`REVOKE ${right} FROM PUBLIC`)
    expect([yield* write, yield* write]).toEqual([[2, 0], [2, 0]])
    expect(yield* db.select("SELECT v FROM t ORDER BY k")).toEqual([7, 1])
    yield* db.run(`GRANT ${right} TO PUBLIC`)
    // A table whose calls go alone is looked at again after a pause.
    yield* Effect.sleep(5)
    expect([yield* write, yield* writersOf(db)]).toEqual([[2, 0], { transactions: 1, statements: 1 }])
  })
}

for (const [name, code, ddl] of [
  ["no right to the sequence", "42501", ["CREATE TABLE t (id serial, n int)"]],
  ["a sequence that has run out", "2200H", [
    "CREATE TABLE t (id int2 GENERATED ALWAYS AS IDENTITY (START 32767), n int)",
    "INSERT INTO t DEFAULT VALUES"
  ]],
  ["a trigger whose table has gone", "42P01", [
    "CREATE TABLE t (n int)",
    ...trigger("AFTER INSERT", "t", "DELETE FROM gone")
  ]]
]) {
  dbTest(`${name} fails a stream, rather than reject each row`, function*(db) {
    yield* db.run(...ddl)
    yield* (yield* asRole(db, "INSERT ON t"))(Effect.gen(function*() {
      const sink = (yield* Batcher.make()).sink(looseTable("t", ["n"]), { onRejected: () => Effect.void })
      const run = Stream.run(Stream.fromIterable(range(5).map((n) => ({ n }))), sink)
      const sql = yield* SqlClient.SqlClient
      expect([yield* outcome(run), yield* outcome(sql.withTransaction(run))]).toEqual([code, code])
    }))
  })
}

const balanced = (table) =>
  deferredTrigger(table, `IF (SELECT sum(n) FROM ${table}) <> 0 THEN RAISE 'no'; END IF`, "balanced")

for (const level of ["read committed", "repeatable read"]) {
  dbTest(`executes see a migration that they waited for, under ${level}`, function*(db) {
    yield* db.run("CREATE TABLE t (n int)", `SET default_transaction_isolation = '${level}'`)
    const batcher = yield* Batcher.make()
    const write = together([5, -5].map((n) => batcher.execute("INSERT INTO t VALUES ($1)", [[n]])))
    yield* write
    expect(yield* duringMigration(db, balanced("t"), write)).toEqual(["P0001", "P0001"])
  }, poolOfOne)
}

dbTest("a SECURITY DEFINER trigger finds tables that its caller cannot see", function*(db) {
  const hidden = yield* scratch(db.url)
  yield* hidden.run(
    "CREATE TABLE entries (n int)",
    ...balanced(`${hidden.schema}.entries`),
    "ALTER FUNCTION balanced SECURITY DEFINER"
  )
  yield* db.run(
    "CREATE TABLE t (n int)",
    ...trigger("AFTER INSERT", "t", "INSERT INTO entries VALUES (NEW.n)", "f"),
    "ALTER FUNCTION f SECURITY DEFINER"
  )
  yield* (yield* asRoleOnOne(db, "INSERT ON t"))(Effect.gen(function*() {
    yield* (yield* SqlClient.SqlClient).unsafe(`SET search_path = ${hidden.schema}, ${db.schema}`)
    expect(yield* insertAll(yield* Batcher.make(), looseTable("t", ["n"]), [{ n: 5 }, { n: -5 }])).toEqual([
      "P0001",
      "P0001"
    ])
  }))
})

dbTest("NULL stays NULL once array_nulls is off", function*(db) {
  yield* db.run("CREATE TABLE t (s text)")
  const write = insertAll(yield* Batcher.make(), looseTable("t", ["s"]), [{ s: null }, { s: "x" }])
  yield* Effect.all([write, db.run("SET array_nulls = off"), write])
  expect(yield* db.select("SELECT count(s)::int FROM t")).toEqual([2])
}, poolOfOne)

own.test("upserts succeed without the right to advisory locks", function*(db) {
  yield* db.run(
    "CREATE TABLE t (k int PRIMARY KEY, e int UNIQUE)",
    "REVOKE ALL ON FUNCTION pg_advisory_xact_lock(int, int) FROM PUBLIC"
  )
  const batcher = yield* (yield* asRole(db, "ALL ON t"))(Batcher.make())
  const table = looseTable("t", ["k", "e"], { onConflict: { target: ["k"], update: ["e"] } })
  expect(yield* batcher.insertMany(table, [{ k: 1, e: 1 }, { k: 2, e: 2 }])).toBe(2)
})

dbTest("a table that is known under two names gains a unique index", function*(db) {
  yield* db.run("CREATE TABLE t (k int PRIMARY KEY, e text)")
  const batcher = yield* Batcher.make()
  const make = (schema) => looseTable("t", ["k", "e"], { onConflict: { ignore: true }, schema })
  yield* batcher.insert(make(), { k: 10 })
  yield* db.run("CREATE UNIQUE INDEX ON t (e)")
  yield* batcher.insert(make(db.schema), { k: 11 })
  expect(yield* insertAll(batcher, make(), [{ k: 2, e: "a" }, { k: 1, e: "a" }])).toEqual([1, 0])
})

dbTest("a default that uses currval follows the key's own nextval", function*(db) {
  yield* db.run("CREATE TABLE t (id serial, root int DEFAULT currval('t_id_seq'))")
  const table = looseTable("t", ["root"], { returning: ["root"] })
  expect(yield* (yield* Batcher.make()).insertMany(table, [{ root: 9 }, {}])).toEqual([{ root: 9 }, { root: 2 }])
})
