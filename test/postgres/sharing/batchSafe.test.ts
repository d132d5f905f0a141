/** What the developer's word allows, and what it still does not. */
import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import pg from "pg"
import { outcome, range, start, together } from "../../support/calls.ts"
import {
  dbTest,
  deferredTrigger,
  holding,
  looseTable,
  recordingLogs,
  trigger,
  until,
  writersOf
} from "../../support/database.ts"

const create = "CREATE TABLE t (k int PRIMARY KEY, n int, at timestamptz DEFAULT now())"
const table = looseTable("t", ["k", "n"])
const shared = { transactions: 1, statements: 1 }

const routes = {
  "a Table": (batcher, k) => batcher.insert(table, { k }),
  "SQL text": (batcher, k) => batcher.execute("INSERT INTO t (k) VALUES ($1)", [[k]])
}

for (const [name, ddl] of Object.entries({
  "pg_notify": trigger("AFTER INSERT", "t", "PERFORM pg_notify('jobs', '')"),
  "NOTIFY": trigger("BEFORE INSERT", "t", "NOTIFY jobs"),
  "dynamic SQL": trigger("AFTER INSERT", "t", "EXECUTE 'SELECT 1'"),
  "a handler": trigger("AFTER INSERT", "t", "BEGIN PERFORM FROM t; EXCEPTION WHEN OTHERS THEN NULL; END"),
  "a deferred trigger": deferredTrigger("t", "PERFORM FROM t"),
  "a condition on the clock": trigger("AFTER INSERT", "t", "PERFORM FROM t WHERE at < NEW.at"),
  "the transaction's id as a default": ["ALTER TABLE t ADD x xid8 DEFAULT pg_current_xact_id()"]
})) {
  for (const [route, write] of Object.entries(routes)) {
    dbTest(`${name} goes alone, and shares a statement under batchSafe, through ${route}`, function*(db) {
      yield* db.run(create, ...ddl)
      const writers = Effect.fnUntraced(function*(batchSafe) {
        yield* db.run("DELETE FROM t")
        const batcher = yield* Batcher.make({ batchSafe })
        expect(yield* together(range(3).map((k) => write(batcher, k)))).toEqual([1, 1, 1])
        return yield* writersOf(db)
      })
      expect((yield* writers([])).transactions).toBe(3)
      expect([yield* writers(["t"]), yield* writers([`${db.schema}.t`])]).toEqual([shared, shared])
    })
  }
}

dbTest("a listener hears of every job, and a bad row fails alone", function*(db) {
  yield* db.run(create, ...trigger("AFTER INSERT OR UPDATE", "t", `PERFORM pg_notify('${db.schema}', TG_OP || NEW.k)`))
  const [listener, heard] = [new pg.Client(db.url), []]
  yield* Effect.acquireRelease(Effect.promise(() => listener.connect()), () => Effect.promise(() => listener.end()))
  yield* Effect.promise(() => listener.on("notification", (it) => heard.push(it.payload)).query(`LISTEN ${db.schema}`))
  const batcher = yield* Batcher.make({ batchSafe: ["t"] })
  expect(yield* together([1, 2, 1, 3].map((k) => batcher.insert(table, { k })))).toEqual([1, 1, "23505", 1])
  const update = (k) => batcher.execute("UPDATE t SET n = 1 WHERE k = $1", [[k]])
  expect(yield* together([1, 2, 9, 3].map(update))).toEqual([1, 1, 0, 1])
  expect(yield* writersOf(db)).toEqual(shared)
  yield* Effect.repeat(Effect.sleep(5), { until: () => heard.length >= 6 })
  expect(heard.sort()).toEqual(["INSERT1", "INSERT2", "INSERT3", "UPDATE1", "UPDATE2", "UPDATE3"])
})

dbTest("the word covers a table's partitions, and not a namesake in another schema", function*(db) {
  const notifying = (name) => trigger("AFTER INSERT", name, "NOTIFY jobs")
  const other = `${db.schema}_2`
  yield* Effect.addFinalizer(() => Effect.orDie(db.run(`DROP SCHEMA ${other} CASCADE`)))
  yield* db.run(`${create} PARTITION BY LIST (k)`, "CREATE TABLE part PARTITION OF t DEFAULT", ...notifying("part"))
  yield* db.run(`CREATE SCHEMA ${other}`, `CREATE TABLE ${other}.t (k int)`, ...notifying(`${other}.t`))
  const batcher = yield* Batcher.make({ batchSafe: ["t"] })
  const sharing = (name) => Effect.map(batcher.explain(`INSERT INTO ${name} (k) VALUES ($1)`), (it) => it.sharing)
  expect(yield* Effect.forEach(["t", "part", `${other}.t`], sharing)).toEqual(["statement", "statement", "alone"])
})

dbTest("it covers the table's code when another table's trigger writes to it, and not that trigger", function*(db) {
  yield* db.run(create, "CREATE TABLE jobs (k int)", ...trigger("AFTER INSERT", "jobs", "NOTIFY jobs"))
  yield* db.run(...trigger("AFTER INSERT", "t", "INSERT INTO jobs VALUES (NEW.k)"))
  const batcher = yield* Batcher.make({ batchSafe: ["jobs"] })
  yield* together(range(3).map((k) => batcher.insert(table, { k })))
  expect(yield* writersOf(db)).toEqual({ transactions: 1, statements: 3 })
})

for (const [route, write] of Object.entries(routes)) {
  dbTest(`calls with different settings share no transaction there, through ${route}`, function*(db) {
    yield* db.run(
      create,
      "CREATE TABLE acts (tx xid8 PRIMARY KEY, actor int)",
      ...trigger(
        "BEFORE INSERT",
        "t",
        `INSERT INTO acts VALUES (pg_current_xact_id(), current_setting('app.actor')::int) ON CONFLICT DO NOTHING;
         NEW.n := (SELECT actor FROM acts WHERE tx = pg_current_xact_id())`
      )
    )
    const batcher = yield* Batcher.make({ batchSafe: ["t"], ordered: false })
    // The second round finds its plan made.
    for (const from of [0, 6, 12]) {
      yield* together(range(6).map((i) => Batcher.withSettings(write(batcher, from + i), { "app.actor": i % 2 })))
    }
    expect(yield* db.select("SELECT count(*)::int, count(*) FILTER (WHERE n <> k % 2)::int FROM t")).toEqual([[18, 0]])
    expect((yield* writersOf(db)).transactions).toBeLessThan(18)
  })
}

dbTest("a handler never meets the batcher's limit on locks", function*(db) {
  yield* db.run(create, "CREATE TABLE total AS SELECT 0 AS n")
  yield* db.run(
    ...trigger("AFTER INSERT", "t", "BEGIN UPDATE total SET n = n + 1; EXCEPTION WHEN OTHERS THEN NULL; END")
  )
  const batcher = yield* Batcher.make({ batchSafe: ["t"] })
  const holder = yield* holding(db, "SELECT FROM total FOR UPDATE")
  const calls = yield* start(together(range(3).map((k) => batcher.insert(table, { k }))))
  yield* until(db, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted")
  yield* Effect.andThen(Effect.sleep(300), holder.release)
  expect([yield* Fiber.join(calls), yield* db.select("SELECT n FROM total")]).toEqual([[1, 1, 1], [3]])
})

dbTest("a deferred trigger still runs after all the stages of an atomic call", function*(db) {
  yield* db.run(create, "CREATE TABLE lines (k int REFERENCES t INITIALLY DEFERRED)")
  yield* db.run(
    ...deferredTrigger("t", "UPDATE t SET n = (SELECT count(*) FROM lines WHERE k = NEW.k) WHERE k = NEW.k")
  )
  const batcher = yield* Batcher.make({ batchSafe: ["t"] })
  const order = (k) => Write.flatMap(Write.insert(table, { k }), () => Write.insert(looseTable("lines", ["k"]), { k }))
  yield* together(range(3).map((k) => batcher.atomic(order(k))))
  expect(yield* db.select("SELECT n FROM t")).toEqual([1, 1, 1])
})

dbTest("the clock still decides none of a call's own conflicts", function*(db) {
  yield* db.run("CREATE TABLE t (k int, at timestamptz DEFAULT now(), UNIQUE (k, at))")
  const batcher = yield* Batcher.make({ batchSafe: ["t"], concurrency: 1 })
  const ignoring = looseTable("t", ["k"], { onConflict: { ignore: true } })
  const text = "INSERT INTO t (k) VALUES ($1) ON CONFLICT DO NOTHING"
  expect(yield* together(range(3).map(() => batcher.insert(ignoring, { k: 1 })))).toEqual([1, 1, 1])
  expect(yield* together(range(3).map(() => batcher.execute(text, [[2]])))).toEqual([1, 1, 1])
})

dbTest("a name that matches no table is warned of, and a wrong option is refused", function*(db) {
  yield* db.run("CREATE TABLE jobs (k int)", `CREATE TABLE "a.b" (k int)`)
  const { logger, logs } = recordingLogs()
  yield* Effect.provide(Batcher.make({ batchSafe: ["jobs", `"a.b"`, "jbos", "nowhere.jobs"] }), logger)
  expect(logs.map(({ level, message }) => [level, message])).toEqual([
    ["WARN", `pg-batcher: batchSafe names "jbos", but there is no such table. Did you mean "jobs"?`],
    ["WARN", `pg-batcher: batchSafe names "nowhere.jobs", but there is no such table.`]
  ])
  expect(yield* outcome(Batcher.make({ batchSafe: "jobs" }))).toBe("ValidationError")
})
