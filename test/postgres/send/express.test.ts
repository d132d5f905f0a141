/** The second flush of a shape is sent from a template, and must end as the first would have. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, start, together } from "../../support/calls.ts"
import { dbTest, looseTable, trigger } from "../../support/database.ts"

const t = looseTable("t", ["s", "n"], { returning: ["s", "n"] })

const warmedUp = Effect.fnUntraced(function*(db, options) {
  yield* db.run("CREATE TABLE t (s text DEFAULT 'none', n float8 DEFAULT 7 CHECK (n <> 13))")
  const batcher = yield* Batcher.make(options)
  const insert = (...rows) => together(rows.map((row) => batcher.insert(t, row)))
  yield* insert({ s: "a", n: 1 }, { s: "b", n: 2 })
  return { batcher, insert }
})

for (const exactlyOnce of [false, true]) {
  dbTest(`a template carries any value, and no other shape; exactlyOnce ${exactlyOnce}`, function*(db) {
    const { insert } = yield* warmedUp(db, { exactlyOnce })
    const texts = ["", "NULL", "null", `"`, "\\", "\\n", "\n", "\\\n", "\t\u0001\u007f", "{a,b}", " é😀\u2028 ", null]
    const numbers = [0, -0, 1e21, 1e-7, 5e-324, -1.5, 2 ** 53, NaN, Infinity, null]
    for (const row of [...texts.map((s) => ({ s, n: 1 })), ...numbers.map((n) => ({ s: "x", n }))]) {
      expect(yield* insert({ s: "a", n: 1 }, row)).toEqual([{ s: "a", n: 1 }, row])
    }
    expect(yield* insert({ s: "a" }, { n: 1 })).toEqual([{ s: "a", n: 7 }, { s: "none", n: 1 }])
    expect(yield* insert({ n: 1 }, { n: 2 })).toEqual([{ s: "none", n: 1 }, { s: "none", n: 2 }])
  })
}

dbTest("a bad row in a template's flush fails alone", function*(db) {
  const { insert } = yield* warmedUp(db)
  const rows = range(20).map((n) => ({ s: "x", n }))
  expect(yield* insert(...rows)).toEqual(rows.map((row) => row.n === 13 ? "23514" : row))
})

dbTest("a template notices a migration", function*(db) {
  const { insert } = yield* warmedUp(db)
  yield* db.run(...trigger("BEFORE INSERT", "t", "IF NEW.n = 1 THEN RETURN NULL; END IF"))
  expect(yield* insert({ s: "a", n: 1 }, { s: "b", n: 2 })).toEqual(["ResultUnavailable", { s: "b", n: 2 }])
})

for (const exactlyOnce of [false, true]) {
  dbTest(`a new rule that does nothing skips every row; exactlyOnce ${exactlyOnce}`, function*(db) {
    const { batcher } = yield* warmedUp(db, { exactlyOnce })
    const plain = looseTable("t", ["s", "n"])
    const twice = (row) => together([batcher.insert(plain, row), batcher.insert(plain, row)])
    expect(yield* twice({ n: 1 })).toEqual([1, 1])
    yield* db.run("CREATE RULE r AS ON INSERT TO t DO INSTEAD NOTHING")
    expect([yield* twice({ n: 1 }), yield* twice({ s: "no template" })]).toEqual([[0, 0], [0, 0]])
  })
}

for (const maxConnections of [1, 2]) {
  dbTest(`busy callers leave the app its turn on a pool of ${maxConnections}`, function*(db) {
    const { batcher } = yield* warmedUp(db)
    yield* Effect.forEach(range(200), () => start(Effect.forever(batcher.insert(t, { s: "a", n: 1 }))))
    for (const _ of range(5)) expect(yield* db.select("SELECT 1")).toEqual([1])
  }, { maxConnections })
}
