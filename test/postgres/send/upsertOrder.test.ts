/** Flushes of upserts must end as their calls would have, one after another. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { range, start, together } from "../../support/calls.ts"
import { ownServer, until, withClient } from "../../support/database.ts"
import { startProxy } from "../../support/proxy.ts"
import { seeded, seeds } from "../../support/random.ts"

const own = ownServer()

/** Each update folds its value into the stored one, so a result shows every call that came before it, and their order. */
const folding = {
  row: Schema.Struct({ k: Schema.Unknown, v: Schema.Int }),
  returning: Schema.Struct({ v: Schema.Int }),
  onConflict: { target: ["k"], update: { v: "(t.v * 31 + excluded.v) % 1000003" } }
}
const Folded = Table.make("t", folding)

const proxied = Effect.fnUntraced(function*(db, options, client = {}) {
  const proxy = yield* Effect.acquireRelease(
    Effect.promise(() => startProxy(own.server.port)),
    (p) => Effect.sync(p.close)
  )
  const sql = yield* db.open(client, proxy.url)
  return {
    proxy,
    batcher: yield* Batcher.make({ tables: [Folded], exactlyOnce: true, ...options }).pipe(withClient(sql))
  }
})

const keyTypes = {
  int: [(k) => k, (k) => String(k), (k) => k % 97 === 0 ? `+${k}` : k],
  "char(8)": [(k) => `k${k}`, (k) => `k${k} `],
  uuid: [(k) => `a${String(k).padStart(31, "0")}`, (k) => `A${String(k).padStart(31, "0")}`]
}

own.test("many upserts end as they would in order, through bad rows, locks and lost connections", function*(db) {
  for (const seed of seeds(6)) {
    const { chance, int, pick } = seeded(seed)
    const [type, spellings] = pick(Object.entries(keyTypes))
    yield* db.run("DROP TABLE IF EXISTS t", `CREATE TABLE t (k ${type} PRIMARY KEY, v int NOT NULL CHECK (v >= 0))`)
    const [keys, badShare, lossShare] = [pick([150, 2000]), pick([0, 0, 0.005]), pick([0, 0.1])]
    const calls = range(1000).map(() => {
      const key = int(keys)
      return { key, row: { k: pick(spellings)(key), v: chance(badShare) ? -1 : int(1000) } }
    })
    const stored = new Map()
    const expected = calls.map(({ key, row: { v } }) =>
      v < 0 ? "23514" : { v: stored.set(key, stored.has(key) ? (stored.get(key) * 31 + v) % 1000003 : v).get(key) }
    )
    const told = yield* Effect.scoped(Effect.gen(function*() {
      const options = { maxRows: 10 + int(80), concurrency: 2 + int(2), retry: Schedule.spaced(5) }
      const { batcher, proxy } = yield* proxied(db, options)
      proxy.sabotage((request) =>
        request.includes("COMMIT") && chance(lossShare) ? pick(["dropAnswer", "dropRequest"]) : undefined
      )
      const locking = db.run(
        "DO $$ BEGIN PERFORM FROM t ORDER BY k LIMIT 3 FOR UPDATE SKIP LOCKED; PERFORM pg_sleep(0.15); END $$"
      )
      const results = yield* start(together(calls.map(({ row }) => batcher.insert(Folded, row))))
      if (chance(0.5)) yield* Effect.andThen(until(db, "SELECT count(*) > 0 FROM t"), locking)
      return yield* Fiber.join(results)
    }))
    expect(told, `PROPERTY_SEED=${seed}`).toEqual(expected)
  }
})
