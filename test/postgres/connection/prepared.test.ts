/** The server has forgotten a connection's prepared statements. */
import { expect } from "@effect/vitest"
import { Effect, Schedule, Schema, Stream } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { range } from "../../support/calls.ts"
import { dbTest, looseTable } from "../../support/database.ts"

const plain = looseTable("t", ["k"])
const selecting = looseTable("t", ["k"], { returning: ["k"], onConflict: { target: ["k"], select: true } })
const insert = "INSERT INTO t VALUES ($1) RETURNING k"

/** Each writes the keys `k` and `k + 1`. */
const calls = {
  query: (batcher, k) => Effect.forEach([k, k + 1], (key) => batcher.query(insert, [key], Schema.Unknown)),
  select: (batcher, k) => batcher.insertMany(selecting, [{ k }, { k }, { k: k + 1 }]),
  atomic: (batcher, k) =>
    batcher.atomic(Write.flatMap(Write.insert(selecting, { k }), () => Write.insert(plain, { k: k + 1 }))),
  sink: (batcher, k) =>
    Stream.run(
      Stream.make({ k }, { k: k + 1 }),
      batcher.sink(plain, { checkpoint: { statement: "SELECT $1::int", values: () => [k] } })
    )
}

for (const [name, call] of Object.entries(calls)) {
  for (const mode of ["by default", "exactlyOnce", "settings", "joined"]) {
    dbTest(`${name} succeeds after the server forgets its statements: ${mode}`, function*(db) {
      yield* db.run("CREATE TABLE t (k int PRIMARY KEY)")
      const batcher = yield* Batcher.make({ exactlyOnce: mode === "exactlyOnce", retry: Schedule.recurs(0) })
      const under = mode === "settings" ? Batcher.withSettings({ "app.tenant": "a" }) : (effect) => effect
      const write = (k) => under(call(batcher, k))
      yield* Effect.forEach([0, 2], write)
      yield* db.run("DISCARD ALL")
      const twice = Effect.forEach([4, 6], write)
      yield* mode === "joined" ? db.sql.withTransaction(twice) : twice
      yield* db.run("DEALLOCATE ALL")
      yield* Effect.forEach([8, 10], write)
      expect(yield* db.select("SELECT k FROM t ORDER BY k")).toEqual(range(12))
    }, { maxConnections: 1 })
  }
}
