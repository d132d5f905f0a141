/** `onConflict.select` where a trigger sets the key, and DO UPDATE would be refused or noticed. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { SqlClient } from "effect/sql"
import { outcome, range, together } from "../../support/calls.ts"
import { asRole, looseTable, ownServer, trigger, triggerFunction } from "../../support/database.ts"
import { routes } from "../../support/routes.ts"

const own = ownServer({ fsync: "off" })
const tableOn = (arbiter = { target: ["k"] }) =>
  looseTable("t", ["k", "n"], { returning: ["n", "fresh"], onConflict: { ...arbiter, select: true } })
const [created, got] = [(n) => ({ n, fresh: true }), (n) => ({ n, fresh: false })]
const rowsOf = (...keys) => keys.map((k, n) => ({ k, n }))
const create = "CREATE TABLE t (n int, k text UNIQUE)"
const logging = [
  "CREATE TABLE log (id serial, what text)",
  ...trigger("BEFORE INSERT", "t", "NEW.k := lower(NEW.k); INSERT INTO log (what) VALUES (NEW.k)")
]
const onUpdate = (body) => [
  triggerFunction("noticed", body),
  "CREATE TRIGGER noticed BEFORE UPDATE ON t EXECUTE FUNCTION noticed()"
]
const publish = (db) => db.run(`CREATE PUBLICATION ${db.schema} FOR TABLE t`)
const grants = ["SELECT, INSERT ON t, log", "USAGE ON log_id_seq"]

/** Each may give a function that runs calls as another role. */
const obstacles = {
  "a publication": publish,
  "no right to update": (db) => asRole(db, ...grants, `CREATE ON SCHEMA ${db.schema}`),
  "an audit of UPDATE statements": (db) => db.run(...onUpdate("INSERT INTO log (what) VALUES ('update')")),
  "a ban on UPDATE statements": (db) => db.run(...onUpdate("RAISE 'append only'"))
}

for (const [name, setUp] of Object.entries(obstacles)) {
  for (const [route, send] of Object.entries(routes)) {
    own.test(`new and stored keys, with the trigger's effects once, under ${name}, ${route}`, function*(db) {
      yield* db.run(create, ...logging)
      const as = (yield* setUp(db)) ?? ((effect) => effect)
      const rows = rowsOf("A", "a", "B), (x)=(", "b), (X)=(")
      const call = Effect.flatMap(SqlClient.SqlClient, (sql) => send({ ...db, sql }, tableOn(), rows))
      expect(yield* as(call)).toEqual([created(0), got(0), created(2), got(2)])
      expect(yield* db.select("SELECT what FROM log ORDER BY what")).toEqual(["a", "a", "b), (x)=(", "b), (x)=("])
    })
  }
}

const lower = trigger("BEFORE INSERT", "t", "NEW.k := lower(NEW.k)")
const pair = ["CREATE TABLE t (n int, k text, org int DEFAULT 1, UNIQUE (org, k))"]
const twoIndexes = ["CREATE TABLE t (n int, other int DEFAULT 1 UNIQUE, k text UNIQUE)"]

/** The keys conflict. `isLost`: the error does not tell the key. */
const shapes = {
  "two columns": { ddl: pair, arbiter: { target: ["org", "k"] } },
  "a partial index on an expression": {
    ddl: [
      "CREATE TABLE t (n int, k varchar)",
      "CREATE UNIQUE INDEX i ON t (reverse(k)) WHERE n < 9",
      "INSERT INTO t VALUES (9, 'ab')"
    ],
    arbiter: { index: "i" }
  },
  "partitions": { ddl: [`${create} PARTITION BY LIST (k)`, "CREATE TABLE part PARTITION OF t DEFAULT"] },
  "a comma in one of two columns": {
    ddl: pair,
    arbiter: { target: ["org", "k"] },
    keys: ["A, b", "a, B"],
    isLost: true
  },
  "another index": { ddl: twoIndexes, isLost: true },
  "NULL beside 'null'": {
    ddl: ["CREATE TABLE t (n int, k text UNIQUE NULLS NOT DISTINCT)", "INSERT INTO t VALUES (9, 'null')"],
    keys: [null, null],
    isLost: true
  }
}

for (const [name, { arbiter, ddl, isLost, keys = ["Ab", "aB"] }] of Object.entries(shapes)) {
  own.test(`a stored key gives the right row or none, with ${name}`, function*(db) {
    yield* db.run(...ddl, ...lower, ...onUpdate("NULL"))
    expect(yield* routes.shared(db, tableOn(arbiter), rowsOf(...keys))).toEqual([created(0), got(0)])
    const role = yield* asRole(db, `SELECT, INSERT ON ALL TABLES IN SCHEMA ${db.schema}`)
    expect(yield* role(routes.shared(db, tableOn(arbiter), rowsOf(keys[1]))))
      .toEqual([isLost ? "ResultUnavailable" : got(0)])
  })
}

own.test("a key from a counter finds the row that it met, and takes one number", function*(db) {
  yield* db.run("CREATE TABLE t (n int, k int UNIQUE)", "INSERT INTO t VALUES (10, 1), (20, 2)")
  yield* db.run("CREATE TABLE counter AS SELECT 0 AS last")
  yield* db.run(...trigger("BEFORE INSERT", "t", "UPDATE counter SET last = last + 1 RETURNING last INTO NEW.k"))
  yield* publish(db)
  expect(yield* routes.alone(db, tableOn(), rowsOf(2, 1, 1))).toEqual([got(10), got(20), created(2)])
})

own.test("under policies with none for UPDATE, a new key is stored, and a bad row gets its own error", function*(db) {
  yield* db.run(create, ...lower, "ALTER TABLE t ENABLE ROW LEVEL SECURITY")
  yield* db.run("CREATE POLICY r ON t FOR SELECT USING (true)", "CREATE POLICY w ON t FOR INSERT WITH CHECK (n <> 1)")
  const role = yield* asRole(db, "SELECT, INSERT ON t")
  expect(yield* role(routes.shared(db, tableOn(), rowsOf("A", "B", "a"))))
    .toEqual([created(0), "42501", "ResultUnavailable"])
})

own.test("calls share a transaction again once DO UPDATE is known to be refused", function*(db) {
  yield* db.run(create, ...lower)
  const [batcher, table] = [yield* Batcher.make(), tableOn()]
  expect(yield* outcome(batcher.insert(table, { k: "before", n: -1 }))).toEqual(created(-1))
  yield* publish(db)
  expect(yield* outcome(batcher.insert(table, { k: "BEFORE" }))).toEqual(got(-1))
  yield* db.run("ALTER TABLE t ADD at timestamptz DEFAULT now()")
  yield* batcher.insert(table, { k: "BEFORE" })
  yield* together(range(10).map((n) => batcher.insert(table, { k: `${n}`, n })))
  expect(yield* db.select("SELECT count(DISTINCT at)::int FROM t WHERE n >= 0")).toEqual([1])
})
