/** Which way each kind of table takes, and what would go wrong on a faster one. */
import { expect } from "@effect/vitest"
import { Effect, Logger } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import {
  asRole,
  dbTest,
  deferredTrigger,
  looseTable,
  trigger,
  triggerFunction,
  writersOf
} from "../../support/database.ts"

const ways = {
  statement: { transactions: 1, statements: 1 },
  transaction: { transactions: 1, statements: 3 },
  alone: { transactions: 3, statements: 3 }
}

const create = (columns = "") => `CREATE TABLE t (k int PRIMARY KEY, n int${columns && `, ${columns}`})`
const other = "CREATE TABLE other (n int UNIQUE)"
const fn = (name, body, rest = "") => `CREATE FUNCTION ${name}() RETURNS int LANGUAGE sql ${rest} AS $$ ${body} $$`
const onStatement = (when, body, rest = "") => [
  triggerFunction("f", body),
  `CREATE TRIGGER f ${when} ON t ${rest} EXECUTE FUNCTION f()`
]
const partitioned = [`${create()} PARTITION BY RANGE (k)`, "CREATE TABLE part PARTITION OF t DEFAULT"]
const log = "INSERT INTO other VALUES (NULL)"
const upsert = { target: ["k"], update: ["n"] }

for (const [name, way, ddl, onConflict] of [
  ["generated keys and times", "statement", [create(`a serial, b int GENERATED ALWAYS AS IDENTITY,
    c uuid DEFAULT gen_random_uuid() UNIQUE, d timestamptz DEFAULT now(), e int GENERATED ALWAYS AS (n * 2) STORED`)]],
  ["a foreign key", "statement", [other, create("o int REFERENCES other (n)")]],
  ["a deferred foreign key", "statement", [other, create("o int REFERENCES other (n) INITIALLY DEFERRED")], upsert],
  ["a table that others refer to", "statement", [create(), "CREATE TABLE c (k int REFERENCES t)"], {
    target: ["k"],
    update: ["k", "n"]
  }],
  ["partitions", "statement", partitioned, upsert],
  ["an updated_at trigger", "statement", [
    create("at timestamptz"),
    ...trigger("BEFORE INSERT OR UPDATE", "t", "IF NEW IS DISTINCT FROM OLD THEN NEW.at = clock_timestamp(); END IF")
  ], upsert],
  ["a trigger that only checks its row", "statement", [create(), ...deferredTrigger("t", "ASSERT NEW.k >= 0")]],
  ["a default that reads another table", "statement", [
    other,
    fn("f", "SELECT 1 FROM other"),
    create("d int DEFAULT f()")
  ]],
  ...Object.entries({
    "copies its row": "DECLARE r record; BEGIN r := NEW; r.at = now(); RETURN r; END",
    "may return OLD": "IF NEW IS NOT DISTINCT FROM OLD THEN RETURN OLD; END IF; NEW.at := now()",
    "selects into a field": "SELECT now() INTO NEW.at; RETURN (NEW)"
  }).map(([how, body]) => [`an updated_at trigger that ${how}, on a table that others refer to`, "statement", [
    create("at timestamptz"),
    "CREATE TABLE c (k int REFERENCES t)",
    ...trigger("BEFORE UPDATE", "t", body)
  ], upsert]),
  ["a key to its own table that no row sets", "statement", [create("up int REFERENCES t")], upsert],
  ["an aggregate that someone has overloaded", "statement", [
    other,
    "CREATE AGGREGATE max(bool) (SFUNC = boolor_statefunc, STYPE = bool)",
    fn("f", "SELECT max(n) FROM other"),
    create("d int DEFAULT f()")
  ]],
  ["a trigger that may replace the whole row, on a table that others refer to", "transaction", [
    create(),
    "CREATE TABLE c (k int REFERENCES t)",
    ...trigger("BEFORE UPDATE", "t", "NEW := jsonb_populate_record(NEW, '{}')")
  ], upsert],
  ["a trigger that reads a sequence", "transaction", [
    create("id serial"),
    ...trigger("AFTER INSERT", "t", "PERFORM FROM t_id_seq")
  ]],
  ["an exception handler", "alone", [
    create(),
    ...trigger("BEFORE INSERT", "t", "BEGIN PERFORM FROM t; EXCEPTION WHEN OTHERS THEN END")
  ]],
  ["a trigger on another event", "statement", [other, create(), ...trigger("AFTER UPDATE OR DELETE", "t", log)]],
  ["an AFTER trigger that writes", "transaction", [other, create(), ...trigger("AFTER INSERT", "t", log)]],
  ["a BEFORE trigger that writes", "transaction", [other, create(), ...trigger("BEFORE INSERT", "t", log)]],
  ["a statement trigger that writes", "transaction", [other, create(), ...onStatement("AFTER INSERT", log)]],
  ["a transition table", "transaction", [
    create(),
    ...onStatement("AFTER INSERT", "NULL", "REFERENCING NEW TABLE AS r")
  ]],
  ["a trigger on a partition", "transaction", [other, ...partitioned, ...trigger("AFTER INSERT", "part", log)]],
  ["a check that reads the table, though it claims not to", "transaction", [
    create(),
    fn("f", "SELECT count(*)::int FROM t", "IMMUTABLE"),
    "ALTER TABLE t ADD CHECK (f() < 9)"
  ]],
  ["a domain whose check reads the table through a view", "transaction", [
    create(),
    "CREATE VIEW v AS SELECT k FROM t",
    "CREATE FUNCTION f() RETURNS int STABLE RETURN (SELECT count(*) FROM v)",
    "CREATE DOMAIN d AS int CHECK (f() < 9)",
    "ALTER TABLE t ADD d d"
  ]],
  ["an update of a referenced key", "transaction", [
    create("UNIQUE (n)"),
    "CREATE TABLE c (n int REFERENCES t (n))"
  ], upsert],
  ["an update under a deferrable key", "transaction", [create("UNIQUE (n) DEFERRABLE")], upsert],
  ["a deferred trigger that reads", "alone", [create(), ...deferredTrigger("t", "PERFORM FROM t")]],
  ["one on a table that a trigger writes to", "alone", [
    other,
    create(),
    ...deferredTrigger("other", "PERFORM FROM other"),
    ...trigger("AFTER INSERT", "t", log)
  ]],
  ["a function that changes a setting, two calls deep", "alone", [
    fn("g", "SELECT set_config('app.n', '1', true)::int"),
    fn("f", "SELECT g()"),
    create("d int DEFAULT f()")
  ]],
  ["SET in a trigger", "alone", [create(), ...trigger("BEFORE INSERT", "t", "SET LOCAL app.n = 1")]],
  ["dynamic SQL", "alone", [create(), ...trigger("BEFORE INSERT", "t", "EXECUTE 'SELECT'")]],
  ["a notification", "alone", [create(), ...trigger("AFTER INSERT", "t", "PERFORM pg_notify('c', '')")]],
  ["a rule", "alone", [other, create(), `CREATE RULE r AS ON INSERT TO t DO ALSO ${log}`]]
]) {
  dbTest(`${name}: ${way}`, function*(db) {
    yield* db.run(...ddl)
    const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k", "n"], { onConflict })]
    expect(yield* together(range(3).map((k) => batcher.insert(table, { k, n: k })))).toEqual([1, 1, 1])
    expect(yield* writersOf(db)).toEqual(ways[way])
  })
}

const submitted = (batcher, table, row) => Effect.flatMap(batcher.submit(table, [row]), (receipt) => receipt.await)

for (const exactlyOnce of [false, true]) {
  for (const [how, statement] of Object.entries({
    directly: "WITH s AS (SELECT set_config('app.org', $1, true) AS org) INSERT INTO t (org) SELECT org FROM s",
    "through a function": "INSERT INTO t (org) VALUES (enter($1))"
  })) {
    dbTest(`a tenant that an execute sets ${how} does not reach an insert; exactlyOnce ${exactlyOnce}`, function*(db) {
      yield* db.run(
        "CREATE TABLE t (n int, org text DEFAULT current_setting('app.org', true))",
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY p ON t USING (org = current_setting('app.org', true) AND org <> '')",
        "CREATE FUNCTION enter(org text) RETURNS text RETURN set_config('app.org', org, true)"
      )
      const restricted = yield* asRole(db, "INSERT ON t", `CREATE ON SCHEMA ${db.schema}`)
      const batcher = yield* restricted(Batcher.make({ exactlyOnce }))
      expect(yield* together([batcher.execute(statement, [["red"]]), batcher.insert(looseTable("t", ["n"]), { n: 1 })]))
        .toEqual([1, "42501"])
    })
  }
}

dbTest("an execute that changes the role or the search path does not lose the ledger", function*() {
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const set = (name, value) => batcher.execute("SELECT set_config($1, $2, true)", [[name, value]])
  expect(yield* together([set("role", "pg_monitor"), set("search_path", "")])).toEqual([1, 1])
})

dbTest("calls do not pass together a deferred check on a table that their trigger writes to", function*(db) {
  yield* db.run(
    "CREATE TABLE t (amount int)",
    "CREATE TABLE entries (amount int)",
    ...deferredTrigger("entries", "IF (SELECT sum(amount) FROM entries) <> 0 THEN RAISE 'unbalanced'; END IF"),
    ...trigger("AFTER INSERT", "t", "INSERT INTO entries VALUES (NEW.amount)")
  )
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["amount"])]
  expect(yield* together([5, -5].map((amount) => batcher.insert(table, { amount })))).toEqual(["P0001", "P0001"])
})

dbTest("a deferred trigger runs after the call's other triggers", function*(db) {
  yield* db.run(
    "CREATE TABLE t (k int)",
    "CREATE TABLE lines (k int, n int)",
    "CREATE TABLE sums (total int)",
    ...deferredTrigger("t", "INSERT INTO sums SELECT sum(n) FROM lines WHERE k = NEW.k", "a"),
    ...trigger("AFTER INSERT", "t", "INSERT INTO lines VALUES (NEW.k, 1), (NEW.k, 2)", "b")
  )
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k"])]
  yield* together([1, 2].map((k) => batcher.insert(table, { k })))
  expect(yield* db.select("SELECT total FROM sums")).toEqual([3, 3])
})

for (const [name, ddl, where, rows] of [
  [
    "a trigger drops an update",
    [
      "CREATE UNIQUE INDEX ON t (k)",
      "CREATE TRIGGER s BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"
    ],
    undefined,
    [["1", 1], ["1", 2], ["1.0", 3]]
  ],
  ["a partial index leaves a row out", ["CREATE UNIQUE INDEX ON t (k) WHERE v > 0"], "v > 0", [
    ["1", 0],
    ["1", 2],
    ["1.0", 3]
  ]]
]) {
  dbTest(`spellings of one key keep their order when ${name}`, function*(db) {
    yield* db.run("CREATE TABLE t (k numeric, v int)", "INSERT INTO t VALUES (1, 1)", ...ddl)
    const table = looseTable("t", ["k", "v"], { onConflict: { target: ["k"], where, update: ["v"] } })
    const batcher = yield* Batcher.make()
    yield* together(rows.map(([k, v]) => batcher.insert(table, { k, v })))
    expect(yield* db.select("SELECT v FROM t WHERE v > 0")).toEqual([3])
  })
}

dbTest("citext keys keep their order under suppress_redundant_updates_trigger", function*(db) {
  yield* db.run(
    "CREATE EXTENSION IF NOT EXISTS citext SCHEMA public",
    "CREATE TABLE t (k citext PRIMARY KEY, v int)",
    "INSERT INTO t VALUES ('a', 1)",
    "CREATE TRIGGER s BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"
  )
  const batcher = yield* Batcher.make()
  const table = looseTable("t", ["k", "v"], { onConflict: { target: ["k"], update: ["v"] } })
  expect(yield* together([["a", 1], ["a", 2], ["A", 3]].map(([k, v]) => batcher.insert(table, { k, v }))))
    .toEqual([0, 1, 1])
  expect(yield* db.select("SELECT v FROM t")).toEqual([3])
})

dbTest("the first of two rows wins a unique index on a generated column", function*(db) {
  yield* db.run("CREATE TABLE t (k int PRIMARY KEY, s text, low text GENERATED ALWAYS AS (lower(s)) STORED UNIQUE)")
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k", "s"], { onConflict: { ignore: true } })]
  expect(yield* together([{ k: 2, s: "a" }, { k: 1, s: "A" }].map((row) => batcher.insert(table, row)))).toEqual([1, 0])
})

dbTest("a call does not move past the table that its statement trigger writes to", function*(db) {
  yield* db.run(
    "CREATE TABLE totals (k int PRIMARY KEY, n int)",
    "INSERT INTO totals VALUES (1, 0)",
    "CREATE TABLE t (n int)",
    ...onStatement("AFTER INSERT", "UPDATE totals SET n = n + 1")
  )
  const batcher = yield* Batcher.make()
  const totals = looseTable("totals", ["k", "n"], { onConflict: { target: ["k"], update: ["n"] } })
  yield* together([submitted(batcher, looseTable("t", ["n"]), {}), submitted(batcher, totals, { k: 1, n: 0 })])
  expect(yield* db.select("SELECT n FROM totals")).toEqual([0])
})

dbTest("ordered calls keep their places around one that goes alone", function*(db) {
  yield* db.run("CREATE TABLE t (id serial, n int)")
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["n"])]
  const alone = batcher.execute("INSERT INTO t (n) VALUES (set_config('app.n', '2', true)::int)", [[]])
  const submit = (n) => submitted(batcher, table, { n })
  yield* together([submit(0), submit(1), alone, submit(3), submit(4)])
  expect(yield* db.select("SELECT n FROM t ORDER BY id")).toEqual(range(5))
  expect(yield* writersOf(db)).toEqual({ transactions: 3, statements: 3 })
})

for (const [name, way, setUp, there, back] of [
  [
    "a trigger is made and dropped",
    "transaction",
    [triggerFunction("f", log)],
    "CREATE TRIGGER f AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()",
    "DROP TRIGGER f ON t"
  ],
  [
    "a trigger is enabled and disabled",
    "transaction",
    [...trigger("AFTER INSERT", "t", log, "f"), "ALTER TABLE t DISABLE TRIGGER f"],
    "ALTER TABLE t ENABLE TRIGGER f",
    "ALTER TABLE t DISABLE TRIGGER f"
  ],
  [
    "a trigger's function is replaced",
    "alone",
    trigger("AFTER INSERT", "t", "NULL", "f"),
    triggerFunction("f", "NOTIFY c"),
    triggerFunction("f", "NULL")
  ],
  [
    "a deferred trigger comes and goes",
    "alone",
    [triggerFunction("f", log)],
    deferredTrigger("t", log, "f")[1],
    "DROP TRIGGER f ON t"
  ],
  [
    "a check comes and goes",
    "transaction",
    [fn("f", "SELECT count(*)::int FROM t")],
    "ALTER TABLE t ADD CONSTRAINT c CHECK (f() < 9)",
    "ALTER TABLE t DROP CONSTRAINT c"
  ],
  [
    "a column of a domain comes and goes",
    "transaction",
    [fn("f", "SELECT count(*)::int FROM t"), "CREATE DOMAIN d AS int CHECK (f() < 9)"],
    "ALTER TABLE t ADD d d",
    "ALTER TABLE t DROP d"
  ],
  [
    "a column takes a domain and loses it",
    "transaction",
    [fn("f", "SELECT count(*)::int FROM t"), "CREATE DOMAIN d AS int CHECK (f() < 9)"],
    "ALTER TABLE t ALTER k TYPE d",
    "ALTER TABLE t ALTER k TYPE int"
  ],
  [
    "row security is turned on and off",
    "transaction",
    ["CREATE POLICY p ON t USING (NOT EXISTS (SELECT FROM t))"],
    "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    "ALTER TABLE t DISABLE ROW LEVEL SECURITY"
  ]
]) {
  dbTest(`the very next flush changes its way when ${name}`, function*(db) {
    yield* db.run(other, create(), ...setUp)
    const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k"])]
    const after = Effect.fnUntraced(function*(...migrations) {
      yield* db.run("DELETE FROM t", ...migrations)
      expect(yield* together(range(3).map((k) => batcher.insert(table, { k })))).toEqual([1, 1, 1])
      return yield* writersOf(db)
    })
    expect([yield* after(), yield* after(there), yield* after(back)]).toEqual([
      ways.statement,
      ways[way],
      ways.statement
    ])
  })
}

dbTest("executes stop sharing when a function that they call starts to change a setting", function*(db) {
  yield* db.run("CREATE TABLE t (n int)", fn("f", "SELECT 1"))
  const insert = (yield* Batcher.make()).execute("INSERT INTO t VALUES (f())", [[]])
  const write = Effect.andThen(together([insert, insert, insert]), writersOf(db))
  expect(yield* write).toEqual(ways.statement)
  yield* db.run("DELETE FROM t", fn("f", "SELECT set_config('app.n', '1', true)::int").replace(" ", " OR REPLACE "))
  expect(yield* write).toEqual(ways.alone)
})

dbTest("the reason that a table's calls cannot share is logged once", function*(db) {
  yield* db.run(other, create(), ...trigger("AFTER INSERT", "t", log))
  const logs = []
  const logger = Logger.layer([Logger.map(Logger.formatStructured, (entry) => void logs.push(entry))])
  const [batcher, table] = [yield* Effect.provide(Batcher.make(), logger), looseTable("t", ["k"])]
  for (const first of [0, 3]) yield* together(range(3).map((k) => batcher.insert(table, { k: first + k })))
  expect(logs).toMatchObject([{
    level: "INFO",
    annotations: { table: "t", reason: expect.stringContaining("code that writes to tables") }
  }])
})

dbTest(
  "under a steady light load, calls with a statement each go side by side, and a burst still shares",
  function*(db) {
    yield* db.run(create(), other, ...trigger("AFTER INSERT", "t", log))
    const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k"])]
    const transactionsFor = Effect.fnUntraced(function*(calls) {
      yield* Effect.andThen(db.run("DELETE FROM t"), together(range(calls).map((k) => batcher.insert(table, { k }))))
      return (yield* writersOf(db)).transactions
    })
    const light = yield* Effect.forEach(range(30), () => transactionsFor(3))
    expect([light[0], light.at(-1), yield* transactionsFor(50)]).toEqual([1, 3, 1])
  }
)
