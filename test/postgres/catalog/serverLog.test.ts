/** An error that the batcher causes on purpose says so in the server's log. */
import { expect } from "@effect/vitest"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { looseTable, ownServer, trigger } from "../../support/database.ts"

const own = ownServer({ logging_collector: "on", log_destination: "stderr" })

for (const [name, migration] of Object.entries({
  "a new column": ["ALTER TABLE t ADD n int"],
  "a wider type": ["ALTER TABLE t ALTER k TYPE bigint"],
  "a new trigger": trigger("BEFORE INSERT", "t", "NULL")
})) {
  own.test(`after ${name}`, function*(db) {
    yield* db.run("CREATE TABLE t (k int)")
    const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k"])]
    const flush = together(range(3).map((k) => batcher.insert(table, { k })))
    const errors = function*() {
      const [log] = yield* db.select("SELECT pg_read_file(pg_current_logfile())")
      return log.match(/ERROR: .*/g) ?? []
    }
    yield* flush
    const before = (yield* errors()).length
    yield* db.run(...migration)
    expect(yield* flush).toEqual([1, 1, 1])
    while ((yield* errors()).length === before) yield* db.run("SELECT pg_sleep(0.01)")
    expect((yield* errors()).slice(before)).toEqual([
      expect.stringContaining(`"effect-pg-batcher, on purpose: the table has changed"`)
    ])
  })
}
