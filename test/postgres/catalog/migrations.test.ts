import { expect } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, together } from "../../support/calls.ts"
import { dbTest, looseTable, trigger, triggerFunction } from "../../support/database.ts"

const at = new Date("2024-11-03T05:30Z")

const ways = {
  alone: (batcher, table, v) => batcher.insert(table, { v }),
  batched: (batcher, table, v) => batcher.insertMany(table, [{ v }, { v }]),
  "in a transaction": (batcher, table, v, db) => db.sql.withTransaction(batcher.insert(table, { v }))
}

for (const [from, before, to, after, stored] of [
  ["int", 1, "text", "x", "x"],
  ["int", 1, "numeric", 1.5, "1.5"],
  ["float4", 1, "float8", 0.123456789012, "0.123456789012"],
  ["date", at, "timestamp", at, "2024-11-03 05:30:00"],
  ["text[]", [], "jsonb", [], "[]"],
  ["text", "a", "jsonb", { a: 1 }, `{"a": 1}`],
  ["varchar(1)", "a", "varchar(3)", "abc", "abc"]
]) {
  for (const [way, write] of Object.entries(ways)) {
    dbTest(`${from} becomes ${to} between two inserts, ${way}`, function*(db) {
      yield* db.run(`CREATE TABLE t (v ${from})`)
      const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["v"])]
      yield* Effect.replicateEffect(write(batcher, table, before, db), 7)
      yield* db.admin.run(`ALTER TABLE t ALTER v TYPE ${to} USING NULL`)
      yield* write(batcher, table, after, db)
      expect(yield* db.select("SELECT DISTINCT v::text FROM t WHERE v IS NOT NULL")).toEqual([stored])
    }, { maxConnections: 1 })
  }
}

const refuse =
  "CREATE FUNCTION judge(v int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN IF v < 0 THEN RAISE 'no'; END IF; RETURN true; END $$"

for (const [constraint, value] of [["CHECK (VALUE > 0)", -1], ["CHECK (judge(VALUE))", -1], ["NOT NULL", null]]) {
  for (const [way, write] of Object.entries(ways)) {
    dbTest(`a domain's ${constraint} does not judge a column that has left it, ${way}`, function*(db) {
      yield* db.run(refuse, `CREATE DOMAIN d AS int DEFAULT 1 ${constraint}`, "CREATE TABLE t (v d)")
      const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["v"])]
      yield* Effect.replicateEffect(write(batcher, table, 1, db), 7)
      yield* db.admin.run("DELETE FROM t", "ALTER TABLE t ALTER v TYPE int")
      yield* write(batcher, table, value, db)
      expect(yield* db.select("SELECT DISTINCT v FROM t")).toEqual([value])
    }, { maxConnections: 1 })
  }
}

dbTest("get or create returns a column whose new type the driver cannot decode", function*(db) {
  // With a statement trigger, the INSERT and the lookup are separate statements.
  yield* db.run(
    "CREATE TABLE t (k int PRIMARY KEY, v float8, w bit(3))",
    "CREATE TABLE audit (n int)",
    triggerFunction("note", "INSERT INTO audit SELECT count(*) FROM audit"),
    "CREATE TRIGGER note BEFORE INSERT ON t EXECUTE FUNCTION note()"
  )
  const batcher = yield* Batcher.make()
  const table = looseTable("t", ["k", "v"], { onConflict: { target: ["k"], select: true }, returning: ["v"] })
  yield* batcher.insert(table, { k: 1, v: 0 })
  yield* db.admin.run("ALTER TABLE t RENAME v TO old", "ALTER TABLE t RENAME w TO v")
  expect(yield* batcher.insert(table, { k: 2, v: "011" })).toEqual({ v: "011" })
})

dbTest("new defaults, triggers and rules are honoured at once", function*(db) {
  yield* db.run("CREATE TABLE t (id serial, v int)")
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["v"])]
  const write = Effect.suspend(() => together([{}, { v: 2 }].map((row) => batcher.insert(table, row))))
  yield* write
  for (const value of [7, 8]) yield* Effect.andThen(db.run(`ALTER TABLE t ALTER v SET DEFAULT ${value}`), write)
  expect(yield* db.select("SELECT v FROM t ORDER BY id")).toEqual([null, 2, 7, 2, 8, 2])
  yield* db.run(...trigger("BEFORE INSERT", "t", "IF NEW.v = 2 THEN RETURN NULL; END IF"))
  expect(yield* write).toEqual([1, 0])
  yield* db.run("CREATE RULE r AS ON INSERT TO t DO INSTEAD NOTHING")
  expect(yield* write).toEqual([0, 0])
})

dbTest("a new foreign key is noticed before rows are reordered", function*(db) {
  yield* db.run("CREATE TABLE p (id int PRIMARY KEY)", "CREATE TABLE c (p int)")
  const [parents, children] = [looseTable("p", ["id"]), looseTable("c", ["p"])]
  const batcher = yield* Batcher.make({ concurrency: 1, tables: [parents, children] })
  yield* db.run("ALTER TABLE c ADD FOREIGN KEY (p) REFERENCES p")
  expect(yield* together([batcher.insert(children, { p: 1 }), batcher.insert(parents, { id: 1 })])).toEqual([
    "23503",
    1
  ])
})

dbTest("a new partition's trigger, and a type whose schema is renamed, are noticed", function*(db) {
  const [before, after] = [`${db.schema}_a`, `${db.schema}_b`]
  yield* Effect.addFinalizer(() => Effect.orDie(db.run(`DROP SCHEMA IF EXISTS ${before}, ${after} CASCADE`)))
  yield* db.run(
    `CREATE SCHEMA ${before}`,
    `CREATE TYPE ${before}.e AS ENUM ('a')`,
    `CREATE TABLE t (n int, v ${before}.e) PARTITION BY LIST (n)`,
    "CREATE TABLE seen (total int)"
  )
  const table = looseTable("t", ["n", "v"])
  const batcher = yield* Batcher.make({ tables: [table] })
  const write = Effect.suspend(() => together([1, 2].map((n) => batcher.insert(table, { n, v: "a" }))))
  yield* db.run(
    "CREATE TABLE rest PARTITION OF t DEFAULT",
    ...trigger("AFTER INSERT", "rest", "INSERT INTO seen SELECT count(*) FROM t")
  )
  yield* write
  yield* db.run(`ALTER SCHEMA ${before} RENAME TO ${after}`)
  expect(yield* write).toEqual([1, 1])
  expect(yield* db.select("SELECT total FROM seen ORDER BY 1")).toEqual([1, 2, 3, 4])
}, { prepare: false })

dbTest("a ledger that has gone is no row's fault", function*(db) {
  yield* db.run("CREATE TABLE t (v int)")
  const batcher = yield* Batcher.make({ exactlyOnce: { schema: db.schema } })
  yield* db.run("DROP TABLE batcher_ledger")
  const sink = batcher.sink(looseTable("t", ["v"]), { onRejected: () => Effect.void })
  expect(yield* outcome(Stream.run(Stream.make({ v: 1 }, { v: 2 }), sink))).toBe("42P01")
})

dbTest("a table or column that comes, goes or is replaced needs no restart", function*(db) {
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["a", "b"], { returning: ["c"] })]
  const after = (...statements) => Effect.andThen(db.run(...statements), outcome(batcher.insert(table, { a: 1, b: 2 })))
  expect(yield* after()).toBe("ValidationError")
  expect(yield* after("CREATE TABLE t (a int, c int DEFAULT 1)")).toBe("ValidationError")
  expect(yield* after("ALTER TABLE t ADD b int")).toEqual({ c: 1 })
  expect(yield* after("ALTER TABLE t RENAME b TO d")).toBe("ValidationError")
  expect(yield* after("ALTER TABLE t RENAME d TO b")).toEqual({ c: 1 })
  expect(yield* after("ALTER TABLE t RENAME TO old", "CREATE TABLE t (a int, b int, c point DEFAULT '(1,2)')"))
    .toEqual({ c: "(1,2)" })
  expect(yield* after("DROP TABLE t")).toBe("ValidationError")
})

for (const [from, before, to, after] of [
  ["int", "1", "bigint", "3000000000"],
  ["int", "1", "numeric", "1.5"],
  ["boolean", "true", "text", "pending"],
  ["jsonb", "{}", "text", "x"]
]) {
  dbTest(`after ${from} becomes ${to}, a lone call can store what only the new type takes`, function*(db) {
    const table = looseTable("t", ["v"])
    for (
      const write of [(b, v) => b.insert(table, { v }), (b, v) => b.execute("INSERT INTO t (v) VALUES ($1)", [[v]])]
    ) {
      yield* db.run("DROP TABLE IF EXISTS t", `CREATE TABLE t (v ${from})`)
      const batcher = yield* Batcher.make()
      yield* write(batcher, before)
      yield* db.run("TRUNCATE t", `ALTER TABLE t ALTER v TYPE ${to}`)
      expect([yield* outcome(write(batcher, after)), yield* db.select("SELECT v::text FROM t")]).toEqual([1, [after]])
    }
  })
}
