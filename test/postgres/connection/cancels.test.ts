import { PgClient } from "@effect/sql-pg"
import { expect } from "@effect/vitest"
import { Effect, Fiber, Redacted, Schedule } from "effect"
import { Batcher } from "effect-pg-batcher"
import { Reactivity } from "effect/reactivity"
import { outcome, range, start, together } from "../../support/calls.ts"
import { helpers, looseTable, ownServer, trigger, until, withClient } from "../../support/database.ts"

const own = ownServer()
const table = looseTable("t", ["n"], { returning: ["n"] })
const stored = "SELECT n FROM t ORDER BY n"

/** A commit takes a tenth of a second, and is logged, which is when the server looks for a cancel. */
const slowCommits = {
  applicationName: "slow",
  startupOptions: "-c commit_delay=100000 -c commit_siblings=0 -c log_min_duration_statement=20"
}

const cancelledInCommit = Effect.fnUntraced(function*(db, calls) {
  const fiber = yield* start(together(calls))
  // The server does the watching, so that a pause in Node cannot miss the commit.
  yield* db.admin.run(`DO $$ BEGIN FOR i IN 1..5000 LOOP
    PERFORM pg_sleep(0.002), pg_stat_clear_snapshot();
    PERFORM pg_cancel_backend(pid) FROM pg_stat_activity WHERE application_name = 'slow' AND state = 'active'
      AND query = 'COMMIT' AND clock_timestamp() - query_start > '20 ms';
    EXIT WHEN FOUND;
  END LOOP; END $$`)
  return yield* Fiber.join(fiber)
})

for (const count of [1, 3]) {
  own.test(`exactlyOnce, a cancel during the COMMIT of ${count}: success, and stored once`, function*(db) {
    yield* db.run("CREATE TABLE t (n int)")
    const batcher = yield* Batcher.make({ exactlyOnce: true })
    expect(yield* cancelledInCommit(db, range(count).map((n) => batcher.insert(table, { n }))))
      .toEqual(range(count).map((n) => ({ n })))
    expect(yield* db.select(stored)).toEqual(range(count))
  }, slowCommits)
}

own.test("without the ledger, a cancel during COMMIT is unknown, and never retried", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const batcher = yield* Batcher.make()
  const calls = range(3).map((n) => batcher.execute("INSERT INTO t VALUES ($1) RETURNING ARRAY[n]", [[n]]))
  expect(yield* cancelledInCommit(db, calls)).toEqual(range(3).map(() => "CommitUnknown"))
  expect(yield* db.select(stored)).toEqual(range(3))
}, slowCommits)

const slowRows = {
  "a trigger": trigger("BEFORE INSERT", "t", "PERFORM pg_sleep(0.035)"),
  "a check": ["ALTER TABLE t ADD CHECK (pg_sleep(0.035) IS NOT NULL)"]
}

for (const limit of ["statement_timeout", "transaction_timeout"]) {
  for (const [name, slow] of Object.entries(slowRows)) {
    for (const exactlyOnce of [false, true]) {
      own.test(`${limit} splits a flush that is slow in ${name}; exactlyOnce ${exactlyOnce}`, function*(db) {
        if ((yield* db.select(`SELECT 1 FROM pg_settings WHERE name = '${limit}'`)).length === 0) return
        yield* db.run("CREATE TABLE t (n int)", ...slow)
        const sql = yield* db.open({ startupOptions: `-c ${limit}=1200` })
        const batcher = yield* Batcher.make({ exactlyOnce }).pipe(withClient(sql))
        expect(yield* together(range(40).map((n) => batcher.insert(table, { n })))).toEqual(
          range(40).map((n) => ({ n }))
        )
        expect(yield* db.select(stored)).toEqual(range(40))
        expect((yield* batcher.stats).splits).toBeGreaterThan(0)
      })
    }
  }
}

own.test("an answer that arrives while the event loop is blocked is read before flushTimeout ends it", function*(db) {
  yield* db.run("CREATE TABLE t (n int CHECK (pg_sleep(0.3) IS NOT NULL))")
  for (const exactlyOnce of [false, true]) {
    const batcher = yield* Batcher.make({ flushTimeout: "1 second", tables: [table], exactlyOnce })
    const call = yield* start(outcome(batcher.insert(table, { n: 1 })))
    yield* until(db.admin, "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
    // From a timer's point of view, the block ends just before its turn.
    yield* Effect.yieldNow
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200)
    expect([yield* Fiber.join(call), (yield* batcher.stats).retries]).toEqual([{ n: 1 }, 0])
  }
})

own.test("a client's only connection survives a flushTimeout inside a transaction block", function*(db) {
  yield* db.run("CREATE TABLE t (n int CHECK (pg_sleep(n) IS NOT NULL))")
  const sql = yield* PgClient.makeClient({ url: Redacted.make(db.url), startupParameters: { search_path: db.schema } })
    .pipe(Effect.provide(Reactivity.layer))
  const options = { exactlyOnce: true, flushTimeout: 500, retry: Schedule.recurs(0), tables: [table] }
  const batcher = yield* Batcher.make(options).pipe(withClient(sql))
  expect(yield* outcome(batcher.insert(table, { n: 5 }))).toBe("StatementTimeoutError")
  expect(yield* helpers(sql).select(stored)).toEqual([])
  expect(yield* batcher.insert(table, { n: 0 })).toEqual({ n: 0 })
})

own.test("a caller that times out while the server is down is withdrawn", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const batcher = yield* Batcher.make()
  yield* Effect.promise(() => own.server.stop("fast"))
  yield* Effect.sleep(50)
  const patient = yield* start(batcher.insert(table, { n: 1 }))
  expect(yield* outcome(Effect.timeout(batcher.insert(table, { n: 2 }), 200))).toBe("TimeoutError")
  yield* Effect.promise(own.server.start)
  yield* Fiber.join(patient)
  yield* batcher.flush
  expect(yield* db.select(stored)).toEqual([1])
})

own.test("exactlyOnce: a result over the driver's limit fails only its own call", function*(db) {
  yield* db.run("CREATE TABLE t (n int)", "CREATE TABLE docs (k int PRIMARY KEY, body text)")
  yield* db.run("INSERT INTO docs VALUES (1, repeat('x', 17 * 1024 * 1024))")
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const docs = looseTable("docs", ["k"], { returning: ["body"], onConflict: { target: ["k"], update: ["k"] } })
  expect(yield* together([batcher.insert(docs, { k: 1 }), batcher.insert(table, { n: 1 })]))
    .toEqual(["ConnectionError", { n: 1 }])
})
