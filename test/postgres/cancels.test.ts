import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, start, together } from "../support/calls.ts"
import { looseTable, ownServer, until } from "../support/database.ts"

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
  yield* until(
    db.admin,
    `SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE application_name = 'slow' AND state = 'active'
       AND query = 'COMMIT' AND clock_timestamp() - query_start > '20 ms'`
  )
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
  const calls = range(3).map((n) => batcher.execute("INSERT INTO t VALUES ($1) RETURNING n", [[n]]))
  expect(yield* cancelledInCommit(db, calls)).toEqual(range(3).map(() => "CommitUnknown"))
  expect(yield* db.select(stored)).toEqual(range(3))
}, slowCommits)
