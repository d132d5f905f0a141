/** A sink rejects a row only on evidence that the row is at fault. */
import { expect } from "@effect/vitest"
import { Effect, identity, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { SqlClient } from "effect/sql"
import { outcome, range } from "../../support/calls.ts"
import { asRole, dbTest, deferredTrigger, looseTable, trigger } from "../../support/database.ts"

const t = looseTable("t", ["k", "s"])
const create = (more = "") => `CREATE TABLE t (k int PRIMARY KEY, s text${more && `, ${more}`})`
const tenant = "current_setting('app.tenant')"
const audit = (columns, values) => [
  create(),
  `CREATE TABLE audit (${columns})`,
  ...trigger("AFTER INSERT", "t", `INSERT INTO audit ${values}`)
]
const partitioned = (end) => [
  `${create()} PARTITION BY RANGE (k)`,
  `CREATE TABLE part PARTITION OF t FOR VALUES FROM (0) TO (${end})`
]
const policy = (check) => [create(), "ALTER TABLE t ENABLE ROW LEVEL SECURITY", `CREATE POLICY p ON t USING (${check})`]

/** For each way to run the stream: its error or its count of rows written, and the keys that it rejected. */
const load = Effect.fnUntraced(function*(db, texts, settings = { "app.tenant": "" }) {
  const restricted = yield* asRole(db, `ALL ON ALL TABLES IN SCHEMA ${db.schema}`)
  return yield* restricted(Effect.gen(function*() {
    const [batcher, sql] = [yield* Batcher.make(), yield* SqlClient.SqlClient]
    const run = Effect.fnUntraced(function*(wrap, maxRows) {
      yield* db.run("DELETE FROM t")
      const rejected = []
      const own = maxRows === undefined ? batcher : yield* Batcher.make({ maxRows })
      const sink = own.sink(t, { onRejected: ({ k }) => Effect.sync(() => rejected.push(k)) })
      const stream = Stream.run(Stream.fromIterable(texts.map((s, k) => ({ k, s }))), sink)
      return [yield* outcome(wrap(Effect.map(Batcher.withSettings(stream, settings), (n) => n.written))), rejected]
    })
    return [yield* run(identity), yield* run(identity, 1), yield* run(sql.withTransaction)]
  }))
})

for (const [name, code, ddl] of [
  ["an audit trigger that a new column has broken", "42601", audit("k int", "SELECT NEW.*")],
  ["an audit table with a new NOT NULL column", "23502", audit("k int, who text NOT NULL", "VALUES (NEW.k)")],
  ["an audit column that is too short", "22001", audit("op char(1)", "VALUES (TG_OP)")],
  ["a trigger that casts a missing setting", "22P02", audit("who int", `VALUES (${tenant}::int)`)],
  ["a default that casts a missing setting", "22P02", [create(`tenant int DEFAULT ${tenant}::int`)]],
  ["a default that is too long", "22001", [create("code varchar(1) DEFAULT 'ab'::text")]],
  ["a default that fails its check", "23514", [create(`tenant text DEFAULT ${tenant} CHECK (tenant <> '')`)]],
  ["a default without a parent", "23503", [create("up int DEFAULT -1 REFERENCES t")]],
  ["a NOT NULL column that rows cannot give", "23502", [create("owner int NOT NULL")]],
  ["a policy that casts a missing setting", "22P02", policy(`k > ${tenant}::int`)],
  ["a policy with no tenant", "42501", policy(`s = ${tenant}`)],
  ["a trigger that demands a tenant", "P0001", [
    create(),
    ...trigger("BEFORE INSERT", "t", `IF ${tenant} = '' THEN RAISE 'no tenant'; END IF`)
  ]],
  ["an AFTER trigger that refuses everything", "P0001", [create(), ...trigger("AFTER INSERT", "t", "RAISE 'closed'")]],
  ["a broken audit trigger that passes NULLs", "42601", audit("k int", "SELECT NEW.* WHERE NEW.s IS NOT NULL")],
  ["a demand for a tenant that names the row", "P0001", [
    create(),
    ...trigger("BEFORE INSERT", "t", `IF ${tenant} = '' THEN RAISE 'no tenant for %', NEW.k; END IF`)
  ]],
  ["a demand for a tenant, on partitions", "P0001", [
    ...partitioned(9),
    ...trigger("BEFORE INSERT", "t", `IF ${tenant} = '' THEN RAISE 'no tenant'; END IF`)
  ]],
  ["a missing partition for today", "23514", [
    "CREATE TABLE t (k int, s text, day date DEFAULT now()) PARTITION BY RANGE (day)"
  ]],
  ["a foreign key with a missing tenant in it", "23503", [
    "CREATE TABLE p (tenant text, s text, PRIMARY KEY (tenant, s))",
    "INSERT INTO p VALUES ('acme', 'a')",
    `CREATE TABLE t (k int, s text NOT NULL, tenant text DEFAULT ${tenant}, FOREIGN KEY (tenant, s) REFERENCES p)`
  ]],
  ["a trigger that finds no configuration", "P0002", [
    create(),
    ...trigger("BEFORE INSERT", "t", "SELECT 'x' INTO STRICT NEW.s WHERE false")
  ]]
]) {
  dbTest(`${name} fails the stream`, function*(db) {
    yield* db.run(...ddl)
    expect(yield* load(db, ["a", "b", "c"])).toEqual(range(3).map(() => [code, []]))
  })
}

for (const [name, ddl] of Object.entries({
  "a check": [create("CHECK (s <> '0')")],
  "a check on a generated column": [create("n int GENERATED ALWAYS AS (s::int) STORED CHECK (n > 0)")],
  "a check that cannot be evaluated": [create("CHECK (1 / s::int >= 0)")],
  "a check beneath a view": ["CREATE TABLE b (k int PRIMARY KEY, s text CHECK (s <> '0'))", "CREATE VIEW t AS TABLE b"],
  "a partition's own check": [...partitioned(9), "ALTER TABLE part ADD CHECK (s <> '0')"],
  "a missing partition": [
    "CREATE TABLE t (k int, s text) PARTITION BY LIST (s)",
    "CREATE TABLE part PARTITION OF t FOR VALUES IN ('1')"
  ],
  "an AFTER trigger's RAISE about the key": [
    create(),
    ...trigger("AFTER INSERT", "t", "IF NEW.k NOT IN (2, 4) THEN RAISE 'no'; END IF")
  ],
  "a policy": policy(`s = ${tenant}`),
  "a trigger's RAISE": [create(), ...trigger("BEFORE INSERT", "t", "IF NEW.s = '0' THEN RAISE 'no'; END IF")],
  "an AFTER trigger's RAISE": [create(), ...trigger("AFTER INSERT", "t", "IF NEW.s = '0' THEN RAISE 'no'; END IF")],
  "a trigger's arithmetic": [create(), ...trigger("BEFORE INSERT", "t", "PERFORM 1 / NEW.s::int")],
  "a check of the table that a trigger writes to": audit("s text CHECK (s <> '0')", "VALUES (NEW.s)")
})) {
  dbTest(`${name} rejects its rows, first, last and in a run`, function*(db) {
    yield* db.run(...ddl)
    const [whole, , joined] = yield* load(db, ["0", "0", "1", "0", "1", "0", "0"], { "app.tenant": "1" })
    expect([whole, joined]).toEqual(range(2).map(() => [2, [0, 1, 3, 5, 6]]))
    expect(yield* db.select("SELECT k FROM t ORDER BY k")).toEqual([2, 4])
  })
}

for (const [name, ddl] of Object.entries({
  "a check": [create("CHECK (s = 'good')")],
  "a length": ["CREATE TABLE t (k int, s varchar(1))"],
  "a trigger's RAISE": [create(), ...trigger("BEFORE INSERT", "t", "IF NEW.s <> 'good' THEN RAISE 'no'; END IF")],
  "a trigger's cast": audit("n int", "VALUES (NEW.s::int)")
})) {
  dbTest(`${name} rejects a stream of nothing but bad rows`, function*(db) {
    yield* db.run(...ddl)
    expect(yield* load(db, ["bad", "bad"])).toEqual(range(3).map(() => [0, [0, 1]]))
  })
}

for (const maxRows of [1, 3]) {
  dbTest(`a trigger that breaks in mid-stream fails it, after the ${maxRows} row(s) before`, function*(db) {
    yield* db.run(...audit("k int", "VALUES (NEW.k)"))
    const sink = (yield* Batcher.make({ maxRows })).sink(t, {
      onRejected: () => Effect.die("no row is at fault"),
      onProgress: () => db.run("DELETE FROM audit", "ALTER TABLE audit ADD who text NOT NULL")
    })
    expect(yield* outcome(Stream.run(Stream.fromIterable(range(9).map((k) => ({ k }))), sink))).toBe("23502")
    expect(yield* db.select("SELECT k FROM t")).toEqual(range(maxRows))
  })
}

dbTest("a row that is skipped is no evidence that the table works", function*(db) {
  yield* db.run(create(), "INSERT INTO t VALUES (0), (2)", ...trigger("AFTER INSERT", "t", "PERFORM 1 / 0"))
  const table = looseTable("t", ["k"], { onConflict: { ignore: true } })
  const sink = (yield* Batcher.make()).sink(table, { onRejected: () => Effect.die("no row is at fault") })
  expect(yield* outcome(Stream.run(Stream.fromIterable(range(4).map((k) => ({ k }))), sink))).toBe("22012")
})

dbTest("a deferred trigger that refuses every row fails the stream", function*(db) {
  yield* db.run(create(), ...deferredTrigger("t", "PERFORM 1 / 0"))
  const sink = (yield* Batcher.make()).sink(t, { onRejected: () => Effect.die("no row is at fault") })
  expect(yield* outcome(Stream.run(Stream.make({ k: 1 }, { k: 2 }), sink))).toBe("22012")
})
