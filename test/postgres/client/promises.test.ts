import { expect } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { connect, DatabaseError, serverErrorOf, Table, Write, writtenOf } from "effect-pg-batcher/promise"
import * as fs from "node:fs"
import { builders } from "../../support/builders.ts"
import { range } from "../../support/calls.ts"
import { urlOf } from "../../support/cli.ts"
import { dbTest, ownServer, proxyTo } from "../../support/database.ts"
import { freePort } from "../../support/server.ts"

const create =
  "CREATE TABLE t (id serial PRIMARY KEY, name text UNIQUE, tenant text DEFAULT current_setting('a.t', true))"
const Id = Schema.Struct({ id: Schema.Int })
const Users = Table.make("t", { row: Schema.Struct({ name: Schema.String }), returning: Id })
const insert = "INSERT INTO t (name) VALUES ($1)"

const rejection = (promise) => promise.then(() => expect.fail("It did not reject"), (error) => error)

const promiseTest = (name, body) =>
  dbTest(name, function*(scratch) {
    yield* scratch.run(create)
    const db = yield* Effect.promise(() => connect({ url: urlOf(scratch) }))
    yield* Effect.promise(() => body(db, scratch).finally(db.close))
  })

promiseTest("each member gives its own result, and concurrent calls share a transaction", async (db) => {
  expect(await Promise.all([db.insert(Users, { name: "a" }), db.insertMany(Users, [{ name: "b" }])]))
    .toEqual([{ id: 1 }, [{ id: 2 }]])
  expect(await db.stats()).toMatchObject({ written: 2, transactions: 1 })
  expect(await db.execute(insert, [["c"], ["d"]])).toBe(2)
  expect(await db.query(`${insert} RETURNING id`, ["e"], Id)).toEqual([{ id: 5 }])
  expect(await db.execute("DELETE FROM t WHERE id > 1")).toBe(4)
  expect(await db.query("SELECT name FROM t")).toEqual([{ name: "a" }])
})

promiseTest("a builder's statement needs no Table", async (db) => {
  const { text: sql, values } = builders.Drizzle({ table: "t", rows: [{ name: "a" }], returning: ["name"] })
  for (const key of ["params", "parameters", "bindings"]) {
    expect(await db.query({ sql, [key]: values })).toEqual([{ name: "a" }])
    expect(await db.execute({ sql: "DELETE FROM t WHERE name = $1", [key]: values })).toBe(1)
  }
})

promiseTest("settings nest, and reach only their own calls", async (db) => {
  const tenant = db.withSettings({ "a.t": "outer", "a.u": "kept" })
  const read = "SELECT concat(current_setting('a.t', true), current_setting('a.u', true)) AS both"
  expect(await Promise.all([tenant, tenant.withSettings({ "a.t": "inner" }), db].map((session) => session.query(read))))
    .toEqual([[{ both: "outerkept" }], [{ both: "innerkept" }], [{ both: "" }]])
  expect(await tenant.atomic(Write.query(`${insert} RETURNING tenant`, ["a"], Schema.Unknown))).toEqual([{
    tenant: "outer"
  }])
})

promiseTest("a rejection is an Error with the server's message and code", async (db) => {
  await db.insert(Users, { name: "a" })
  const error = await rejection(db.insert(Users, { name: "a" }))
  expect(error).toBeInstanceOf(DatabaseError)
  expect([error.message, error.code, error.constraint, writtenOf(error), serverErrorOf(error).table]).toEqual(
    [`duplicate key value violates unique constraint "t_name_key"`, "23505", "t_name_key", "no", "t"]
  )
  const invalid = await rejection(db.insert(Users, { name: 1 }))
  expect([invalid.message, invalid.code, writtenOf(invalid)])
    .toEqual([expect.stringContaining(`field "name"`), "ValidationError", "no"])
  const undecoded = await rejection(db.query(`${insert} RETURNING name AS id`, ["b"], Id))
  expect([undecoded.code, writtenOf(undecoded)]).toEqual(["ResultUnavailable", "yes"])
})

promiseTest("Write.fail undoes the call, which rejects with that very error", async (db) => {
  const declined = new Error("out of stock")
  expect(await rejection(db.atomic(Write.flatMap(Write.insert(Users, { name: "a" }), () => Write.fail(declined)))))
    .toBe(declined)
  expect([await db.query("SELECT FROM t"), writtenOf(declined)]).toEqual([[], "unknown"])
})

promiseTest(
  "close answers every waiting caller first, and later calls are refused as not written",
  async (db, scratch) => {
    let answered = 0
    for (const i of range(500)) db.execute(insert, [[String(i)]]).then(() => answered++)
    const closing = db[Symbol.asyncDispose]()
    const late = await rejection(db.execute(insert, [["late"]]))
    await Promise.all([closing, db.close()])
    expect([answered, late.code, writtenOf(late), (await rejection(db.query("SELECT"))).code])
      .toEqual([500, "Closed", "no", "Closed"])
    expect(await Effect.runPromise(scratch.select("SELECT count(*)::int FROM t"))).toEqual([500])
  }
)

const own = ownServer({ fsync: "off" })

own.test("connect names a wrong password, host, database or option at once", function*(db) {
  const [rules] = yield* db.select("SHOW hba_file")
  fs.writeFileSync(rules, `host all guarded 127.0.0.1/32 scram-sha-256\n${fs.readFileSync(rules, "utf8")}`)
  yield* db.run("CREATE ROLE guarded LOGIN PASSWORD 'right'", "SELECT pg_reload_conf(), pg_sleep(0.2)")
  const closed = `127.0.0.1:${yield* Effect.promise(freePort)}`
  for (const [options, code, message] of [
    [
      { url: db.url.replace("postgres@", "guarded:wrong@") },
      "28P01",
      `password authentication failed for user "guarded"`
    ],
    [{ url: `${db.url}_missing` }, "3D000", `database "postgres_missing" does not exist`],
    [
      { url: `postgres://postgres@${closed}/postgres` },
      "ECONNREFUSED",
      `Could not connect to PostgreSQL: connect ECONNREFUSED ${closed}`
    ],
    [{ url: undefined }, "ValidationError", "url must be"],
    [{ url: db.url, maxRow: 1 }, "ValidationError", `Did you mean "maxRows"`]
  ]) {
    const error = yield* Effect.promise(() => rejection(connect(options)))
    expect([error.code, error.message]).toEqual([code, expect.stringContaining(message)])
  }
})

own.test("a lost answer rejects as unknown", function*(scratch) {
  yield* scratch.run(create)
  const proxy = yield* proxyTo(scratch)
  const db = yield* Effect.promise(() => connect({ url: urlOf({ ...scratch, url: proxy.url }), maxConnections: 1 }))
  proxy.once("unanswered", "dropAnswer")
  const error = yield* Effect.promise(() => rejection(db.execute(insert, [["unanswered"]])).finally(db.close))
  expect([error.code, writtenOf(error)]).toEqual(["CommitUnknown", "unknown"])
})
