/** Code that can tell whose transaction it is in gets one for each call. */
import { expect } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { dbTest, looseTable, trigger, writersOf } from "../../support/database.ts"

const create = (more = "") => `CREATE TABLE t (k int PRIMARY KEY, v int${more && `, ${more}`})`
const t = looseTable("t", ["k", "v"])
const upsert = (onConflict = {}, keys = ["k", "v"]) =>
  looseTable("t", keys, { onConflict: { target: ["k"], update: ["v"], ...onConflict } })
const count = (db, from) => Effect.map(db.select(`SELECT count(*)::int FROM ${from}`), ([n]) => n)

dbTest("each change is its own actor's", function*(db) {
  yield* db.run(
    create(),
    "CREATE TABLE acts (tx xid8 PRIMARY KEY, actor text)",
    "CREATE TABLE changes (k int, tx xid8 REFERENCES acts)",
    ...trigger(
      "AFTER INSERT",
      "t",
      `INSERT INTO acts VALUES (pg_current_xact_id(), current_setting('app.actor'))
      ON CONFLICT DO NOTHING; INSERT INTO changes VALUES (NEW.k, pg_current_xact_id())`
    )
  )
  const [batcher, actors] = [yield* Batcher.make(), ["ida", "joe", "kit"]]
  yield* together(actors.map((actor, k) => Batcher.withSettings(batcher.insert(t, { k }), { "app.actor": actor })))
  expect(yield* db.select("SELECT actor FROM changes JOIN acts USING (tx) ORDER BY k")).toEqual(actors)
})

for (const [sql, transactions] of [
  ...[
    "txid_current()",
    "pg_current_xact_id_if_assigned()",
    "pg_current_snapshot()",
    "age('3'::xid)",
    "pg_stat_get_xact_tuples_inserted(1)",
    "(SELECT xact_start FROM pg_stat_activity WHERE pid = pg_backend_pid())",
    "(SELECT min(virtualtransaction) FROM pg_locks)",
    "(SELECT count(*) FROM pg_settings)",
    "(SELECT xmin FROM other)",
    `(SELECT o."cmin" FROM other o)`,
    "(SELECT id FROM ids)",
    "current_setting('LOCK_TIMEOUT')"
  ].map((sql) => [sql, 3]),
  ...[
    "concat(now(), current_user, inet_client_addr(), pg_trigger_depth(), current_setting('app.n', true))",
    "jsonb_build_object('at', to_char(now() + interval '1 day', 'YYYY'), 'age', age('2000-01-01'::date))",
    "(to_tsvector('a'), format('%I', 'a'), pg_has_role('pg_monitor', 'USAGE'), 'other'::text::regclass)",
    "(SELECT concat(ctid, tableoid) FROM other)"
  ].map((sql) => [sql, 1])
]) {
  dbTest(`${sql} takes ${transactions} transaction(s) for three calls, wherever it is`, function*(db) {
    yield* db.run(
      "CREATE TABLE other AS SELECT 1 AS n",
      "CREATE VIEW ids AS SELECT xmax AS id FROM other",
      `CREATE FUNCTION standard() RETURNS text STABLE RETURN (${sql})::text`,
      "CREATE TABLE by_default (k int, v text DEFAULT standard())",
      "CREATE TABLE by_trigger (k int, v text)",
      ...trigger("BEFORE INSERT", "by_trigger", `NEW.v := (${sql})::text`),
      "CREATE TABLE by_text (k int, v text)"
    )
    const batcher = yield* Batcher.make()
    const writes = {
      by_default: batcher.insert(looseTable("by_default", ["k"]), { k: 1 }),
      by_trigger: batcher.insert(looseTable("by_trigger", ["k"]), { k: 1 }),
      by_text: batcher.execute(`INSERT INTO by_text VALUES (1, (${sql})::text)`, [[]])
    }
    for (const [table, write] of Object.entries(writes)) {
      expect(yield* together([write, write, write])).toEqual([1, 1, 1])
      expect([table, (yield* writersOf(db, table)).transactions]).toEqual([table, transactions])
    }
  })
}

const history = "CREATE TABLE history (k int, at timestamptz DEFAULT now(), v int)"
const keyed = (key = "k, at") => `CREATE UNIQUE INDEX ON history (${key})`
const recording = (body) => trigger("AFTER INSERT OR UPDATE", "t", body)
const record = "INSERT INTO history (k, v) VALUES (NEW.k, NEW.v)"
const stamped = [
  create("updated_at timestamptz"),
  ...trigger("BEFORE INSERT OR UPDATE", "t", "NEW.updated_at := now()")
]

for (const [name, ddl] of Object.entries({
  "skips a row that this transaction wrote": [
    create(),
    history,
    ...trigger(
      "BEFORE INSERT",
      "t",
      `IF NOT EXISTS (SELECT FROM t WHERE k = NEW.k AND xmin = pg_current_xact_id()::xid) THEN ${record}; END IF`
    )
  ],
  "ignores a conflict on a default": [create(), history, keyed(), ...recording(`${record} ON CONFLICT DO NOTHING`)],
  "updates on a conflict, by an expression": [
    create(),
    history,
    keyed("k, (at AT TIME ZONE 'utc')"),
    ...recording(`${record} ON CONFLICT (k, (at AT TIME ZONE 'utc')) DO UPDATE SET v = excluded.v`)
  ],
  "gives the key its time": [
    create(),
    "CREATE TABLE history (k int, at timestamp, PRIMARY KEY (k, at))",
    ...recording("INSERT INTO history VALUES (NEW.k, LOCALTIMESTAMP) ON CONFLICT DO NOTHING")
  ],
  "makes a number of the time": [
    create(),
    "CREATE TABLE history (at numeric PRIMARY KEY)",
    ...recording("INSERT INTO history VALUES (extract(epoch FROM statement_timestamp())) ON CONFLICT DO NOTHING")
  ],
  "keeps the time in a variable": [
    create(),
    "CREATE TABLE history (at text PRIMARY KEY)",
    ...recording("DECLARE ts text := now(); BEGIN INSERT INTO history VALUES (ts) ON CONFLICT DO NOTHING; END")
  ],
  "copies the row's time": [
    ...stamped,
    "CREATE TABLE history (at timestamptz PRIMARY KEY)",
    ...recording("INSERT INTO history VALUES (NEW.updated_at) ON CONFLICT DO NOTHING")
  ],
  "gets the time from a function": [
    create(),
    "CREATE FUNCTION utc() RETURNS timestamp STABLE RETURN now() AT TIME ZONE 'utc'",
    "CREATE TABLE history (k int, at timestamp DEFAULT utc() UNIQUE, v int)",
    ...recording(`${record} ON CONFLICT DO NOTHING`)
  ],
  "merges": [
    create(),
    history,
    ...recording(`MERGE INTO history h USING (SELECT) s ON h.at = now()
    WHEN NOT MATCHED THEN INSERT (k) VALUES (NEW.k)`)
  ],
  "looks for a row of this moment": [
    create(),
    history,
    ...recording(`IF NOT EXISTS (SELECT FROM history WHERE at = now()) THEN ${record}; END IF`)
  ],
  "asks whether the row is from this moment": [
    ...stamped,
    "CREATE TABLE history (k int, v int)",
    ...recording(`IF OLD IS NULL OR OLD.updated_at < now() THEN ${record}; END IF`)
  ],
  "keeps the row's time in a variable": [
    ...stamped,
    "CREATE TABLE history (k int, v int)",
    ...recording(
      `DECLARE was timestamptz := OLD.updated_at; BEGIN IF was = now() THEN NULL; ELSE ${record}; END IF; END`
    )
  ],
  "compares the rows as JSON": [
    ...stamped,
    "CREATE TABLE history (k int, v int)",
    ...recording(`IF to_jsonb(OLD) IS DISTINCT FROM to_jsonb(NEW) THEN ${record}; END IF`)
  ],
  "fires only if the time has changed": [
    ...stamped,
    "CREATE TABLE history (k int, v int)",
    ...trigger("AFTER INSERT", "t", record, "f"),
    "CREATE TRIGGER g AFTER UPDATE ON t FOR EACH ROW WHEN (OLD.* IS DISTINCT FROM NEW.*) EXECUTE FUNCTION f()"
  ]
})) {
  dbTest(`a trigger that ${name} keeps each call's history`, function*(db) {
    yield* db.run(...ddl)
    const write = (yield* Batcher.make()).insert(upsert(), { k: 1, v: 1 })
    expect(yield* together([write, write, write])).toEqual([1, 1, 1])
    expect(yield* count(db, "history")).toBe(3)
  })
}

dbTest("no period in a history is empty", function*(db) {
  yield* db.run(
    ...stamped,
    "CREATE TABLE history (period tstzrange)",
    ...trigger("AFTER UPDATE", "t", "INSERT INTO history VALUES (tstzrange(OLD.updated_at, now()))")
  )
  const write = (yield* Batcher.make()).insert(upsert(), { k: 1, v: 1 })
  yield* together([write, write, write])
  expect(yield* db.select("SELECT isempty(period) FROM history")).toEqual([false, false])
})

dbTest("a statement that compares two stamps in its result gets its own answer", function*(db) {
  yield* db.run(...stamped, "ALTER TABLE t ADD created_at timestamptz DEFAULT now()")
  const sql =
    "INSERT INTO t (k) VALUES (1) ON CONFLICT (k) DO UPDATE SET v = 1 RETURNING created_at = updated_at AS new"
  const write = (yield* Batcher.make()).query(sql, [], Schema.Unknown)
  expect(yield* together([write, write])).toEqual([[{ new: true }], [{ new: false }]])
})

const ignoring = (keys, onConflict = {}) => looseTable("history", keys, { onConflict: { ignore: true, ...onConflict } })
const byTrigger = [history, keyed(), ...trigger("BEFORE INSERT", "history", "NEW.at := CURRENT_TIMESTAMP")]
const insertSql = "INSERT INTO history (k) VALUES (1) ON CONFLICT DO NOTHING"

for (const [name, ddl, write] of [
  ["a Table without the column", [history, keyed()], (b) => b.insert(ignoring(["k"]), { k: 1 })],
  ["rows that omit it", [history, keyed()], (b) => b.insert(ignoring(["k", "at"], { target: ["k", "at"] }), { k: 1 })],
  ["rows that say now", [history, keyed()], (b) => b.insert(ignoring(["k", "at"]), { k: 1, at: "now" })],
  ["rows whose trigger sets it", byTrigger, (b) => b.insert(ignoring(["k", "at"]), { k: 1, at: new Date() })],
  ["atomic calls", [history, keyed()], (b) => b.atomic(Write.insert(ignoring(["k"]), { k: 1 }))],
  ["SQL text", [history, keyed()], (b) => b.execute(insertSql, [[]])]
]) {
  dbTest(`a key with now() in it drops no row of ${name}`, function*(db) {
    yield* db.run(...ddl)
    const batcher = yield* Batcher.make()
    expect(yield* together(range(3).map(() => write(batcher)))).toEqual([1, 1, 1])
    expect(yield* count(db, "history")).toBe(3)
  })
}

for (const onConflict of [
  { setWhere: "excluded.at > t.at" },
  { update: { v: "excluded.v", at: "now()" }, setWhere: "t.at < now()" }
]) {
  dbTest(`the clock skips no update under ${onConflict.setWhere}`, function*(db) {
    yield* db.run(create("at timestamptz DEFAULT now()"))
    const [batcher, table] = [yield* Batcher.make(), upsert(onConflict)]
    expect(yield* together(range(3).map((v) => batcher.insert(table, { k: 1, v })))).toEqual([1, 1, 1])
    expect(yield* db.select("SELECT v FROM t")).toEqual([2])
  })
}

dbTest("a statement that tests a time does not share the clock with one that stamps it", function*(db) {
  yield* db.run(create("at timestamptz"))
  const batcher = yield* Batcher.make()
  const calls = [
    batcher.execute("INSERT INTO t VALUES (1, 1, now())", [[]]),
    batcher.query("SELECT k FROM t WHERE at < now()", [], Schema.Unknown)
  ]
  expect(yield* together(calls)).toEqual([1, [{ k: 1 }]])
})

const times = "created_at timestamptz DEFAULT now(), updated_at timestamptz DEFAULT now(), expires_at timestamptz"
const byTable = (table, row = {}) => (batcher, k) => batcher.insert(table, { k, v: k, ...row })
const byText = (sql) => (batcher, k) => batcher.execute(sql, [[k]])

for (const [name, ddl, write] of [
  ["an upsert that sets updated_at", [], byTable(upsert({ update: { v: "excluded.v", updated_at: "now()" } }))],
  [
    "an upsert that compares the times it is given",
    [],
    byTable(
      upsert({ update: ["updated_at"], setWhere: "excluded.updated_at > t.updated_at" }, ["k", "v", "updated_at"]),
      { updated_at: new Date() }
    )
  ],
  [
    "a key whose time the rows give",
    ["CREATE UNIQUE INDEX ON t (v, created_at)"],
    byTable(
      looseTable("t", ["k", "v", "created_at"], { onConflict: { ignore: true } }),
      { created_at: new Date() }
    )
  ],
  ["a plain insert with the clock in a key", ["CREATE UNIQUE INDEX ON t (v, created_at)"], byTable(t)],
  [
    "a key with the day in it",
    ["ALTER TABLE t ADD day date DEFAULT now(), ADD UNIQUE (v, day)"],
    byTable(
      looseTable("t", ["k", "v"], { onConflict: { ignore: true } })
    )
  ],
  [
    "an updated_at trigger that respects a given time",
    trigger(
      "BEFORE INSERT OR UPDATE",
      "t",
      `
    IF NEW IS DISTINCT FROM OLD AND NEW.updated_at IS NOT DISTINCT FROM OLD.updated_at THEN
      NEW.updated_at := current_timestamp; END IF`
    ),
    byTable(upsert())
  ],
  [
    "a trigger that tidies the key and stamps the row",
    trigger(
      "BEFORE INSERT OR UPDATE",
      "t",
      `NEW.k := abs(NEW.k);
    IF NEW.created_at IS NULL THEN NEW.created_at = now(); END IF; NEW.updated_at = now()`
    ),
    byTable(upsert())
  ],
  ["an audit trigger", [history, ...recording(record)], byTable(upsert())],
  ["a trigger that upserts a counter", [
    "CREATE TABLE totals (k int PRIMARY KEY, n int, at timestamptz)",
    ...recording("INSERT INTO totals VALUES (1, 1, now()) ON CONFLICT (k) DO UPDATE SET n = totals.n + 1, at = now()")
  ], byTable(t)],
  ["a policy that tests an expiry", [
    `CREATE TABLE members (${times})`,
    "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    "CREATE POLICY p ON t USING (EXISTS (SELECT FROM members WHERE expires_at > now()))"
  ], byTable(upsert())],
  [
    "an upsert in SQL",
    [],
    byText(
      "INSERT INTO t (k, created_at) VALUES ($1, now()) ON CONFLICT (k) DO UPDATE SET updated_at = now() RETURNING created_at"
    )
  ],
  [
    "an UPDATE that tests an expiry",
    ["INSERT INTO t (k, expires_at) SELECT generate_series(0, 2), 'infinity'"],
    byText(
      "UPDATE t SET updated_at = now() WHERE k = $1 AND expires_at > now()"
    )
  ],
  ["a trigger that counts by the hour", [
    "CREATE TABLE hours (hour timestamptz PRIMARY KEY, n int)",
    ...recording(
      "INSERT INTO hours VALUES (date_trunc('hour', now()), 1) ON CONFLICT (hour) DO UPDATE SET n = hours.n + 1"
    )
  ], byTable(t)],
  ["upserts of different keys whose audit trigger compares rows", [
    history,
    ...trigger("BEFORE UPDATE", "t", "NEW.updated_at := now()"),
    ...recording(`IF NEW IS DISTINCT FROM OLD THEN ${record}; END IF`)
  ], byTable(upsert())],
  [
    "SQL that gives a key its time",
    ["CREATE UNIQUE INDEX ON t (v, created_at)"],
    byText(
      "INSERT INTO t (k, created_at) VALUES ($1, '2025-03-09') ON CONFLICT DO NOTHING"
    )
  ],
  [
    "an upsert in SQL on a soft-delete index",
    ["CREATE UNIQUE INDEX ON t (v) WHERE expires_at IS NULL"],
    byText(
      "INSERT INTO t (k, updated_at) VALUES ($1, (now() AT TIME ZONE 'utc')) ON CONFLICT DO NOTHING"
    )
  ],
  [
    "an UPDATE that claims a job",
    ["INSERT INTO t (k) SELECT generate_series(0, 2)"],
    byText(
      "UPDATE t SET v = 1 WHERE k = $1 AND created_at <= now()"
    )
  ]
]) {
  dbTest(`the clock stays shared by ${name}`, function*(db) {
    yield* db.run(create(times), ...ddl)
    const batcher = yield* Batcher.make()
    expect(yield* together(range(3).map((k) => write(batcher, k)))).toEqual([1, 1, 1])
    expect(yield* writersOf(db)).toMatchObject({ transactions: 1 })
  })
}

for (const [how, latest, ddl] of [
  ["its time", "SELECT total FROM history ORDER BY at DESC LIMIT 1", []],
  ["a number made of its time", "SELECT total FROM history ORDER BY micros DESC LIMIT 1", []],
  ["a view", "SELECT total FROM latest", ["CREATE VIEW latest AS SELECT total FROM history ORDER BY at DESC LIMIT 1"]]
]) {
  dbTest(`a trigger that finds the latest row by ${how} finds the latest`, function*(db) {
    const micros = latest.includes("micros") ? "extract(epoch FROM now()) * 1e6" : "0"
    yield* db.run(
      create(),
      "CREATE TABLE history (total int, micros bigint, at timestamptz DEFAULT now())",
      ...ddl,
      ...recording(`INSERT INTO history VALUES (1 + coalesce((${latest}), 0), ${micros})`)
    )
    const batcher = yield* Batcher.make()
    yield* together(range(4).map((k) => batcher.insert(upsert(), { k, v: 1 })))
    expect(yield* db.select("SELECT total FROM history ORDER BY 1")).toEqual([1, 2, 3, 4])
  })
}
