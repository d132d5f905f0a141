/** An interrupted call stops waiting, and leaves all of its writes or none. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema, Stream } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { outcome, range, start } from "../../support/calls.ts"
import { dbTest, holding, looseTable, trigger, until } from "../../support/database.ts"

const create = [
  "CREATE TABLE t (k int PRIMARY KEY, v int)",
  "INSERT INTO t VALUES (1, 0), (2, 0)",
  "CREATE TABLE mark AS SELECT 0 AS k"
]
const plain = looseTable("t", ["k"])
const found = looseTable("t", ["k"], { onConflict: { target: ["k"], select: true }, returning: ["k"] })
const update = "UPDATE t SET v = 1 WHERE k = $1 RETURNING k"
const asTenant = Batcher.withSettings({ "app.tenant": "a" })
const load = (batcher, options) =>
  Stream.run(
    Stream.make({ k: 5 }),
    batcher.sink(plain, { checkpoint: { statement: "UPDATE mark SET k = $1", values: ({ k }) => [k] }, ...options })
  )
const stored = (db) => db.select("SELECT k, v FROM t UNION ALL SELECT k, NULL FROM mark ORDER BY 1")
const untouched = [[0, null], [1, 0], [2, 0]]

const untilBlockedBy = Effect.fnUntraced(function*(db, lock) {
  const [{ pid }] = (yield* lock.run("SELECT pg_backend_pid() AS pid")).rows
  yield* until(db.admin, `SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND ${pid} = ANY (pg_blocking_pids(pid))`)
})

/** For each: a call whose last request waits for a lock, and how a transaction ends that goes on after it. */
for (const [name, [call, ending]] of Object.entries({
  "a direct statement": [(_, db) => db.sql.unsafe(update, [2]), "failed"],
  "a query": [(b) => b.query(update, [2], Schema.Unknown), "failed"],
  "an execute of two rows": [(b) => b.execute(update, [[1], [2]]), "failed"],
  "an execute with settings": [(b) => asTenant(b.execute(update, [[2]])), "failed"],
  "get or create of two rows": [(b) => b.insertMany(found, [{ k: 3 }, { k: 4 }]), "failed"],
  "get or create with settings": [(b) => asTenant(b.insert(found, { k: 4 })), "failed"],
  "a sink": [(b) => load(b), "failed"],
  "a sink with onRejected": [(b) => load(b, { onRejected: () => Effect.void }), "committed"],
  "an atomic call": [(b) => b.atomic(Write.execute(update, [[1], [2]])), "committed"]
})) {
  dbTest(`in a transaction, ${name} stops waiting for a lock, and writes nothing`, function*(db) {
    yield* db.run(...create)
    const batcher = yield* Batcher.make()
    const lock = yield* holding(
      db,
      "UPDATE t SET v = 9 WHERE k = 2",
      "INSERT INTO t VALUES (4)",
      "UPDATE mark SET k = 9"
    )
    const transaction = db.sql.withTransaction(Effect.raceFirst(call(batcher, db), untilBlockedBy(db, lock)))
    const hasCommitted = yield* Effect.isSuccess(Effect.sandbox(transaction))
    yield* lock.run("ROLLBACK")
    expect([hasCommitted ? "committed" : "failed", yield* stored(db)]).toEqual([ending, untouched])
  })
}

dbTest("in a transaction, a call that is interrupted between its statements cannot commit in part", function*(db) {
  yield* db.run("CREATE TABLE t (k int)", "CREATE SEQUENCE s")
  const batcher = yield* Batcher.make()
  // Each statement ends too soon to be cancelled.
  const insert = "INSERT INTO t SELECT nextval('s') FROM pg_sleep(0.001) RETURNING k"
  const call = batcher.execute(insert, range(100_000).map(() => []))
  yield* Effect.exit(db.sql.withTransaction(Effect.raceFirst(call, until(db.admin, "SELECT last_value > 5 FROM s"))))
  expect(yield* db.select("SELECT count(*)::int FROM t")).toEqual([0])
})

dbTest("in a transaction, a call stops waiting for a lock though the clock stands still", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const lock = yield* holding(db, "SELECT FROM t FOR UPDATE")
  const transaction = db.sql.withTransaction(batcher.execute(update, [[1], [2]]))
  const fiber = yield* start(Effect.provide(transaction, TestClock.layer()))
  yield* Effect.all([untilBlockedBy(db, lock), Fiber.interrupt(fiber)])
  expect(yield* stored(db)).toEqual(untouched)
})

dbTest("in a transaction, an interrupted sink never commits rows without their checkpoint", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make({ maxRows: 5 })
  const checkpoint = { statement: "UPDATE mark SET k = $1", values: ({ k }) => [k] }
  const rows = Stream.map(Stream.iterate(3, (k) => k + 1), (k) => ({ k }))
  for (let millis = 20; millis < 40; millis++) {
    yield* db.run("DELETE FROM t", "UPDATE mark SET k = 0")
    yield* Effect.exit(
      db.sql.withTransaction(Effect.timeoutOption(Stream.run(rows, batcher.sink(plain, { checkpoint })), millis))
    )
    expect(yield* db.select("SELECT k FROM mark")).toEqual(yield* db.select("SELECT coalesce(max(k), 0) FROM t"))
  }
})

for (const exactlyOnce of [false, true]) {
  dbTest(
    `an interrupted sink does not commit once its checkpoint has been read; exactlyOnce ${exactlyOnce}`,
    function*(db) {
      // Code that catches errors waits for a lock in one go, not in turns.
      const wait = "BEGIN LOCK gate; EXCEPTION WHEN OTHERS THEN NULL; END"
      yield* db.run(...create, "CREATE TABLE gate ()", ...trigger("BEFORE INSERT", "t", wait))
      const batcher = yield* Batcher.make({ exactlyOnce })
      const lock = yield* holding(db, "LOCK gate IN ROW SHARE MODE")
      const first = yield* start(load(batcher))
      yield* Effect.all([untilBlockedBy(db, lock), Fiber.interrupt(first)])
      expect(yield* db.select("SELECT k FROM mark FOR UPDATE")).toEqual([0])
      yield* Effect.all([lock.release, batcher.flush])
      expect(yield* stored(db)).toEqual(untouched)
      expect(yield* outcome(load(batcher))).toMatchObject({ written: 1 })
    }
  )
}
