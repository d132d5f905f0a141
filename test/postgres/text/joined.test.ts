/** Inside a caller's transaction, asking the server about a statement's types changes nothing else. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, start } from "../../support/calls.ts"
import { dbTest, holding, until } from "../../support/database.ts"

dbTest("the types that were inferred do not outlive a migration", function*(db) {
  yield* db.run("CREATE TABLE t (code int PRIMARY KEY, n int)", "INSERT INTO t VALUES (5, 0)")
  const batcher = yield* Batcher.make()
  const update = (code) =>
    outcome(db.sql.withTransaction(batcher.execute("UPDATE t SET n = n + 1 WHERE code = $1", [[code]])))
  expect(yield* update(5)).toBe(1)
  yield* db.run("ALTER TABLE t ALTER code TYPE text")
  // The first ends as on the plain client.
  expect([yield* update(5), yield* update(5)]).toEqual(["42883", 1])
  yield* db.run("ALTER TABLE t ALTER code TYPE int2 USING code::int2")
  expect(yield* update(100_000)).toBe(0)
})

const interruptions = {
  "a cancel": ["0", "57014"],
  "the caller's lock_timeout": ["20ms", "55P03"]
}

for (const [name, [lockTimeout, code]] of Object.entries(interruptions)) {
  dbTest(`${name} ends the call and its transaction, while the question waits for a lock`, function*(db) {
    yield* db.run("CREATE TABLE t (id int PRIMARY KEY)")
    const batcher = yield* Batcher.make()
    const told = []
    const lock = yield* holding(db, "LOCK t")
    const fiber = yield* start(outcome(db.sql.withTransaction(Effect.gen(function*() {
      yield* db.run(`SET LOCAL lock_timeout = '${lockTimeout}'`)
      told.push(yield* outcome(batcher.query("INSERT INTO t VALUES ($1) RETURNING id", [1], Schema.Unknown)))
      told.push(yield* outcome(db.run("SELECT")))
    }))))
    const waiting = "FROM pg_locks WHERE relation = 't'::regclass AND NOT granted"
    if (code === "57014") yield* until(db.admin, `SELECT count(pg_cancel_backend(pid)) > 0 ${waiting}`)
    yield* Fiber.join(fiber)
    yield* lock.release
    expect(told).toEqual([code, "25P02"])
  })
}
