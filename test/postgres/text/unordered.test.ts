/** `ordered: false`. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { range, start, status, together } from "../../support/calls.ts"
import { dbTest, holding, looseTable } from "../../support/database.ts"

const accounts = [
  "CREATE TABLE t (id int PRIMARY KEY, n int)",
  "INSERT INTO t SELECT i, 0 FROM generate_series(0, 9) i"
]

const readThenWrite = (batcher, id) =>
  batcher.atomic(Write.gen(function*() {
    const [{ n }] = yield* Write.query("SELECT n FROM t WHERE id = $1 FOR UPDATE", [id], Schema.Unknown)
    return yield* Write.execute("UPDATE t SET n = $2 WHERE id = $1", [[id, n + 1]])
  }))

const unmerged = (batcher, id) => batcher.execute("UPDATE t SET n = n + 1 WHERE id + 0 = $1", [[id]])

for (const [name, call] of Object.entries({ "an atomic call": readThenWrite, "a statement": unmerged })) {
  dbTest(`${name} that cannot be merged waits only for the locks that it needs`, function*(db) {
    yield* db.run(...accounts)
    const batcher = yield* Batcher.make({ ordered: false })
    const lock = yield* holding(db, "SELECT FROM t WHERE id = 0 FOR UPDATE")
    const [blocked, ...others] = yield* Effect.forEach(range(10), (id) => start(call(batcher, id)))
    expect([yield* Fiber.joinAll(others), status(blocked)]).toEqual([Array(9).fill(1), "pending"])
    yield* lock.release
    expect(yield* Fiber.join(blocked)).toBe(1)
  })

  dbTest(`${name} loses no update to its rivals`, function*(db) {
    yield* db.run(...accounts)
    const batcher = yield* Batcher.make({ ordered: false })
    expect(yield* together(range(200).map((i) => call(batcher, i % 4)))).toEqual(Array(200).fill(1))
    expect(yield* db.select("SELECT n FROM t WHERE id < 4")).toEqual([50, 50, 50, 50])
  })
}

dbTest("a later call still follows a blocked submit", function*(db) {
  yield* db.run(...accounts)
  const batcher = yield* Batcher.make({ ordered: false })
  const other = yield* holding(db, "INSERT INTO t VALUES (10, 0)")
  yield* batcher.submit(looseTable("t", ["id", "n"]), [{ id: 10, n: 5 }])
  const update = yield* start(unmerged(batcher, 10))
  yield* Effect.timeoutOption(Fiber.await(update), 300)
  yield* other.run("ROLLBACK")
  expect([yield* Fiber.join(update), yield* db.select("SELECT n FROM t WHERE id = 10")]).toEqual([1, [6]])
})

dbTest("a quick statement passes its own kind once they are blocked on all but the last connections", function*(db) {
  yield* db.run(...accounts)
  const batcher = yield* Batcher.make({ ordered: false })
  yield* unmerged(batcher, 1)
  const lock = yield* holding(db, "SELECT FROM t WHERE id = 0 FOR UPDATE")
  const blocked = [yield* start(unmerged(batcher, 0))]
  yield* Effect.forEach(range(50), () => unmerged(batcher, 1))
  blocked.push(...yield* Effect.forEach(range(6), () => start(unmerged(batcher, 0))))
  expect([yield* unmerged(batcher, 1), blocked.map(status)]).toEqual([1, Array(7).fill("pending")])
  yield* lock.release
  expect(yield* Fiber.joinAll(blocked)).toEqual(Array(7).fill(1))
})
