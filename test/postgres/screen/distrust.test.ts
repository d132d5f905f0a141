/** A screen that suspects good rows must not send them all alone. */
import { expect } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { asRole, dbTest, looseTable, trigger, writersOf } from "../../support/database.ts"

const table = looseTable("t", ["k", "parent"])
const tables = [
  "CREATE TABLE parents (id int PRIMARY KEY)",
  "INSERT INTO parents VALUES (1)",
  "CREATE TABLE t (k int, parent int REFERENCES parents)"
]

const causes = {
  "a policy hides the parents": { parent: 1, ddl: ["ALTER TABLE parents ENABLE ROW LEVEL SECURITY"] },
  "a trigger mends the key": { parent: -1, ddl: trigger("BEFORE INSERT", "t", "NEW.parent := abs(NEW.parent)") }
}

for (const [cause, { ddl, parent }] of Object.entries(causes)) {
  const rows = range(200).map((k) => ({ k, parent: k === 120 ? 2 : parent }))
  const start = Effect.fnUntraced(function*(db) {
    yield* db.run(...tables, ...ddl)
    return yield* (yield* asRole(db, "ALL ON t, parents"))(Batcher.make())
  })

  dbTest(`when ${cause}, one bad row in 200 costs a few transactions, flush after flush`, function*(db) {
    const batcher = yield* start(db)
    for (const _ of range(3)) {
      const outcomes = yield* together(rows.map((row) => batcher.insert(table, row)))
      expect(outcomes).toEqual(rows.map(({ k }) => k === 120 ? "23503" : 1))
      expect((yield* writersOf(db)).transactions).toBeLessThan(30)
      yield* db.run("DELETE FROM t")
    }
  })

  dbTest(`when ${cause}, so does one in a sink`, function*(db) {
    const sink = (yield* start(db)).sink(table, { onRejected: () => Effect.void })
    expect(yield* Stream.run(Stream.fromIterable(rows), sink)).toEqual({ written: 199, skipped: 0, rejected: 1 })
    expect((yield* writersOf(db)).transactions).toBeLessThan(30)
  })
}
