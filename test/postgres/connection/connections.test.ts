import { expect } from "@effect/vitest"
import { Effect, Fiber, Layer, Logger, Option, Redacted, Schedule, Tracer } from "effect"
import { Batcher } from "effect-pg-batcher"
import { inspect } from "node:util"
import { exitsOf, outcome, range, start, together, told, untilStats } from "../../support/calls.ts"
import { looseTable, ownServer, trigger, uniqueName, until, withClient } from "../../support/database.ts"
import { startProxy } from "../../support/proxy.ts"

const own = ownServer()
const table = looseTable("t", ["s"])
const stored = "SELECT s FROM t ORDER BY s"

/** A batcher behind a proxy, which has already connected and read the catalog. */
const proxied = Effect.fnUntraced(function*(db, options = {}, client = {}) {
  yield* db.run("CREATE TABLE t (id serial, s text UNIQUE)")
  const proxy = yield* Effect.acquireRelease(
    Effect.promise(() => startProxy(own.server.port)),
    (p) => Effect.sync(p.close)
  )
  const sql = yield* db.open(client, proxy.url)
  const batcher = yield* Batcher.make({ tables: [table], ...options }).pipe(withClient(sql))
  yield* Effect.addFinalizer(() => Effect.sync(proxy.cut))
  return { proxy, batcher, sql, write: (...texts) => together(texts.map((s) => batcher.insert(table, { s }))) }
})

/** Makes writes to `t` wait, in the statement or at the commit, until the returned effect runs. */
const gate = Effect.fnUntraced(function*(db, where) {
  const [makeFunction, makeTrigger] = trigger("AFTER INSERT", "t", "PERFORM pg_advisory_xact_lock_shared(7)")
  const deferred = makeTrigger.replace("TRIGGER", "CONSTRAINT TRIGGER").replace(
    "FOR EACH",
    "INITIALLY DEFERRED FOR EACH"
  )
  yield* db.run(
    makeFunction.replace("LANGUAGE", "SET lock_timeout = 0 LANGUAGE"),
    where === "commit" ? deferred : makeTrigger
  )
  const keeper = yield* db.open({ maxConnections: 1 })
  yield* keeper`SELECT pg_advisory_lock(7)`
  return keeper`SELECT pg_advisory_unlock(7)`
})

const waiting = "FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
const untilWaiting = (db, count = 1) => until(db, `SELECT count(*) >= ${count} ${waiting}`)

own.test("a flush is one round trip, however many statements it has", function*(db) {
  const { batcher, proxy, write } = yield* proxied(db)
  const remove = batcher.execute("DELETE FROM t WHERE s = $1", [["a"], ["b"]])
  yield* remove
  const before = proxy.roundTrips()
  yield* write("a", "b")
  yield* together([batcher.insert(table, { s: "c" }), remove])
  expect(proxy.roundTrips() - before).toBe(2)
})

own.test("the answer to a commit is dropped: stored once, CommitUnknown", function*(db) {
  const { proxy, write } = yield* proxied(db)
  proxy.once("marked", "dropAnswer")
  expect(yield* write("marked", "other")).toEqual(["CommitUnknown", "CommitUnknown"])
  expect(yield* write("later")).toEqual([1])
  expect(yield* db.select(stored)).toEqual(["later", "marked", "other"])
})

for (const how of ["dropAnswer", "dropRequest", "abandon", "hold"]) {
  own.test(`exactlyOnce, ${how}: success, and stored once`, function*(db) {
    const { proxy, write } = yield* proxied(db, { exactlyOnce: true })
    yield* db.run("ALTER TABLE t DROP CONSTRAINT t_s_key")
    yield* write("first", "flush")
    yield* db.run("DELETE FROM t")
    const fired = proxy.once("marked", how)
    expect([yield* write("marked", "other"), fired()]).toEqual([[1, 1], true])
    yield* Effect.promise(proxy.release)
    expect(yield* db.select(stored)).toEqual(["marked", "other"])
  })

  own.test(`exactlyOnce, ${how} at COMMIT: the true rows and counts`, function*(db) {
    // Unprepared, so that the proxy can see the word.
    const { batcher, proxy } = yield* proxied(db, { exactlyOnce: true }, { prepare: false })
    yield* db.run("INSERT INTO t (s) VALUES ('old')")
    const ignore = looseTable("t", ["s"], { returning: ["id"], onConflict: { ignore: true } })
    const fired = proxy.once("COMMIT", how)
    const calls = yield* start(together([
      batcher.insertMany(ignore, [{ s: "new" }, { s: "old" }]),
      batcher.execute("UPDATE t SET s = s || '!'", [[]])
    ]))
    // A held COMMIT leaves its transaction open, and the question waits for it.
    if (how === "hold") yield* Effect.andThen(untilWaiting(db), Effect.promise(proxy.release))
    const outcomes = yield* Fiber.join(calls)
    expect(fired()).toBe(true)
    const [[id]] = yield* db.select("SELECT id, s FROM t WHERE s = 'new!'")
    expect(outcomes).toEqual([[Option.some({ id }), Option.none()], 2])
    expect(yield* db.select(stored)).toEqual(["new!", "old!"])
  })
}

const discardingRules = [
  "DO INSTEAD NOTHING",
  "WHERE NEW.s <> '' DO INSTEAD NOTHING",
  "WHERE NOT EXISTS (SELECT FROM audit WHERE s = NEW.s) DO INSTEAD NOTHING",
  "DO INSTEAD DELETE FROM audit WHERE s = NEW.s",
  "DO INSTEAD NOTIFY c"
]

for (
  const [way, code, values] of [
    ["one row", undefined, ["marked"]],
    ["a shared statement", undefined, ["marked", "other"]],
    ["a statement each", "INSERT INTO audit VALUES ('')", ["marked", "other"]],
    // With company, the batcher would look at the table again first.
    ["a transaction each", "PERFORM pg_notify('c', '')", ["marked"]]
  ]
) {
  for (const rule of discardingRules) {
    own.test(`exactlyOnce does not count rows that a new rule discards: ${way}, ${rule}`, function*(db) {
      const { proxy, write } = yield* proxied(db, { exactlyOnce: true })
      yield* db.run("CREATE TABLE audit (s text)", ...code ? trigger("AFTER INSERT", "t", code) : [])
      yield* write("first", "flush")
      yield* db.run("DELETE FROM t", `CREATE RULE discard AS ON INSERT TO t ${rule}`)
      const fired = proxy.once("marked", "dropAnswer")
      expect([yield* write(...values), fired(), yield* db.select(stored)]).toEqual([values.map(() => 0), true, []])
    })
  }
}

for (const where of ["statement", "commit"]) {
  own.test(`exactlyOnce, while the lost attempt is still running its ${where}`, function*(db) {
    const { batcher, proxy, write } = yield* proxied(db, { exactlyOnce: true })
    const open = yield* gate(db, where)
    // Has the batcher notice the gate's trigger now, rather than in the attempt that is to be lost.
    expect(yield* outcome(batcher.insert(table, { s: {} }))).toBe("ValidationError")
    proxy.once("marked", "abandon")
    const calls = yield* start(write("marked"))
    yield* untilWaiting(db, 2)
    yield* open
    expect(yield* Fiber.join(calls)).toEqual([1])
    expect(yield* db.select(stored)).toEqual(["marked"])
  })
}

own.test("exactlyOnce, when the server crashes between the commit and the question", function*(db) {
  const { proxy, write } = yield* proxied(db, { exactlyOnce: true })
  let lost = false
  proxy.sabotage((request) => {
    if (lost) return "dropRequest"
    lost = request.includes("marked")
    return lost ? "dropAnswer" : undefined
  })
  const calls = yield* start(write("marked"))
  yield* until(db, "SELECT count(*) = 1 FROM t")
  yield* Effect.promise(() => own.server.stop("immediate").then(own.server.start))
  proxy.sabotage(() => undefined)
  expect(yield* Fiber.join(calls)).toEqual([1])
  expect(yield* db.select(stored)).toEqual(["marked"])
})

for (const exactlyOnce of [false, true]) {
  own.test(`the proxy goes silent: every call settles; exactlyOnce ${exactlyOnce}`, function*(db) {
    const options = { exactlyOnce, flushTimeout: "200 millis", retry: Schedule.recurs(1) }
    const { proxy, write } = yield* proxied(db, options)
    proxy.silence(true)
    expect(yield* write("sent")).toEqual(["CommitUnknown"])
    expect(yield* write("never sent")).toEqual(["StatementTimeoutError"])
    expect(yield* db.select(stored)).toEqual([])
  })
}

own.test("exactlyOnce: a flush that keeps running out of time is split, and only the slow row fails", function*(db) {
  const { write } = yield* proxied(db, { exactlyOnce: true, flushTimeout: "300 millis", retry: Schedule.recurs(2) })
  yield* db.run("ALTER TABLE t ADD CHECK (s <> 'slow' OR pg_sleep(5) IS NOT NULL)")
  expect(yield* write("a", "slow", "b")).toEqual([1, "StatementTimeoutError", 1])
  expect(yield* db.select(stored)).toEqual(["a", "b"])
})

own.test("a backend is terminated idle, then in mid-flush", function*(db) {
  const name = uniqueName()
  const { write } = yield* proxied(db, {}, { applicationName: name })
  const terminate = db.select(
    `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name = '${name}'`
  )
  expect(yield* terminate).toEqual([true])
  yield* Effect.sleep(50)
  expect(yield* write("a")).toEqual([1])

  const open = yield* gate(db, "statement")
  const calls = yield* start(write("b", "c"))
  yield* Effect.all([untilWaiting(db), terminate, open])
  expect(yield* Fiber.join(calls)).toEqual([1, 1])
  expect(yield* db.select(stored)).toEqual(["a", "b", "c"])
})

own.test("a backend that is terminated after its commit gives CommitUnknown, not a retry", function*(db) {
  const { write } = yield* proxied(db)
  // With a standby that never answers, the commit is durable and its answer waits.
  const standby = (name) => db.run(`ALTER SYSTEM SET synchronous_standby_names = '${name}'`, "SELECT pg_reload_conf()")
  yield* Effect.acquireRelease(standby("absent"), () => Effect.orDie(standby("")))
  yield* Effect.sleep(300)
  const calls = yield* start(write("a"))
  yield* until(db, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
  expect(yield* Fiber.join(calls)).toEqual(["CommitUnknown"])
  expect(yield* db.select(stored)).toEqual(["a"])
})

own.test("callers ride out a restart on the defaults, in order and unsplit", function*(db) {
  const { batcher } = yield* proxied(db, { maxRows: 5 })
  yield* Effect.promise(() => own.server.stop("fast"))
  yield* Effect.sleep(50)
  const receipts = yield* Effect.forEach(range(20), (i) => batcher.submit(table, [{ s: `${i}` }]))
  yield* untilStats(batcher, ({ retries }) => retries > 2)
  yield* Effect.promise(own.server.start)
  expect(yield* Effect.forEach(receipts, (receipt) => receipt.await)).toEqual(range(20).map(() => 1))
  expect(yield* db.select("SELECT s::int FROM t ORDER BY id")).toEqual(range(20))
  expect(yield* batcher.stats).toMatchObject({ splits: 0 })
})

own.test("a connection that has become read-only is replaced", function*(db) {
  yield* db.run("CREATE TABLE t (s text)", "SET default_transaction_read_only = on")
  const batcher = yield* Batcher.make()
  expect(yield* batcher.insert(table, { s: "a" })).toBe(1)
  expect(yield* batcher.stats).toMatchObject({ retries: 1 })
}, { maxConnections: 1 })

own.test("wrong credentials fail at once", function*(db) {
  const sql = yield* db.open({ username: "nobody" })
  const batcher = yield* Batcher.make().pipe(withClient(sql))
  expect(yield* outcome(batcher.insert(table, { s: "a" }))).toBe("28000")
  expect(yield* batcher.stats).toMatchObject({ retries: 0 })
})

own.test("an error that a whole flush shares quotes none of its rows", function*(db) {
  const { batcher } = yield* proxied(
    db,
    { retry: Schedule.recurs(0) },
    { startupOptions: "-c log_parameter_max_length_on_error=-1" }
  )
  yield* db.run(...trigger("AFTER INSERT", "t", "PERFORM pg_sleep(30)"))
  const calls = yield* start(exitsOf(["secret", "other"].map((s) => batcher.insert(table, { s }))))
  yield* until(db, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
  const exits = yield* Fiber.join(calls)
  expect(exits.map(told)).toEqual(["57P01", "57P01"])
  expect(inspect(exits, { depth: null, showHidden: true })).not.toContain("secret")
})

own.test("logs and spans of a flush that is retried and split hold no value and no password", function*(db) {
  const [logs, spans] = [[], []]
  const logger = Logger.map(Logger.formatStructured, (entry) => void logs.push(entry))
  const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
  const { batcher, proxy } = yield* proxied(db, { exactlyOnce: true }, { password: Redacted.make("hunter2") }).pipe(
    Effect.provide(Logger.layer([logger])),
    Effect.withTracer(tracer)
  )
  proxy.once("secret", "dropRequest")
  for (const _ of range(2)) yield* batcher.submit(table, [{ s: "secret" }])
  yield* batcher.flush
  expect(logs.map(({ level }) => level)).toEqual(["WARN", "ERROR"])
  expect(spans.map(({ name }) => name)).toContain("pg_batcher.flush")
  expect(inspect([logs, spans], { depth: null })).not.toMatch(/secret|hunter2/)
})

own.test("a table's lock that times out fails the flush unsplit", function*(db) {
  const { batcher, write } = yield* proxied(db, {}, { startupOptions: "-c lock_timeout=30" })
  expect(yield* db.sql.withTransaction(Effect.andThen(db.run("LOCK t"), write("a", "b", "c"))))
    .toEqual(["55P03", "55P03", "55P03"])
  expect(yield* batcher.stats).toMatchObject({ splits: 0 })
})

own.test("the ledger has a row for each lane, none after a clean close, and exists only if asked for", function*(db) {
  yield* db.run("CREATE TABLE t (s text)")
  yield* (yield* Batcher.make()).insert(table, { s: "a" })
  expect(yield* db.select("SELECT to_regclass('batcher_ledger')::text")).toEqual([null])
  const count = db.select("SELECT count(*)::int FROM batcher_ledger")
  yield* Effect.scoped(Effect.gen(function*() {
    const batchers = yield* Effect.replicateEffect(Batcher.make({ exactlyOnce: true, maxRows: 1 }), 4, {
      concurrency: 4
    })
    yield* together(range(200).map((i) => batchers[i % 4].insert(table, { s: "a" })))
    expect(yield* count).toEqual([8])
  }))
  expect(yield* count).toEqual([0])
  yield* db.run(
    "INSERT INTO batcher_ledger SELECT gen_random_uuid(), 1, 0, now() - d * interval '1 day' FROM unnest('{6,8}'::int[]) d"
  )
  yield* Batcher.make({ exactlyOnce: true })
  expect(yield* count).toEqual([1])
})

own.test("a ledger that is missing, foreign or newer is refused at start-up", function*(db) {
  const refusal = (exactlyOnce) =>
    Effect.map(Effect.flip(Layer.build(Batcher.layer({ exactlyOnce }))), (e) => e.message)
  expect(yield* refusal({ create: false })).toContain("does not exist")
  yield* db.run("CREATE TABLE other (writer uuid)")
  expect(yield* refusal({ table: "other" })).toContain(`no column "committed"`)
  yield* Batcher.make({ exactlyOnce: true })
  yield* db.run("COMMENT ON TABLE batcher_ledger IS 'effect-pg-batcher ledger, format 2'")
  expect(yield* refusal(true)).toContain("it has format 2")
})

for (const exactlyOnce of [false, true]) {
  own.test(`dropped idle connections cost at most one doubt each time; exactlyOnce ${exactlyOnce}`, function*(db) {
    const { proxy, sql, write } = yield* proxied(db, { exactlyOnce, retry: Schedule.recurs(1) }, { maxConnections: 6 })
    for (const round of range(2)) {
      yield* Effect.sleep(30)
      yield* Effect.scoped(Effect.replicateEffect(sql.reserve, 6))
      proxy.forget()
      const outcomes = yield* Effect.forEach(range(8), (i) => Effect.delay(write(`${round} ${i}`), 15))
      expect(outcomes.flat()).toEqual([exactlyOnce ? 1 : "CommitUnknown", 1, 1, 1, 1, 1, 1, 1])
    }
    const before = proxy.roundTrips()
    yield* write("last")
    expect([proxy.roundTrips() - before, (yield* db.select(stored)).length]).toEqual([1, exactlyOnce ? 17 : 15])
  })
}
