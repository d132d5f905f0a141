/** `onConflict.select`. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, range, start, together } from "../../support/calls.ts"
import {
  asRole,
  dbTest,
  holding,
  looseTable,
  ownServer,
  trigger,
  triggerFunction,
  until,
  writersOf
} from "../../support/database.ts"
import { routes } from "../../support/routes.ts"

const own = ownServer({ fsync: "off" })
const byKey = { target: ["k"] }
const tableOn = (arbiter = byKey, keys = ["k", "n"]) =>
  looseTable("t", keys, { returning: ["n", "fresh"], onConflict: { ...arbiter, select: true } })
const [created, got] = [(n) => ({ n, fresh: true }), (n) => ({ n, fresh: false })]
const create = (rest = "k int PRIMARY KEY") => `CREATE TABLE t (n int, ${rest})`
const rowsOf = (...keys) => keys.map((k, n) => ({ k, n }))

for (const [route, send] of Object.entries(routes)) {
  dbTest(`each row gets the new row or the stored one, with no right to update and no lock, ${route}`, function*(db) {
    yield* db.run(create(), "INSERT INTO t VALUES (20, 2), (30, 3)")
    const stored = db.select("SELECT ctid::text, xmin::text, xmax::text FROM t WHERE n >= 20 ORDER BY k")
    yield* holding(db, "SELECT FROM t WHERE k = 3 FOR UPDATE")
    const before = yield* stored
    const role = yield* asRole(db, "SELECT (k, n), INSERT ON t", `CREATE ON SCHEMA ${db.schema}`)
    expect(yield* role(send(db, tableOn(), rowsOf(3, 1, 2, 0)))).toEqual([got(30), created(1), got(20), created(3)])
    expect(yield* role(send(db, tableOn(), rowsOf(5, 3, 5, "05")))).toEqual([created(0), got(30), got(0), got(0)])
    expect(yield* role(send(db, tableOn(), rowsOf(6, "06")))).toEqual([created(0), got(0)])
    expect(yield* stored).toEqual(before)
  })
}

const lower = trigger("BEFORE INSERT", "t", "NEW.k := lower(NEW.k)")
const text = create("k text PRIMARY KEY")
const index = (definition) => `CREATE UNIQUE INDEX i ON t ${definition}`

/** The first two keys conflict, and the third differs. `locks`: only the INSERT knows the key. */
const cases = {
  "a rounded key": { ddl: [create("k numeric(5,1) UNIQUE")], keys: ["1.04", "1", "1.1"] },
  "a domain with a scale": {
    ddl: ["CREATE DOMAIN tenths AS numeric(5,1) NOT NULL", create("k tenths UNIQUE")],
    keys: ["1", "1.04", "1.1"]
  },
  "a padded key": { ddl: [create("k char(3) UNIQUE")], keys: ["ab", "ab ", "a"] },
  "an enum": { ddl: ["CREATE TYPE e AS ENUM ('a', 'b')", create("k e UNIQUE")], keys: ["a", "a", "b"] },
  "an array": { ddl: [create("k int[] UNIQUE")], keys: [[1, 2], "{1, 2}", [1]] },
  "jsonb": { ddl: [create("k jsonb UNIQUE")], keys: [{ a: 1, b: 2 }, { b: 2, a: 1 }, { a: 1 }] },
  "NULLS NOT DISTINCT": { ddl: [create("k int UNIQUE NULLS NOT DISTINCT")], keys: [null, undefined, 1] },
  "a default": { ddl: [create("k text UNIQUE DEFAULT current_user")], keys: [undefined, undefined, "a"] },
  "a column that rows do not have": {
    ddl: [create("k int, org text DEFAULT current_setting('DateStyle'), UNIQUE (org, k)")],
    arbiter: { target: ["org", "k"] }
  },
  "a generated column": {
    ddl: [create("k text, g text GENERATED ALWAYS AS (lower(k)) STORED UNIQUE")],
    arbiter: { target: ["g"] },
    keys: ["A", "a", "b"]
  },
  "an expression": { ddl: [create("k text"), index("(lower(k))")], arbiter: { index: "i" }, keys: ["A", "a", "b"] },
  "an expression that fails outside its index": {
    ddl: [create("k text"), index("((k::int)) WHERE k ~ '^[0-9]+$'"), "INSERT INTO t VALUES (9, 'x')"],
    arbiter: { index: "i" },
    keys: ["1", "01", "x"]
  },
  "a partial index": {
    ddl: [create("k int"), index("(k) WHERE n < 9"), "INSERT INTO t VALUES (9, 1)"],
    arbiter: { ...byKey, targetWhere: "n < 9" }
  },
  "an operator class": {
    ddl: [
      "CREATE TYPE box1 AS (x numeric)",
      create("k box1"),
      index("(k record_image_ops)"),
      "INSERT INTO t VALUES (9, '(1.0)')"
    ],
    keys: ["(1)", "(1)", "(1.00)"]
  },
  "an exclusion constraint": {
    ddl: [create("k int4range, CONSTRAINT c EXCLUDE USING gist (k WITH &&)")],
    arbiter: { constraint: "c" },
    keys: ["[1,5)", "[4,6)", "[5,7)"]
  },
  "partitions": { ddl: [`${create()} PARTITION BY RANGE (k)`, "CREATE TABLE part PARTITION OF t DEFAULT"] },
  "a child table": { ddl: [create(), "CREATE TABLE child () INHERITS (t)", "INSERT INTO child VALUES (9, 1), (9, 2)"] },
  "a view": { ddl: ["CREATE TABLE base (n int, key int UNIQUE)", "CREATE VIEW t AS SELECT n, key AS k FROM base"] },
  "a view whose NULLs match": {
    ddl: ["CREATE TABLE base (n int, k varchar UNIQUE NULLS NOT DISTINCT)", "CREATE VIEW t AS TABLE base"],
    keys: [null, null, "a"]
  },
  "a trigger that leaves the key alone": {
    ddl: [create("k int UNIQUE, at timestamptz"), ...trigger("BEFORE INSERT", "t", "NEW.at := now()")]
  },
  "a trigger that logs the key": {
    ddl: [create(), "CREATE TABLE log (k int)", ...trigger("BEFORE INSERT", "t", "INSERT INTO log VALUES (NEW.k)")]
  },
  "a trigger that changes the key": { ddl: [text, ...lower], keys: ["a", "A", "B"], locks: true },
  "a volatile default": {
    ddl: [
      "CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 7; END'",
      create("k int UNIQUE DEFAULT f()")
    ],
    keys: [7, undefined, 1],
    locks: true
  }
}

for (const [name, { arbiter, ddl, keys = [1, 1, 2], locks }] of Object.entries(cases)) {
  for (const route of ["alone", "shared", "in a transaction"]) {
    dbTest(`the stored row is found under ${name}, ${route}`, function*(db) {
      yield* db.run(...ddl)
      const send = (rows) => routes[route](db, tableOn(arbiter), rows)
      expect(yield* send(rowsOf(...keys))).toEqual([created(0), got(0), created(2)])
      // Now each key is older than the statement.
      expect(yield* send(rowsOf(keys[1], keys[0]))).toEqual([got(0), got(0)])
      if (!name.startsWith("a view")) {
        expect(yield* db.select("SELECT bool_or(xmax <> 0) FROM t")).toEqual([locks === true])
      }
    })
  }
}

dbTest("a key that a trigger makes is found whatever the session's styles, which stay as they were", function*(db) {
  yield* db.run(
    create("k timestamptz, x float8, UNIQUE (k, x)"),
    ...trigger("BEFORE INSERT", "t", "NEW.x := 0.1::float8 + 0.2::float8")
  )
  const styles = Effect.zip(db.select("SHOW DateStyle"), db.select("SHOW extra_float_digits"))
  yield* db.sql.withTransaction(Effect.gen(function*() {
    yield* db.run("SET LOCAL DateStyle = 'SQL, DMY'", "SET LOCAL TimeZone = 'Asia/Shanghai'")
    yield* db.run("SET LOCAL extra_float_digits = -3")
    expect(yield* routes.alone(db, tableOn({ target: ["k", "x"] }), rowsOf(new Date(0), new Date(0))))
      .toEqual([created(0), got(0)])
    expect(yield* styles).toEqual([["SQL, DMY"], ["-3"]])
  }))
})

dbTest("many rows, new and stored, share one statement", function*(db) {
  yield* db.run(create(), "INSERT INTO t SELECT -k, k FROM generate_series(1, 99, 2) k")
  expect(yield* routes.shared(db, tableOn(), rowsOf(...range(100))))
    .toEqual(range(100).map((k) => k % 2 === 0 ? created(k) : got(-k)))
  expect(yield* writersOf(db, "t WHERE n >= 0")).toEqual({ transactions: 1, statements: 1 })
})

dbTest("a row that finds its key is still checked, and without a result it counts as 0", function*(db) {
  yield* db.run(create("k int PRIMARY KEY CHECK (n <> 1)"))
  expect(yield* routes.shared(db, tableOn(), rowsOf(1, 1, 1))).toEqual([created(0), "23514", got(0)])
  const counting = looseTable("t", ["k"], { onConflict: { ...byKey, select: true } })
  expect(yield* routes.shared(db, counting, rowsOf(1, 2, 2))).toEqual([0, 1, 0])
  const sink = (yield* Batcher.make()).sink(tableOn())
  expect(yield* Stream.run(Stream.make({ k: 2 }, { k: 3 }, { k: 3 }), sink))
    .toEqual({ written: 1, skipped: 2, rejected: 0 })
})

dbTest("a key from a sequence that is taken is not mistaken for the caller's", function*(db) {
  yield* db.run(create("k serial PRIMARY KEY"), "INSERT INTO t VALUES (9, 1), (9, 2), (9, 3)")
  expect(yield* routes.alone(db, tableOn(), [{ n: 0 }, { k: 1 }])).toEqual([created(0), got(9)])
})

const someoneWaits = (db) =>
  until(
    db.admin,
    "SELECT count(*) > 0 FROM pg_locks w JOIN pg_locks l USING (pid) WHERE NOT w.granted AND l.relation = 't'::regclass"
  )

for (const [route, send] of Object.entries(routes)) {
  for (
    const [change, result] of [
      ["INSERT INTO t VALUES (10, 1)", [got(10), got(20)]],
      ["DELETE FROM t", [created(0), created(1)]]
    ]
  ) {
    dbTest(`another session's ${change.split(" ")[0]} commits while the call waits for it, ${route}`, function*(db) {
      yield* db.run(create(), "INSERT INTO t VALUES (20, 2)")
      const other = yield* holding(db, change)
      const call = yield* start(send(db, tableOn(), rowsOf(1, 2)))
      yield* Effect.andThen(someoneWaits(db), other.release)
      expect(yield* Fiber.join(call)).toEqual(result)
    })
  }

  dbTest(`a key that is deleted between the INSERT and the SELECT is inserted again, ${route}`, function*(db) {
    // The trigger holds up the INSERT once it has skipped its rows. It ignores the lock's holder.
    yield* db.run(
      create(),
      "CREATE TABLE gate (n int)",
      "INSERT INTO gate VALUES (0)",
      "INSERT INTO t VALUES (10, 1)",
      triggerFunction("f", "UPDATE gate SET n = 1"),
      "CREATE TRIGGER f AFTER INSERT ON t EXECUTE FUNCTION f()"
    )
    const other = yield* holding(db, "UPDATE gate SET n = 2")
    const call = yield* start(send(db, tableOn(), rowsOf(1, 1)))
    yield* someoneWaits(db)
    yield* Effect.andThen(other.run("DELETE FROM t"), other.release)
    expect(yield* Fiber.join(call)).toEqual([created(0), got(0)])
  })
}

dbTest("two batchers and a transaction get or create the same keys while another session deletes them", function*(db) {
  yield* db.run(create("k int PRIMARY KEY, id serial"), "CREATE TABLE gone (id int)")
  const table = looseTable("t", ["k"], { returning: ["k", "id", "fresh"], onConflict: { ...byKey, select: true } })
  const remove = db.admin.run(
    "WITH d AS (DELETE FROM t WHERE k = floor(random() * 4) RETURNING id) INSERT INTO gone TABLE d"
  )
  const deleter = yield* start(Effect.forever(Effect.uninterruptible(Effect.ignore(remove))))
  const write = Effect.fnUntraced(function*(wrap, width) {
    const batcher = yield* Batcher.make({ retry: Schedule.recurs(100) })
    const one = (k) => Effect.tap(wrap(batcher.insert(table, { k })), (row) => Effect.sync(() => expect(row.k).toBe(k)))
    return yield* Effect.forEach(range(300), (i) => one(i % 4), { concurrency: width })
  })
  const same = (call) => call
  const all = [write(same, 1), write(same, 3), write(same, 16), write(db.sql.withTransaction, 1)]
  const results = (yield* Effect.all(all, { concurrency: "unbounded" })).flat()
  yield* Fiber.interrupt(deleter)
  const ids = yield* db.select("SELECT id FROM t UNION ALL TABLE gone ORDER BY id")
  // Each row that ever was stored was created by exactly one call, and no call was given any other.
  expect(results.filter(({ fresh }) => fresh).map(({ id }) => id).sort((a, b) => a - b)).toEqual(ids)
  expect(results.filter(({ id }) => !ids.includes(id))).toEqual([])
})

for (const [name, ddl] of [["", []], [", even if a trigger changes the key", lower]]) {
  dbTest(`a stored row that a policy hides is not given away${name}`, function*(db) {
    yield* db.run(
      text,
      ...ddl,
      "INSERT INTO t VALUES (-1, 'secret'), (10, 'open')",
      "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
      "CREATE POLICY p ON t USING (n >= 0)"
    )
    const role = yield* asRole(db, "SELECT, INSERT, UPDATE ON t")
    // Some releases refuse to lock such a row.
    const failure = ddl.length === 0 ? "ResultUnavailable" : expect.stringMatching(/^(ResultUnavailable|42501)$/)
    expect(yield* role(routes.shared(db, tableOn(), rowsOf("secret", "open", "new"))))
      .toEqual([failure, got(10), created(2)])
  })
}

dbTest("a row that a trigger drops runs the trigger once, and does not find a later call's row", function*(db) {
  yield* db.run(create(), "CREATE TABLE log (n int)")
  yield* db.run(triggerFunction("f", "IF NEW.n = 0 THEN RETURN NULL; END IF"))
  yield* db.run("CREATE TRIGGER f BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()")
  expect(yield* routes.shared(db, tableOn(), rowsOf(1, 1))).toEqual(["ResultUnavailable", created(1)])
  yield* db.run(triggerFunction("f", "INSERT INTO log VALUES (NEW.n); RETURN NULL"))
  expect(yield* routes.shared(db, tableOn(), rowsOf(2, 3))).toEqual(["ResultUnavailable", "ResultUnavailable"])
  expect(yield* db.select("SELECT n FROM log")).toEqual([0, 1])
})

for (const count of [1, 2]) {
  dbTest(`${count} call(s) notice a migration that changes how the key is made`, function*(db) {
    yield* db.run(create("k int, org int DEFAULT 1, CONSTRAINT c UNIQUE (org, k)"))
    yield* db.run("INSERT INTO t SELECT org * 10 + k, k, org FROM generate_series(0, 3) k, generate_series(1, 2) org")
    const [batcher, table] = [yield* Batcher.make(), tableOn({ constraint: "c" })]
    const expectFrom = Effect.fnUntraced(function*(first) {
      for (const _ of range(2)) {
        expect(yield* together(range(count).map((k) => batcher.insert(table, { k }))))
          .toEqual(range(count).map((k) => got(first + k)))
      }
    })
    yield* expectFrom(10)
    yield* db.run("ALTER TABLE t ALTER org SET DEFAULT 2")
    yield* expectFrom(20)
    yield* db.run(...trigger("BEFORE INSERT", "t", "NEW.k := NEW.k + 2", "shift"))
    yield* expectFrom(22)
    yield* db.run("DROP TRIGGER shift ON t", "DELETE FROM t WHERE org = 2")
    yield* db.run("ALTER TABLE t DROP CONSTRAINT c, ADD CONSTRAINT c UNIQUE (k)")
    yield* expectFrom(10)
  })
}

dbTest("a view's key must be given by its columns", function*(db) {
  yield* db.run(...cases["a view"].ddl)
  expect(yield* outcome(routes.alone(db, tableOn({ constraint: "base_key_key" }), rowsOf(1)))).toBe("ValidationError")
})

for (const through of ["base", "t"]) {
  own.test(`a citext key is found in ${through} though its operators are off the search path`, function*(db) {
    yield* db.run(
      `CREATE SCHEMA ${through}_types`,
      `CREATE EXTENSION citext SCHEMA ${through}_types`,
      `CREATE TABLE base (n int, k ${through}_types.citext UNIQUE)`,
      "CREATE VIEW t AS TABLE base"
    )
    const table = looseTable(through, ["k", "n"], { returning: ["n", "fresh"], onConflict: { ...byKey, select: true } })
    expect(yield* routes.alone(db, table, rowsOf("a", "A"))).toEqual([created(0), got(0)])
    yield* db.run(`DROP SCHEMA ${through}_types CASCADE`)
  })
}

own.test("select and Inserted work for a role that may not call set_config", function*(db) {
  yield* db.run(create("k numeric(5,1) PRIMARY KEY"), "REVOKE EXECUTE ON FUNCTION set_config FROM PUBLIC")
  const role = yield* asRole(db, "SELECT, INSERT, UPDATE ON t")
  const upsert = looseTable("t", ["k", "n"], { returning: ["n", "fresh"], onConflict: { ...byKey, update: ["n"] } })
  expect(yield* role(routes.shared(db, tableOn(), rowsOf(1, 1.04, 2)))).toEqual([created(0), got(0), created(2)])
  expect(yield* role(routes.shared(db, upsert, rowsOf(3, 1, 3)))).toEqual([created(0), got(1), got(2)])
})

dbTest("a target's index is replaced by one with another equality", function*(db) {
  yield* db.run("CREATE TYPE box1 AS (x numeric)", create("k box1"), index("(k)"), "INSERT INTO t VALUES (8, '(1.0)')")
  const find = (yield* Batcher.make()).insert(tableOn(), { k: "(1)" })
  expect([yield* find, yield* find]).toEqual([got(8), got(8)])
  yield* db.run("DROP INDEX i", index("(k record_image_ops)"), "INSERT INTO t VALUES (9, '(1)')")
  expect(yield* find).toEqual(got(9))
})

dbTest("a new key that is repeated gets one row, after a flush whose keys were all there", function*(db) {
  yield* db.run("CREATE TABLE t (id serial, k int PRIMARY KEY)", "INSERT INTO t (k) VALUES (1)")
  const table = looseTable("t", ["k"], { returning: ["id"], onConflict: { target: ["k"], select: true } })
  const batcher = yield* Batcher.make()
  const ids = (...keys) => together(keys.map((k) => Effect.map(batcher.insert(table, { k }), ({ id }) => id)))
  expect([yield* ids(1, 1), yield* ids(1, 1)]).toEqual([[1, 1], [1, 1]])
  const got = yield* ids(2, 1, 2)
  const [id] = yield* db.select("SELECT id FROM t WHERE k = 2")
  expect(got).toEqual([id, 1, id])
})

dbTest("select under an exclusion constraint never gives a later call's row", function*(db) {
  yield* db.run(
    "CREATE TABLE t (r int4range, who text, CONSTRAINT ex EXCLUDE USING gist (r WITH &&))",
    "INSERT INTO t VALUES ('[100,101)', 'gone'), ('[8,12)', 'stored')",
    "DELETE FROM t WHERE who = 'gone'",
    "VACUUM (INDEX_CLEANUP ON) t"
  )
  const b = yield* Batcher.make({ concurrency: 1 })
  const t = looseTable("t", ["r", "who"], { returning: ["who"], onConflict: { constraint: "ex", select: true } })
  const results = yield* together(
    [["[1,10)", "a"], ["[0,3)", "b"], ["[0,3)", "c"]].map(([r, who]) => b.insert(t, { r, who }))
  )
  expect(results.map(({ who }) => who)).toEqual(["stored", "b", "b"])
})

for (const again of [1, "01"]) {
  dbTest(`a key that is repeated as ${again} does not get the row that was deleted meanwhile`, function*(db) {
    yield* db.run(create(), "INSERT INTO t VALUES (9, 1)")
    const [batcher, table] = [yield* Batcher.make(), tableOn()]
    expect(yield* batcher.insert(table, { k: 1 })).toEqual(got(9))
    const other = yield* holding(db, "DELETE FROM t")
    const call = yield* start(batcher.insertMany(table, rowsOf(1, again)))
    yield* Effect.andThen(someoneWaits(db), other.release)
    expect(yield* Fiber.join(call)).toEqual([created(0), got(0)])
  })
}
