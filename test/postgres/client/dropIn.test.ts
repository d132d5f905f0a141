/** A statement ends on the drop-in client as it does on the plain one. */
import { PgTypes } from "@effect/sql-pg"
import { expect } from "@effect/vitest"
import { eq } from "drizzle-orm-1"
import * as PgDrizzle from "drizzle-orm-1/effect-postgres"
import { integer, jsonb, pgTable, serial, text, timestamp } from "drizzle-orm-1/pg-core"
import { Effect, Exit, Fiber, Option, Queue, Schema, Stream, String as Str, Tracer } from "effect"
import { serverErrorOf, writtenOf } from "effect-pg-batcher"
import { Model } from "effect/schema"
import { SqlModel, SqlResolver, SqlSchema } from "effect/sql"
import { errorOf, exitsOf, range, start, status, together } from "../../support/calls.ts"
import { dbTest, dropIn, holding, ownServer, proxyTo, writersOf } from "../../support/database.ts"

const create =
  "CREATE TABLE t (id int PRIMARY KEY, full_name varchar(5), doc jsonb, n numeric, at timestamp, tags text[])"
const one = { transactions: 1, statements: 1 }
const camel = { transformQueryNames: Str.camelToSnake, transformResultNames: Str.snakeToCamel }

const described = (exit) => {
  if (Exit.isSuccess(exit)) return exit.value
  const error = errorOf(exit)
  return [error._tag, error.reason._tag, error.message, error.isRetryable, serverErrorOf(error)]
}

/** Makes the statements one by one on the plain client, and then together on the drop-in. Gives its batcher's stats. */
const expectAlike = Effect.fnUntraced(function*(db, statements, ...seed) {
  const contents = db.select("SELECT t::text FROM t ORDER BY id")
  yield* db.run("TRUNCATE t", ...seed)
  const right = [(yield* Effect.forEach(statements(db.sql), Effect.exit)).map(described), yield* contents]
  yield* db.run("TRUNCATE t", ...seed)
  const { batcher, sql } = yield* dropIn(db.sql)
  expect([(yield* exitsOf(statements(sql))).map(described), yield* contents]).toEqual(right)
  return yield* batcher.stats
})

const forms = {
  rows: (statement) => statement,
  values: (statement) => statement.values,
  raw: (statement) => statement.raw,
  withoutTransform: (statement) => statement.withoutTransform
}

for (const [name, form] of Object.entries(forms)) {
  dbTest(`writes share a transaction, and give the same ${name}`, function*(db) {
    yield* db.run(create)
    const writes = (sql, id) => [
      sql`INSERT INTO t (id, full_name, doc) VALUES (${id}, ${"Ann"}, ${sql.json({ shoeSize: id })}) RETURNING *`,
      sql`INSERT INTO t (id) VALUES (${id + 10})`,
      sql`INSERT INTO t (id) VALUES (${id + 20}) ON CONFLICT DO NOTHING RETURNING id, id + 1 AS "1"`,
      sql`UPDATE t SET n = ${id / 3} WHERE id = ${id + 30} RETURNING n::text, full_name`,
      sql`DELETE FROM t WHERE id = ${id + 40}`
    ]
    const seed = "INSERT INTO t (id) VALUES (21), (30), (31), (42)"
    expect(yield* expectAlike(db, (sql) => range(3).flatMap((id) => writes(sql, id).map(form)), seed))
      .toMatchObject({ transactions: 1, written: 11 })
  }, camel)

  dbTest(`repeated column names give the same ${name}`, function*(db) {
    yield* db.run(create)
    yield* expectAlike(
      db,
      (sql) =>
        ["id, n AS id", "id + 1, id + 2", "*, n + 1 AS id", "id::text, t.id"].flatMap((list, i) =>
          range(2).map((j) => form(sql`INSERT INTO t (id, n) VALUES (${2 * i + j}, 7) RETURNING ${sql.literal(list)}`))
        )
    )
  })
}

dbTest("names are transformed, but not by withoutTransforms()", function*(db) {
  yield* db.run(create)
  const both = (sql) => [
    sql`INSERT INTO t ${sql.insert({ id: 1, fullName: "Ann" })} RETURNING ${sql("fullName")}`,
    ...[sql.withoutTransforms()].map((bare) =>
      bare`INSERT INTO t ${bare.insert({ id: 2, full_name: "Bo" })} RETURNING full_name`
    )
  ]
  expect(yield* expectAlike(db, both)).toMatchObject({ written: 2 })
}, camel)

dbTest("values are typed, and refused, as the driver does it", function*(db) {
  yield* db.run(create)
  const odd = [Option.some(1), { a: 1 }, new Map(), [[1]], [1, "a"], "\0", "\ud800", new Date(NaN), 2n ** 70n, Symbol()]
  const usual = [1, 0.1 + 0.2, "1", "far too long", true, 5n, null, undefined, new Date(1e12), ["a", null], [], [1.5]]
  const typed = [{ a: undefined, b: new Date(0) }, { a: NaN }, { a: 1n }, [undefined], "s", null, Option.none()]
  const values = [...usual, ...odd, ...typed.map((value) => PgTypes.jsonb(value)), PgTypes.int2(7)]
  for (const column of ["full_name", "doc", "n", "at", "tags"]) {
    const text = `INSERT INTO t (id, ${column}) VALUES ($1, $2)`
    yield* expectAlike(
      db,
      (sql) => values.flatMap((value, i) => [i, -i - 1].map((id) => sql.unsafe(text, [id, value])))
    )
  }
})

dbTest("errors are the driver's own", function*(db) {
  yield* db.run(create)
  const statements = (sql) => [
    ...[1, 2, 3, null].map((id) => sql`INSERT INTO t (id) VALUES (${id})`),
    sql`INSERT INTO missing VALUES (${1})`,
    sql`UPDATE t SET missing = 1 WHERE id = ${1}`
  ]
  yield* expectAlike(db, statements, "INSERT INTO t VALUES (2)")
})

dbTest("all else goes to the client beneath", function*(db) {
  yield* db.run(create)
  const { batcher, sql } = yield* dropIn(db.sql)
  const insert = (id) => sql`INSERT INTO t (id) VALUES (${id})`
  yield* sql.withTransaction(
    Effect.andThen(insert(1), Effect.ignore(sql.withTransaction(Effect.andThen(insert(2), insert(2)))))
  )
  yield* Effect.all([sql.batch([insert(3)]), insert(4).unprepared, Stream.runDrain(insert(5).stream)])
  yield* Effect.scoped(Effect.flatMap(sql.reserve, (own) => own.execute("INSERT INTO t VALUES ($1)", [6], undefined)))
  yield* Effect.all([sql`UPDATE t SET n = ${1} WHERE id > 0`, sql`INSERT INTO t (id) SELECT ${7}`, sql`VACUUM t`])
  const heard = yield* sql.listen(db.schema)
  yield* sql.notify(db.schema, "hello")
  expect([yield* sql`SELECT id FROM t ORDER BY id`.values, (yield* Queue.take(heard)).payload])
    .toEqual([[[1], [3], [4], [5], [6], [7]], "hello"])
  expect(yield* batcher.stats).toMatchObject({ flushes: 0 })

  // Only the catalog shows that this has no key, and a text with a comment may never come again.
  for (const i of range(3)) {
    yield* sql`UPDATE t SET n = 2 WHERE n = ${i}`
    yield* sql.unsafe(`INSERT INTO t (id) VALUES ($1) /* trace ${i} */`, [10 + i])
  }
  expect(yield* batcher.stats).toMatchObject({ flushes: 1 })
})

dbTest("a batched statement has the same span", function*(db) {
  yield* db.run(create)
  const { sql } = yield* dropIn(db.sql)
  const spans = []
  const tracer = Tracer.make({ span: (options) => spans[spans.length] = new Tracer.NativeSpan(options) })
  for (const [id, client] of [db.sql, sql].entries()) {
    yield* Effect.withTracer(client`INSERT INTO t (id) VALUES (${id})`, tracer)
  }
  const [plain, ...batched] = spans.map((
    { attributes, kind, name, status }
  ) => [name, kind, status._tag, [...attributes]])
  expect(batched).toEqual([plain])
})

dbTest("a statement waits for a lock as long as it takes, and can be interrupted", function*(db) {
  yield* db.run(create, "INSERT INTO t (id, n) VALUES (1, 0), (2, 0)")
  const { sql } = yield* dropIn(db.sql)
  const lock = yield* holding(db, "SELECT FROM t WHERE id = 1 FOR UPDATE")
  const add = (id, n) => start(sql`UPDATE t SET n = n + ${n} WHERE id = ${id}`)
  const [patient, impatient, free] = [yield* add(1, 1), yield* add(1, 10), yield* add(2, 1)]
  yield* Effect.andThen(Fiber.join(free), Fiber.interrupt(impatient))
  yield* Effect.timeoutOption(Fiber.await(patient), 1500)
  expect(status(patient)).toBe("pending")
  yield* Effect.andThen(lock.release, Fiber.join(patient))
  expect(yield* db.select("SELECT n::int FROM t ORDER BY id")).toEqual([1, 1])
})

dbTest("SqlModel, SqlSchema and SqlResolver work unchanged", function*(db) {
  yield* db.run("CREATE TABLE t (id serial PRIMARY KEY, name text)")
  const { services, sql } = yield* dropIn(db.sql)
  class User extends Model.Class("User")({ id: Model.GeneratedByDb(Schema.Int), name: Schema.String }) {}
  const users = yield* SqlModel.makeRepository(User, { tableName: "t", spanPrefix: "users", idColumn: "id" })
    .pipe(Effect.provideContext(services))
  const names = range(20).map(String)
  expect([(yield* together(names.map((name) => users.insert({ name })))).map(({ name }) => name), yield* writersOf(db)])
    .toEqual([names, one])

  const rename = SqlSchema.findOne({
    Request: Schema.Int,
    Result: User,
    execute: (id) => sql`UPDATE t SET name = ${"renamed"} WHERE id = ${id} RETURNING *`
  })
  expect([(yield* together(range(20).map((i) => rename(i + 1)))).map(({ id }) => id), yield* writersOf(db)])
    .toEqual([range(20).map((i) => i + 1), one])

  const execute = (rows) => sql`INSERT INTO t ${sql.insert(rows)} RETURNING *`
  const resolver = SqlResolver.ordered({ Request: User.insert, Result: User, execute })
  expect(yield* together(["a", "b"].map((name) => SqlResolver.request({ name }, resolver))))
    .toMatchObject([{ id: 21, name: "a" }, { id: 22, name: "b" }])
  yield* together(range(22).map((i) => users.delete(i + 1)))
  expect(yield* db.select("SELECT count(*)::int FROM t")).toEqual([0])
})

dbTest("Drizzle's Effect driver works unchanged", function*(db) {
  yield* db.run("CREATE TABLE t (id serial PRIMARY KEY, name text, n int DEFAULT 5, doc jsonb, at timestamp)")
  const t = pgTable("t", { id: serial().primaryKey(), name: text(), n: integer(), doc: jsonb(), at: timestamp() })
  const orm = yield* Effect.provideContext(PgDrizzle.makeWithDefaults(), (yield* dropIn(db.sql)).services)
  const row = (i) => ({ name: `user ${i}`, doc: { i }, at: new Date(i * 1000) })
  const run = (query) => Effect.gen(function*() {
    return yield* query
  })
  expect([yield* together(range(20).map((i) => run(orm.insert(t).values(row(i)).returning()))), yield* writersOf(db)])
    .toEqual([range(20).map((i) => [{ id: i + 1, n: 5, ...row(i) }]), one])
  const updates = range(21).map((i) => run(orm.update(t).set({ n: i }).where(eq(t.id, i))))
  expect([(yield* together(updates)).map(({ rowCount }) => rowCount), yield* writersOf(db)])
    .toEqual([[0, ...Array(20).fill(1)], one])
  const inside = yield* orm.transaction((tx) => run(tx.delete(t).where(eq(t.id, 1)).returning({ n: t.n })))
  expect([inside, yield* orm.$count(t)]).toEqual([[{ n: 1 }], 19])
})

const own = ownServer({ fsync: "off" })

own.test("an outage fails a statement at once, with the driver's error", function*(db) {
  yield* db.run(create)
  const proxy = yield* proxyTo(db)
  const base = yield* db.open({}, proxy.url)
  const { batcher, sql } = yield* dropIn(base)
  proxy.close()
  const [plain, ...batched] = yield* exitsOf([base, sql, sql].map((client) => client`INSERT INTO t (id) VALUES (${1})`))
  expect(batched.map(described)).toEqual([plain, plain].map(described))
  expect([writtenOf(errorOf(batched[0])), yield* batcher.stats]).toMatchObject(["no", { retries: 0 }])
})

own.test("a commit in doubt is a SqlError that is not retryable, and writtenOf says so", function*(db) {
  yield* db.run(create)
  const proxy = yield* proxyTo(db)
  const { sql } = yield* dropIn(yield* db.open({}, proxy.url))
  const lost = (marker, statement) =>
    Effect.suspend(() => {
      proxy.once(marker, "dropAnswer")
      return Effect.flip(statement)
    })
  const batched = yield* lost("lost1", sql`INSERT INTO t (id, full_name) VALUES (${1}, ${"lost1"})`)
  expect([batched._tag, batched.isRetryable]).toEqual(["SqlError", false])
  const beneath = yield* lost("lost2", sql`INSERT INTO t (id, full_name) SELECT 2, ${"lost2"}`)
  const transaction = yield* lost("COMMIT", sql.withTransaction(sql`INSERT INTO t (id) VALUES (${3})`))
  const early = yield* lost("lost4", sql.withTransaction(sql`INSERT INTO t (id, full_name) VALUES (4, ${"lost4"})`))
  expect([batched, beneath, transaction, early].map(writtenOf)).toEqual(["unknown", "unknown", "unknown", "no"])
  expect(yield* db.select("SELECT id FROM t ORDER BY id")).toEqual([1, 2, 3])
})
