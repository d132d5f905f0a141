/** `Write.gen` and `Write.fail`. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { outcome, range, together } from "../../support/calls.ts"
import { dbTest, writersOf } from "../../support/database.ts"

const shop = [
  "CREATE TABLE stock (id int PRIMARY KEY, n int)",
  "INSERT INTO stock VALUES (1, 1), (2, 0), (3, 50)",
  "CREATE TABLE orders (id int)"
]

const buy = (order, ...products) =>
  Write.gen(function*() {
    for (const id of products) {
      const count = yield* Write.execute("UPDATE stock SET n = n - 1 WHERE id = $1 AND n > 0", [[id]])
      if (count === 0) return yield* Write.fail({ _tag: `out of ${id}` })
    }
    return yield* Write.execute("INSERT INTO orders VALUES ($1)", [[order]])
  })

for (const exactlyOnce of [false, true]) {
  dbTest(`a call that fails gives back what it took, for the next; exactlyOnce ${exactlyOnce}`, function*(db) {
    yield* db.run(...shop)
    const batcher = yield* Batcher.make({ exactlyOnce })
    expect(yield* together([buy(1, 1, 2), buy(2, 1, 3), buy(3, 3, 1), buy(4, 3)].map(batcher.atomic)))
      .toEqual(["out of 2", 1, "out of 1", 1])
    expect(yield* db.select("SELECT n FROM stock ORDER BY id")).toEqual([0, 0, 48])
    expect(yield* db.select("SELECT id FROM orders ORDER BY id")).toEqual([2, 4])
  })
}

dbTest("calls that fail before they change anything cost their neighbours nothing", function*(db) {
  yield* db.run(...shop)
  const batcher = yield* Batcher.make()
  expect(yield* together(range(10).map((i) => batcher.atomic(buy(i, 2 + i % 2)))))
    .toEqual(range(10).map((i) => i % 2 === 0 ? "out of 2" : 1))
  expect([yield* writersOf(db, "orders"), yield* batcher.stats])
    .toMatchObject([{ transactions: 1 }, { transactions: 1, splits: 0 }])
})

dbTest("inside a transaction, it undoes only its own writes", function*(db) {
  yield* db.run(...shop)
  const batcher = yield* Batcher.make()
  const both = Effect.forEach([buy(1, 3), buy(2, 3, 2)], (write) => outcome(batcher.atomic(write)))
  expect(yield* db.sql.withTransaction(both)).toEqual([1, "out of 2"])
  expect(yield* db.select("SELECT n FROM stock WHERE id = 3")).toEqual([49])
})
