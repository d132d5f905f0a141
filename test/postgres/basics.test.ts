import { expect } from "@effect/vitest"
import { Config, ConfigProvider, Effect, Fiber, Schema, Stream } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { errorOf, exitsOf, outcome, range, start, status, together } from "../support/calls.ts"
import { countStatements, dbTest, looseTable, until, usersSql } from "../support/database.ts"

const Users = Table.make("users", {
  row: Schema.Struct({ name: Schema.String, balance: Schema.Number, created_date: Schema.String })
})
const user = (i) => ({ name: `user ${i}`, balance: 4000, created_date: "2025-03-09" })
const insertUser = "INSERT INTO users (name, balance, created_date) VALUES ($1, $2, $3)"

const founding = {
  insertMany: (batcher, ids) => batcher.insertMany(Users, ids.map(user)),
  execute: (batcher, ids) => batcher.execute(insertUser, ids.map((i) => Object.values(user(i)))),
  otherStatement: (batcher, ids) =>
    batcher.execute(
      "INSERT INTO users (created_date, name, balance) VALUES (current_date, $1, 0) RETURNING *;",
      ids.map((i) => [`user ${i}`])
    )
}

for (const [first, second] of [
  ["insertMany", "insertMany"],
  ["execute", "execute"],
  ["execute", "otherStatement"],
  ["insertMany", "execute"]
]) {
  dbTest(`${first} then ${second}: one transaction commits six rows, and each call gets 3`, function*(db) {
    yield* db.run(usersSql)
    const batcher = yield* Batcher.make({ flushAt: 5, linger: "1 hour" })
    const pending = yield* start(founding[first](batcher, [1, 2, 3]))
    expect(yield* db.select("SELECT count(*)::int FROM users, pg_sleep(0.05)")).toEqual([0])
    expect(status(pending)).toBe("pending")
    expect(yield* founding[second](batcher, [4, 5, 6])).toBe(3)
    expect(yield* Fiber.join(pending)).toBe(3)
    expect(yield* db.admin.select("SELECT count(*)::int, count(DISTINCT xmin::text)::int FROM users")).toEqual([[6, 1]])
  })
}

dbTest("execute counts the rows that each call's own values affected, all or nothing", function*(db) {
  yield* db.run("CREATE TABLE t (k int, v int CHECK (v >= 0))", "INSERT INTO t VALUES (1, 0), (1, 0), (2, 0)")
  const batcher = yield* Batcher.make()
  const add = (...rows) => batcher.execute("UPDATE t SET v = v + $2 WHERE k = $1", rows)
  expect(yield* together([add([1, 1]), add([9, 1]), add([2, 5], [1, -9]), add([1, 1], [2, 1])])).toEqual([
    2,
    0,
    "23514",
    3
  ])
  expect(yield* db.select("SELECT v FROM t ORDER BY k")).toEqual([2, 2, 1])
})

dbTest("execute neither rounds a number nor shifts a Date", function*(db) {
  yield* db.run("CREATE TABLE t (x numeric, at timestamp, a int[], j jsonb, b bytea, n int)")
  const batcher = yield* Batcher.make()
  const write = (n) =>
    batcher.execute("INSERT INTO t VALUES ($1, $2, $3, $4, $5, $6)", [
      [0.1 + 0.2, new Date("2024-11-03T05:30Z"), [[1, null]], { a: 1n }, new Uint8Array([1]), n]
    ])
  expect(yield* together([write(1), write(1.5)])).toEqual([1, "22P02"])
  expect(yield* db.select("SELECT x::text, at::text, a::text, j::text, b::text FROM t")).toEqual([
    ["0.30000000000000004", "2024-11-03 05:30:00", "{{1,NULL}}", `{"a": 1}`, "\\x01"]
  ])
}, { startupOptions: "-c TimeZone=Asia/Tokyo" })

dbTest("a procedure that commits fails alone, and a result that cannot be decoded does no harm", function*(db) {
  yield* db.run("CREATE TABLE t (n int)", "CREATE PROCEDURE p() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$")
  const batcher = yield* Batcher.make()
  const insert = (n, rest = "") => batcher.execute(`INSERT INTO t VALUES ($1) ${rest}`, [[n]])
  expect(yield* together([insert(1), batcher.execute("CALL p()", [[]]), insert(2, "RETURNING point(0, 0)"), insert(3)]))
    .toEqual([1, "2D000", 1, 1])
  expect(yield* db.select("SELECT n FROM t ORDER BY n")).toEqual([1, 2, 3])
})

dbTest("one bad call in 1,000 fails alone, within 2·log2(n) statements", function*(db) {
  yield* db.run(usersSql, "ALTER TABLE users ADD CHECK (balance >= 0)")
  const statements = yield* countStatements(db, "users")
  const batcher = yield* Batcher.make({ concurrency: 1 })
  const outcomes = yield* together(
    range(1000).map((i) => batcher.insert(Users, { ...user(i), balance: i === 617 ? -1 : 1 }))
  )
  expect(outcomes).toEqual(range(1000).map((i) => i === 617 ? "23514" : 1))
  expect(yield* statements).toBeLessThanOrEqual(20)
})

dbTest("a refused statement fails its group unsplit, while other tables commit", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const batcher = yield* Batcher.make({ concurrency: 1 })
  const [good, missing] = [looseTable("t", ["n"]), looseTable("gone", ["n"])]
  const exits = yield* exitsOf(
    range(100).flatMap((n) => [
      batcher.insert(good, { n }),
      batcher.insert(missing, { n }),
      batcher.execute("INSERT INTO t (nope) VALUES ($1)", [[`secret ${n}`]])
    ])
  )
  expect(exits.filter((exit) => exit._tag === "Success").length).toBe(100)
  expect([errorOf(exits[4])._tag, errorOf(exits[5]).reason.cause.code]).toEqual(["ValidationError", "42703"])
  expect(yield* batcher.stats).toMatchObject({ splits: 0, transactions: 1, failed: 200 })
})

dbTest("a statement-level code that one row causes fails only that row", function*(db) {
  yield* db.run("CREATE TABLE t (q tsquery, r regclass)")
  const batcher = yield* Batcher.make()
  const query = (q) => batcher.execute("INSERT INTO t (q) VALUES (to_tsquery('simple', $1))", [[q]])
  const named = (r) => batcher.insert(looseTable("t", ["r"]), { r })
  expect(yield* together([query("a"), query("a & &"), named("t"), named("nope")])).toEqual([1, "42601", 1, "42P01"])
})

dbTest("a pool of one: 100 submits, one bad, closed at once", function*(db) {
  yield* db.run("CREATE TABLE t (n int CHECK (n <> 50))")
  const table = looseTable("t", ["n"])
  const { batcher, receipts } = yield* Effect.scoped(Effect.gen(function*() {
    const batcher = yield* Batcher.make()
    return { batcher, receipts: yield* Effect.forEach(range(100), (n) => batcher.submit(table, [{ n }])) }
  }))
  const polls = yield* Effect.forEach(receipts, ({ poll }) => poll)
  expect(polls.map((poll) => poll.value?._tag)).toEqual(range(100).map((n) => n === 50 ? "Failure" : "Success"))
  expect(yield* db.select("SELECT count(*)::int FROM t")).toEqual([99])
  expect(yield* outcome(batcher.insert(table, { n: 1 }))).toBe("Closed")
}, { maxConnections: 1 })

dbTest("layerConfig reads options from Config", function*(db) {
  yield* db.run(usersSql)
  const layer = Batcher.layerConfig({ maxRows: Config.Int("MAX_ROWS"), tables: [Users] })
  const stats = yield* Effect.gen(function*() {
    const batcher = yield* Batcher.Batcher
    yield* together(range(4).map((i) => batcher.insert(Users, user(i))))
    return yield* batcher.stats
  }).pipe(Effect.provide(layer), Effect.provide(ConfigProvider.layer(ConfigProvider.fromUnknown({ MAX_ROWS: "2" }))))
  expect(stats).toMatchObject({ flushes: 2, written: 4 })
})

dbTest("a busy lane does not keep a pool of one from other queries", function*(db) {
  yield* db.run(usersSql)
  const batcher = yield* Batcher.make()
  yield* start(Effect.forever(batcher.insert(Users, user(1))))
  yield* until(db, "SELECT count(*) > 200 FROM users")
  expect((yield* batcher.stats).failed).toBe(0)
}, { maxConnections: 1 })

dbTest("a sink's chunk that was prepared before a migration is prepared again", function*(db) {
  yield* db.run("CREATE TABLE t (at date)")
  const batcher = yield* Batcher.make({ maxRows: 10 })
  const migrate = ({ written }) => written === 20 ? db.run("ALTER TABLE t ALTER at TYPE timestamp") : Effect.void
  const rows = Stream.fromIterable(range(50).map(() => ({ at: "2025-03-09 12:00" })))
  yield* Stream.run(
    rows,
    batcher.sink(looseTable("t", ["at"]), { onProgress: (counts) => Effect.delay(migrate(counts), 5) })
  )
  expect(yield* db.select("SELECT count(*)::int FROM t WHERE at::time = '12:00'")).toEqual([30])
})
