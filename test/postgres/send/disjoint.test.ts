/** Flushes of upserts that run side by side must end as their calls would have, one after another. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Latch, Schedule, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { outcome, range, settle, start, together } from "../../support/calls.ts"
import { ownServer, trigger, until, withClient } from "../../support/database.ts"
import { startProxy } from "../../support/proxy.ts"
import { seeded, seeds } from "../../support/random.ts"

const own = ownServer()

/** Each update folds its value into the stored one, so a result shows every call that came before it, and their order. */
const Folded = Table.make("t", {
  row: Schema.Struct({ k: Schema.Unknown, v: Schema.Int }),
  returning: Schema.Struct({ v: Schema.Int }),
  onConflict: { target: ["k"], update: { v: "(t.v * 31 + excluded.v) % 1000003" } }
})

const proxied = Effect.fnUntraced(function*(db, options) {
  const proxy = yield* Effect.acquireRelease(
    Effect.promise(() => startProxy(own.server.port)),
    (p) => Effect.sync(p.close)
  )
  const sql = yield* db.open({}, proxy.url)
  return {
    proxy,
    batcher: yield* Batcher.make({ tables: [Folded], exactlyOnce: true, ...options }).pipe(withClient(sql))
  }
})

/** Leaves a flush of one row waiting to be retried, which holds its lane but no lock. */
const withHeldFlush = Effect.fnUntraced(function*(db) {
  yield* db.run("CREATE TABLE t (k text PRIMARY KEY, v int NOT NULL)")
  const [isHeld, mayRetry] = [yield* Latch.make(), yield* Latch.make()]
  const retry = Schedule.tap(Schedule.recurs(3), () => Effect.andThen(isHeld.open, mayRetry.await))
  const { batcher, proxy } = yield* proxied(db, { retry })
  const upsert = (k, v) => batcher.insert(Folded, { k, v })
  proxy.once("held key", "dropRequest")
  const held = yield* start(outcome(upsert("held key", 7)))
  yield* isHeld.await
  return { batcher, upsert, release: Effect.andThen(mayRetry.open, Fiber.join(held)) }
})

own.test("upserts of other keys commit while an earlier flush is held up", function*(db) {
  const { release, upsert } = yield* withHeldFlush(db)
  const others = yield* start(together(range(70).map((i) => upsert(`key ${i}`, i))))
  const same = yield* start(upsert("held key", 1))
  expect(yield* Fiber.join(others)).toEqual(range(70).map((v) => ({ v })))
  expect([yield* release, yield* Fiber.join(same)]).toEqual([{ v: 7 }, { v: 7 * 31 + 1 }])
})

for (
  const [what, migration, expected] of [
    ["a unique index", ["CREATE UNIQUE INDEX ON t (v)"], "23505"],
    ["a trigger", trigger("BEFORE INSERT", "t", "NEW.k := 'one'; RETURN NEW"), { v: 7 * 31 + 7 }]
  ]
) {
  own.test(`upserts that ${what} has just tied to an earlier flush wait for it`, function*(db) {
    const { batcher, release, upsert } = yield* withHeldFlush(db)
    yield* db.run(...migration)
    const others = yield* start(together(range(70).map((i) => upsert(`key ${i}`, 7 + i))))
    // They have been sent on the old proof, and have either come back or committed.
    yield* Effect.repeat(Effect.delay(batcher.stats, 5), {
      until: ({ flushes, inFlight }) => flushes > 1 && inFlight === 1
    })
    expect([yield* release, (yield* Fiber.join(others))[0]]).toEqual([{ v: 7 }, expected])
  })
}

const keyTypes = {
  int: [(k) => k, (k) => String(k), (k) => k % 97 === 0 ? `+${k}` : k],
  "char(8)": [(k) => `k${k}`, (k) => `k${k} `],
  uuid: [(k) => `a${String(k).padStart(31, "0")}`, (k) => `A${String(k).padStart(31, "0")}`]
}

own.test("many upserts end as they would in order, through bad rows, locks and lost connections", function*(db) {
  let sideBySide = 0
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
      yield* settle
      if ((yield* batcher.stats).inFlight > options.maxRows) sideBySide++
      if (chance(0.5)) yield* Effect.andThen(until(db, "SELECT count(*) > 0 FROM t"), locking)
      return yield* Fiber.join(results)
    }))
    expect(told, `PROPERTY_SEED=${seed}`).toEqual(expected)
  }
  if (!process.env.PROPERTY_SEED) expect(sideBySide).toBeGreaterThan(0)
})
