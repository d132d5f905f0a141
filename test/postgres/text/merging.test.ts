/** Calls of one text share a statement, and each gets its own count, rows and error. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { builders } from "../../support/builders.ts"
import { range, start, status, together } from "../../support/calls.ts"
import {
  connect,
  dbTest,
  holding,
  ownServer,
  proxyTo,
  recordingLogs,
  withClient,
  writersOf
} from "../../support/database.ts"
import { asText, each } from "../../support/statements.ts"

const own = ownServer({ fsync: "off" })

const accounts = ["CREATE TABLE t (id int PRIMARY KEY, n int CHECK (n >= 0), s text DEFAULT 'none')"]
const filled = [...accounts, "INSERT INTO t SELECT i, 0 FROM generate_series(0, 19) i"]
const add = "UPDATE t SET n = n + $2 WHERE id = $1"
const one = { transactions: 1, statements: 1 }

for (const [builder, build] of Object.entries(builders)) {
  dbTest(`inserts, upserts, updates and deletes from ${builder} each take one statement`, function*(db) {
    yield* db.run(...accounts, "CREATE SEQUENCE sent")
    yield* db.run(
      "CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('sent'); RETURN NULL; END $$",
      "CREATE TRIGGER count BEFORE DELETE ON t EXECUTE FUNCTION tally()"
    )
    const batcher = yield* Batcher.make()
    const all = (write) =>
      together(
        range(20).map((id) => {
          const { text, values } = build({ table: "t", ...write(id) })
          return asText(batcher, [text, values])
        })
      )
    const returning = ["id", "n"]
    const expectAll = function*(write, result) {
      expect([yield* all(write), yield* writersOf(db)]).toEqual([range(20).map(result), one])
    }
    yield* expectAll((id) => ({ rows: [{ id, n: id }] }), () => 1)
    yield* expectAll((id) => ({ key: { id }, set: { n: { add: 1 } }, returning }), (id) => [{ id, n: id + 1 }])
    yield* expectAll(
      (id) => ({ rows: [{ id, n: 0 }], conflict: { target: ["id"], set: { n: { add: id } } }, returning }),
      (id) => [{ id, n: 2 * id + 1 }]
    )
    expect(yield* all((id) => ({ key: { id: id + 10 } }))).toEqual(range(20).map((id) => id < 10 ? 1 : 0))
    expect(yield* db.select("SELECT last_value::int FROM sent")).toEqual([1])
  })
}

dbTest("a repeated key takes effect each time, in order, and costs one more statement", function*(db) {
  yield* db.run(...filled)
  const batcher = yield* Batcher.make()
  const calls = each(`${add} RETURNING n`, [1, 1], [2, 5], [1, 10], [99, 1], ["01", 100])
  expect(yield* together(calls.slice(0, 4).map((call) => asText(batcher, call))))
    .toEqual([[{ n: 1 }], [{ n: 5 }], [{ n: 11 }], []])
  expect(yield* writersOf(db, "t WHERE n > 0")).toEqual({ transactions: 1, statements: 2 })
  // Only the server can tell that this is the same key.
  expect(yield* together([calls[0], calls[4]].map((call) => asText(batcher, call))))
    .toEqual([[{ n: 12 }], [{ n: 112 }]])
})

dbTest("a version check, a bad value and a broken constraint each concern one call", function*(db) {
  yield* db.run(...filled)
  const batcher = yield* Batcher.make()
  const calls = each(
    "UPDATE t SET n = $3 WHERE id = $1 AND n = $2",
    [1, 0, 1],
    [1, 0, 2],
    [2, 0, -1],
    [3, 0, "x"],
    [4, 0, 4]
  )
  expect(yield* together(calls.map((call) => asText(batcher, call)))).toEqual([1, 0, "23514", "22P02", 1])
})

dbTest("rows of VALUES, with DEFAULT and literals, stay with their call", function*(db) {
  yield* db.run(...accounts)
  const batcher = yield* Batcher.make()
  const calls = each("INSERT INTO t VALUES ($1, 1, $2), ($1 + 1, $3, DEFAULT) RETURNING s, n", [0, "a", 7], [2, "b", 8])
  expect([yield* together(calls.map((call) => asText(batcher, call))), yield* writersOf(db)]).toEqual([
    [[{ s: "a", n: 1 }, { s: "none", n: 7 }], [{ s: "b", n: 1 }, { s: "none", n: 8 }]],
    one
  ])
})

for (const text of [
  "UPDATE t SET n = 1 WHERE id >= $1 AND id <= $1",
  "UPDATE t SET n = 1 WHERE id = $1 OR n < 0",
  "UPDATE t SET id = id + 100, n = 1 WHERE id = $1",
  "UPDATE t SET n = (SELECT 1) WHERE id = $1",
  "UPDATE t SET n = one FROM (VALUES (1)) v (one) WHERE id = $1"
]) {
  dbTest(`this runs as written: ${text}`, function*(db) {
    yield* db.run(...filled)
    const batcher = yield* Batcher.make()
    expect(yield* together(range(3).map((id) => batcher.execute(text, [[id]])))).toEqual([1, 1, 1])
    expect(yield* writersOf(db, "t WHERE n = 1")).toEqual({ transactions: 1, statements: 3 })
  })
}

dbTest("a locked row delays only its own call", function*(db) {
  yield* db.run(...filled, "CREATE TABLE events (id int PRIMARY KEY, account int REFERENCES t)")
  const batcher = yield* Batcher.make()
  const lock = yield* holding(db, "SELECT FROM t WHERE id = 1 FOR UPDATE")
  const [blocked, ...others] = yield* Effect.forEach([
    ...range(19).map((i) => batcher.execute(add, [[i + 1, 1]])),
    batcher.execute("INSERT INTO events VALUES ($1, $2) ON CONFLICT DO NOTHING", [[1, 15]])
  ], start)
  expect([yield* Fiber.joinAll(others), status(blocked)]).toEqual([Array(19).fill(1), "pending"])
  yield* lock.release
  expect(yield* Fiber.join(blocked)).toBe(1)
})

dbTest("atomic calls that update different rows share each stage", function*(db) {
  yield* db.run(...filled, "CREATE TABLE posts (id serial PRIMARY KEY, author int REFERENCES t)")
  const batcher = yield* Batcher.make()
  const post = (author) =>
    batcher.atomic(Write.gen(function*() {
      const [{ id }] = yield* Write.query(
        "INSERT INTO posts (author) VALUES ($1) RETURNING id",
        [author],
        Schema.Unknown
      )
      return yield* Write.execute(add, [[author, id]])
    }))
  expect(yield* together(range(20).map(post))).toEqual(Array(20).fill(1))
  expect([yield* writersOf(db), yield* writersOf(db, "posts")]).toEqual([one, one])
  expect(yield* db.select("SELECT count(*)::int FROM t JOIN posts p ON author = t.id AND n = p.id")).toEqual([20])
})

dbTest(
  "the statement that makes ordered calls run one after another is logged once, without its constants",
  function*(db) {
    yield* db.run(...filled)
    const { logger, logs } = recordingLogs()
    for (const options of [{ ordered: false }, {}]) {
      const batcher = yield* Effect.provide(Batcher.make(options), logger)
      const call = batcher.execute("UPDATE t SET s = 'secret' WHERE n > $1", [[5]])
      for (const _ of range(2)) yield* together([call, call])
    }
    expect(logs).toMatchObject(["a statement of its own", "ordered: false"].map((advice) => ({
      message: expect.stringContaining(advice),
      annotations: { statement: "UPDATE t SET s = ? WHERE n > $1" }
    })))
  }
)

for (const text of [
  add,
  `${add} RETURNING n`,
  "UPDATE t SET n = $2 WHERE id > $1",
  "UPDATE t SET n = $2 WHERE s = $3 OR id = $1"
]) {
  own.test(`alone, this is prepared, and takes one round trip: ${text}`, function*(db) {
    yield* db.run(...filled)
    const proxy = yield* proxyTo(db)
    const sql = yield* connect(proxy.url, { startupParameters: { search_path: db.schema } })
    const batcher = yield* Batcher.make().pipe(withClient(sql))
    const call = asText(batcher, [text, text.includes("$3") ? [1, 1, "a"] : [1, 1]])
    const requests = []
    yield* Effect.andThen(call, call)
    proxy.sabotage((request) => void requests.push(request.toString()))
    yield* call
    expect(requests).toEqual([expect.not.stringContaining("UPDATE")])
  })
}
