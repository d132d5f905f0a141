/** What the batcher does with a version of Effect or of the driver that is not as it expects. */
import { expect, it } from "@effect/vitest"
import { Deferred, Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { SqlClient } from "effect/sql"
import { makeListen } from "../../../src/internal/service/listening.ts"
import { together } from "../../support/calls.ts"
import { dbTest, looseTable, recordingLogs } from "../../support/database.ts"

it.live("callers are told through the public API if a Deferred has changed", () =>
  Effect.gen(function*() {
    const { logger, logs } = recordingLogs()
    yield* Effect.provide(makeListen(), logger)
    expect(logs).toEqual([])
    const listen = yield* Effect.provide(makeListen(() => {}), logger)
    const deferred = yield* Deferred.make()
    const heard = yield* Effect.callback((resume) => {
      listen(deferred, resume)
      Deferred.doneUnsafe(deferred, Effect.succeed(7))
    })
    expect([heard, logs]).toMatchObject([7, [{ level: "WARN" }]])
  }))

dbTest("calls go through the public API, with a warning, if the driver's connection has changed", function*(db) {
  yield* db.run("CREATE TABLE t (k int CHECK (k > 0))")
  const reserve = Effect.map(db.sql.reserve, (connection) => ({ executeRaw: connection.executeRaw.bind(connection) }))
  const changed = Object.assign((...args) => db.sql(...args), db.sql, { reserve })
  const { logger, logs } = recordingLogs()
  const batcher = yield* Batcher.make().pipe(
    Effect.provideService(SqlClient.SqlClient, changed),
    Effect.provide(logger)
  )
  const table = looseTable("t", ["k"])
  expect(yield* together([1, 0, 2].map((k) => batcher.insert(table, { k })))).toEqual([1, "23514", 1])
  expect(logs).toMatchObject([{ level: "WARN", message: expect.stringContaining("@effect/sql-pg") }])
})
