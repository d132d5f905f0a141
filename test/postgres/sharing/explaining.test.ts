/** `explain` names what keeps calls from sharing, and is silent where nothing does. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { connect } from "effect-pg-batcher/promise"
import { outcome, range, start, together } from "../../support/calls.ts"
import { urlOf } from "../../support/cli.ts"
import { dbTest, holding, looseTable, recordingLogs, trigger, writersOf } from "../../support/database.ts"

const create = "CREATE TABLE t (k int PRIMARY KEY, n int, u int UNIQUE)"
const table = looseTable("t", ["k"])
const wake = trigger("AFTER INSERT", "t", "PERFORM pg_notify('jobs', '')", "wake")
const fast = { sharing: "statement", reasons: [] }

dbTest("it names the trigger, the function and the remedy, follows migrations, and writes nothing", function*(db) {
  yield* db.run(create)
  const batcher = yield* Batcher.make()
  const subjects = [table, "INSERT INTO t (k) VALUES ($1)", db.sql`INSERT INTO t (k) VALUES (${1})`]
  expect(yield* Effect.forEach(subjects, batcher.explain)).toEqual([fast, fast, fast])
  yield* db.run(...wake)
  const reason =
    "It has code that sends a notification: trigger wake on t, then function wake, then function pg_notify. "
    + `If that code does not mind other calls in its statement and transaction, add "t" to batchSafe.`
  expect(yield* Effect.forEach(subjects, batcher.explain)).toEqual(
    subjects.map(() => ({ sharing: "alone", reasons: [reason] }))
  )
  expect([yield* db.select("SELECT FROM t"), (yield* batcher.stats).flushes]).toEqual([[], 0])
})

for (const [subject, ddl, sharing, reason] of [
  [
    table,
    ["CREATE TABLE log (k int)", ...trigger("AFTER INSERT", "t", "INSERT INTO log VALUES (1)", "audit")],
    "transaction",
    /writes to tables: trigger audit on t, then function audit, then table log/
  ],
  [
    table,
    ["ALTER TABLE t ADD x xid8 DEFAULT pg_current_xact_id()"],
    "alone",
    /default of t.x, then function pg_current_xact_id/
  ],
  [table, ["CREATE RULE r AS ON INSERT TO t DO ALSO NOTIFY t"], "alone", /a rule: table t. A trigger/],
  ["UPDATE t SET n = 1 WHERE n = $1", [], "transaction", /WHERE does not fix every column of a unique key/],
  [
    "DELETE FROM p WHERE k = $1",
    [
      "CREATE TABLE p (k int PRIMARY KEY) PARTITION BY LIST (k)",
      ...range(2).map((k) => `CREATE TABLE p${k} PARTITION OF p FOR VALUES IN (${k})`)
    ],
    "transaction",
    /on a table with partitions/
  ],
  ["UPDATE t SET u = $2 WHERE k = $1", [], "transaction", /SET may change "u"/],
  ["UPDATE t SET n = 1 FROM t o WHERE t.k = $1", [], "transaction", /FROM clause/],
  ["INSERT INTO t SELECT $1::int", [], "transaction", /SELECT or a subquery/],
  ["WITH a AS (DELETE FROM t) SELECT", [], "transaction", /starts with WITH/],
  ["INSERT INTO tt VALUES ($1)", [], "transaction", /no table or view "tt"/]
]) {
  dbTest(`it gives the reason ${reason}`, function*(db) {
    yield* db.run(create, ...ddl)
    const explanation = yield* (yield* Batcher.make()).explain(subject)
    expect([explanation.sharing, explanation.reasons[0]]).toEqual([sharing, expect.stringMatching(reason)])
  })
}

dbTest("it answers under settings, inside a transaction on the only connection, and refuses bad input", function*(db) {
  yield* db.run(create)
  const batcher = yield* Batcher.make()
  const { reasons } = yield* Batcher.withSettings(batcher.explain(table), { synchronous_commit: "off" })
  expect(reasons).toEqual([expect.stringContaining("a setting")])
  expect((yield* db.sql.withTransaction(Effect.andThen(db.run(...wake), batcher.explain(table)))).sharing).toBe("alone")
  const refused = yield* Effect.forEach([{}, "VACUUM", looseTable("none", ["k"])], (it) => outcome(batcher.explain(it)))
  expect(refused).toEqual(range(3).map(() => "ValidationError"))
}, { maxConnections: 1 })

dbTest("the log gives the same reasons, once, and at the start for the option tables", function*(db) {
  yield* db.run(create, ...wake)
  for (const tables of [[table], []]) {
    const { logger, logs } = recordingLogs()
    const batcher = yield* Effect.provide(Batcher.make({ tables }), logger)
    expect(logs).toHaveLength(tables.length)
    yield* Effect.andThen(db.run("DELETE FROM t"), together(range(3).map((k) => batcher.insert(table, { k }))))
    expect(logs.map(({ annotations }) => annotations.reason)).toEqual((yield* batcher.explain(table)).reasons)
  }
})

dbTest("the client for promises explains text and a builder's query", function*(db) {
  yield* db.run(create, ...wake)
  const sharing = yield* Effect.promise(async () => {
    const client = await connect({ url: urlOf(db) })
    const answers = await Promise.all([
      client.explain("DELETE FROM t WHERE k = $1"),
      client.explain({ sql: "INSERT INTO t (k) VALUES ($1)", params: [1] })
    ]).finally(client.close)
    return answers.map((answer) => answer.sharing)
  })
  expect(sharing).toEqual(["statement", "alone"])
})

const forums = (action, change) => [
  "CREATE TABLE forum (id int PRIMARY KEY, posts int)",
  `CREATE TABLE ban (forum int REFERENCES forum ${action})`,
  "CREATE TABLE drafts (k int)",
  ...trigger("AFTER DELETE OR UPDATE", "ban", "NOTIFY bans"),
  ...trigger("AFTER INSERT", "t", `DELETE FROM drafts; ${change}`)
]
const parsing = (body) => [
  `CREATE FUNCTION parsed(s text) RETURNS int IMMUTABLE LANGUAGE plpgsql
     AS $$ BEGIN RETURN ${body}; EXCEPTION WHEN OTHERS THEN RETURN NULL; END $$`,
  "ALTER TABLE t ADD g int GENERATED ALWAYS AS (parsed(k::text)) STORED"
]
const inBlock = (block) => trigger("BEFORE INSERT", "t", block)
const cascade = "ON UPDATE CASCADE ON DELETE CASCADE"

for (const [name, sharing, ddl] of [
  ["an UPDATE that changes no key", "transaction", forums(cascade, "UPDATE forum SET posts = posts + 1 WHERE id = 1")],
  ["an UPDATE of the key", "alone", forums(cascade, "UPDATE forum SET posts = 1, id = id + 1")],
  ["an UPDATE of a list of columns", "alone", forums(cascade, "UPDATE forum SET (posts, id) = (1, 2)")],
  [
    "an upsert of the key",
    "alone",
    forums(cascade, "INSERT INTO forum VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 9")
  ],
  ["an UPDATE whose trigger changes the key", "alone", [
    ...forums(cascade, "UPDATE forum SET posts = 1"),
    ...trigger("BEFORE UPDATE", "forum", "NEW.id := 2")
  ]],
  ["a DELETE that cascades", "alone", forums("ON DELETE CASCADE", "DELETE FROM forum")],
  ["a handler that only computes", "statement", parsing("s::int")],
  ["a handler round a query", "alone", ["CREATE TABLE o (k int)", ...parsing("(SELECT max(k) FROM o)")]],
  [
    "variables named comment and temp",
    "statement",
    inBlock(
      `DECLARE a int; comment text; temp int; BEGIN comment = 'x'; SELECT 1 INTO temp;
     SELECT 2 INTO temp FROM generate_series(1, 1); comment := CASE WHEN a > 0 THEN comment ELSE comment END; END`
    )
  ],
  [
    "the command COMMENT beside such a variable",
    "alone",
    inBlock(
      "DECLARE comment text; BEGIN COMMENT ON FUNCTION int4pl IS NULL; END"
    )
  ]
]) {
  dbTest(`code with ${name}: ${sharing}`, function*(db) {
    yield* db.run(create, ...ddl)
    const batcher = yield* Batcher.make()
    expect((yield* batcher.explain(table)).sharing).toBe(sharing)
    if (sharing === "alone") return
    yield* together(range(3).map((k) => batcher.insert(table, { k })))
    expect(yield* writersOf(db)).toEqual({ transactions: 1, statements: sharing === "statement" ? 1 : 3 })
  })
}

dbTest("a handler that only computes shares a statement, and never meets the batcher's limit on locks", function*(db) {
  const body = "BEGIN PERFORM jsonb_populate_record(NULL::other, '{}'); NEW.n := 1; EXCEPTION WHEN OTHERS THEN END"
  yield* db.admin.run(create, "CREATE TABLE other (n int)", ...inBlock(body))
  const [batcher, holder] = [yield* Batcher.make(), yield* holding(db, "LOCK other")]
  yield* start(Effect.delay(holder.release, 700))
  expect(yield* together(range(2).map((k) => batcher.insert(table, { k })))).toEqual([1, 1])
  expect([yield* db.select("SELECT n FROM t"), (yield* writersOf(db)).statements]).toEqual([[1, 1], 1])
})
