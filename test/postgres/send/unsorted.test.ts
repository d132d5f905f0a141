/** Upserts whose keys cannot be sorted take turns at an advisory lock, which a call alone would not have met. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, start } from "../../support/calls.ts"
import { dbTest, holding, looseTable, until, withClient } from "../../support/database.ts"

const table = looseTable("t", ["k", "v"], { onConflict: { index: "lowered", update: ["v"] } })

/** Starts a call while another process has its turn. */
const behindAnother = Effect.fnUntraced(function*(db, setting) {
  yield* db.run("CREATE TABLE t (k text, v int)", "CREATE UNIQUE INDEX lowered ON t (lower(k))")
  const other = yield* holding(db, "SELECT pg_advisory_xact_lock(1885823604, 't'::regclass::oid::int)")
  const sql = yield* db.open({ startupOptions: `-c ${setting}` })
  const batcher = yield* Batcher.make({ tables: [table], retry: Schedule.recurs(0) }).pipe(withClient(sql))
  return { other, call: yield* start(outcome(batcher.insertMany(table, [{ k: "a", v: 1 }, { k: "b", v: 1 }]))) }
})

dbTest("the wait for a turn does not count against lock_timeout", function*(db) {
  const { call, other } = yield* behindAnother(db, "lock_timeout=100")
  yield* until(
    db,
    `SELECT count(*) > 0 FROM pg_locks
     WHERE objid = 't'::regclass AND NOT granted AND waitstart < clock_timestamp() - interval '300 ms'`
  )
  yield* other.release
  expect(yield* Fiber.join(call)).toBe(2)
})

dbTest("a call whose statement_timeout ends its wait for a turn goes without one", function*(db) {
  const { call } = yield* behindAnother(db, "statement_timeout=1500")
  expect(yield* Fiber.join(call)).toBe(2)
})
