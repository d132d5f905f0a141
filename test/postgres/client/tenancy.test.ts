/** Inside `withSettings`, every statement through the drop-in client has the settings, whatever its shape. */
import { expect } from "@effect/vitest"
import { Context, Effect, Schema, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { SqlResolver } from "effect/sql"
import { outcome, range, together } from "../../support/calls.ts"
import { dbTest, deferredTrigger, dropIn, looseTable } from "../../support/database.ts"

const as = (tenant) => Batcher.withSettings({ "app.tenant": tenant })
const read = "SELECT concat(current_setting('app.tenant', true)) AS tenant"
const first = Effect.map(([row]) => row.tenant ?? row[0])

const onReserved = (sql, before, after) =>
  Effect.scoped(Effect.gen(function*() {
    const connection = yield* sql.reserve
    const run = (text) => connection.execute(text, [], undefined)
    yield* Effect.forEach(before, run)
    return yield* Effect.tap(first(run(read)), () => Effect.forEach(after, run))
  }))

const shapes = {
  "a batched write": (sql) => first(sql`INSERT INTO t (n) VALUES (${1}) RETURNING tenant`),
  "another write": (sql) => first(sql`INSERT INTO t (n) SELECT 1 RETURNING tenant`),
  "a read": (sql) => first(sql.unsafe(read)),
  "values": (sql) => first(sql.unsafe(read).values),
  "an unprepared read": (sql) => first(sql.unsafe(read).unprepared),
  "raw": (sql) => first(Effect.map(sql.unsafe(read).raw, ({ rows }) => rows)),
  "withoutTransforms": (sql) => first(sql.withoutTransforms().unsafe(read)),
  "a stream": (sql) => first(Stream.runCollect(sql.unsafe(read).stream)),
  "a stream that is cut short": (sql) =>
    first(Stream.runCollect(Stream.take(sql.unsafe(`${read} FROM generate_series(1, 3)`).stream, 1))),
  "a batch": (sql) => first(Effect.map(sql.batch([sql`SELECT 1`, sql.unsafe(read)]), ([, rows]) => rows)),
  "text values": (sql) => first(Effect.map(sql.queryTextValues(read), ({ values }) => values))
}

const prepare = Effect.fnUntraced(function*(db) {
  yield* db.run("CREATE TABLE t (n int, tenant text DEFAULT concat(current_setting('app.tenant', true)))")
  return yield* dropIn(db.sql)
})

for (const [name, shape] of Object.entries(shapes)) {
  dbTest(`${name} has its own settings, and leaves none behind`, function*(db) {
    const { sql } = yield* prepare(db)
    const [own, inTransaction] = [shape(sql), sql.withTransaction]
    const mixed = Effect.all([own.pipe(as("b")), own, own.pipe(as("c")), own], { concurrency: "unbounded" })
    expect(yield* mixed).toEqual(["b", "", "c", ""])
    expect(yield* inTransaction(mixed)).toEqual(["b", "", "c", ""])
    expect(yield* inTransaction(mixed).pipe(as("a"))).toEqual(["b", "a", "c", "a"])
    const undone = Effect.ignore(inTransaction(Effect.andThen(own, Effect.fail("undo"))))
    expect(yield* inTransaction(Effect.andThen(undone, inTransaction(own))).pipe(as("a"))).toBe("a")
    expect(yield* first(db.sql.unsafe(read))).toBe("")
  }, { maxConnections: 1 })
}

dbTest("a reserved connection has them, in and out of its own transactions", function*(db) {
  const { sql } = yield* prepare(db)
  const uses = [
    [[], []],
    [["BEGIN", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"], ["COMMIT"]],
    [["BEGIN", "INSERT INTO t VALUES (1)", "SAVEPOINT s", "ROLLBACK TO s"], ["ROLLBACK", "INSERT INTO t VALUES (2)"]]
  ]
  expect(yield* Effect.forEach(uses, (use) => onReserved(sql, ...use).pipe(as("a")))).toEqual(["a", "a", "a"])
  expect([yield* onReserved(sql, [], []), yield* db.select("SELECT n, tenant FROM t")]).toEqual(["", [[2, "a"]]])
}, { maxConnections: 1 })

dbTest("a transaction may still set its isolation level first, and has the settings at its commit", function*(db) {
  const { batcher, sql } = yield* prepare(db)
  yield* db.run(...deferredTrigger("t", "ASSERT current_setting('app.tenant') = NEW.tenant"))
  const level = sql`SELECT current_setting('transaction_isolation'), current_setting('app.tenant')`.values
  const serializable = sql.withTransaction(Effect.andThen(sql`set transaction isolation level serializable`, level))
  expect(yield* serializable.pipe(as("a"))).toEqual([["serializable", "a"]])
  expect(yield* sql.withTransaction(batcher.insert(looseTable("t", ["n"]), { n: 1 })).pipe(as("a"))).toBe(1)
})

dbTest("a streamed write commits, and a failed statement leaves its connection well", function*(db) {
  const { sql } = yield* prepare(db)
  yield* Stream.runDrain(sql`INSERT INTO t VALUES (1) RETURNING n`.stream).pipe(as("a"))
  expect(yield* outcome(sql`SELECT 1 / 0`.pipe(as("a")))).toBe("22012")
  expect(yield* db.select("SELECT n, tenant FROM t")).toEqual([[1, "a"]])
}, { maxConnections: 1 })

dbTest("bad settings fail each shape with a SqlError that names the cause", function*(db) {
  const { sql } = yield* prepare(db)
  for (const shape of [...Object.values(shapes), (client) => client.withTransaction(client.unsafe(read))]) {
    const invalid = yield* Effect.flip(Batcher.withSettings(shape(sql), { "app.tenant": null }))
    expect([invalid._tag, invalid.message]).toEqual(["SqlError", expect.stringContaining(`"app.tenant" must be`)])
    expect(yield* outcome(Batcher.withSettings(shape(sql), { role: "nobody" }))).toBe("22023")
  }
  expect(yield* db.select("SELECT count(*)::int FROM t")).toEqual([0])
})

dbTest("tenants' writes share a transaction", function*(db) {
  const { batcher, sql } = yield* prepare(db)
  const tenants = range(20).map((i) => `t${i % 4}`)
  expect(yield* together(tenants.map((tenant) => shapes["a batched write"](sql).pipe(as(tenant))))).toEqual(tenants)
  expect(yield* batcher.stats).toMatchObject({ transactions: 1 })
})

dbTest("a resolver batches only requests with equal settings", function*(db) {
  const { sql } = yield* dropIn(db.sql)
  const sizes = []
  const resolver = SqlResolver.ordered({
    Request: Schema.Int,
    Result: Schema.Struct({ tenant: Schema.String }),
    execute: (ids) => sql.unsafe(`${read} FROM generate_series(1, ${sizes[sizes.push(ids.length) - 1]})`)
  })
  const ask = (id) => Effect.map(SqlResolver.request(id, resolver), ({ tenant }) => tenant)
  const requests = [ask(1).pipe(as("a")), ask(2).pipe(as("b")), ask(3), ask(4).pipe(as("a"))]
  expect([yield* together(requests), sizes.toSorted()]).toEqual([["a", "b", "", "a"], [1, 1, 2]])
  expect(yield* sql.withTransaction(together(requests)).pipe(as("c"))).toEqual(["a", "b", "c", "a"])
})

dbTest("a savepoint beside a statement neither keeps its settings nor takes them away", function*(db) {
  const { sql } = yield* dropIn(db.sql)
  const tenant = first(sql.unsafe(read))
  const failing = (seconds) =>
    Effect.ignore(sql.withTransaction(Effect.andThen(sql.unsafe(`SELECT pg_sleep(${seconds})`), Effect.fail("undo"))))
  const seen = Effect.gen(function*() {
    yield* tenant
    const [early] = yield* together([tenant.pipe(as("admin")), failing(0), failing(0)])
    const [, late] = yield* together([failing(0.2), Effect.delay(tenant.pipe(as("b")), 100)])
    return [early, late, yield* tenant]
  })
  expect(yield* sql.withTransaction(seen).pipe(as("a"))).toEqual(["admin", "b", "a"])
})

dbTest("a streamed write is stored even if only its first row is read", function*(db) {
  yield* db.run("CREATE TABLE t (k int)")
  const { sql } = yield* dropIn(db.sql)
  yield* Stream.runHead(sql`INSERT INTO t VALUES (${1}) RETURNING k`.stream).pipe(as("a"))
  expect(yield* db.select("SELECT k FROM t")).toEqual([1])
})

dbTest(
  "on a reserved connection, a deferred trigger has the settings, and so has what follows the commit",
  function*(db) {
    yield* db.run("CREATE TABLE t (k int)", "CREATE TABLE seen (tenant text)")
    yield* db.run(...deferredTrigger("t", `INSERT INTO seen ${read}`))
    const { sql } = yield* dropIn(db.sql)
    const block = ["BEGIN", "INSERT INTO t VALUES (1)", "COMMIT /* back to the pool */"]
    expect([yield* onReserved(sql, block, []).pipe(as("a")), yield* db.select("TABLE seen")]).toEqual(["a", ["a"]])
  }
)

dbTest("the driver's onAcquire runs with the services of a batched statement's caller", function*(db) {
  yield* db.run("CREATE TABLE t (k int)")
  const [Caller, callers] = [Context.Reference("Caller", { defaultValue: () => "none" }), []]
  const onAcquire = Effect.gen(function*() {
    callers.push(yield* Caller)
  })
  const { batcher, sql } = yield* dropIn(yield* db.open({ onAcquire }))
  yield* Effect.provideService(sql`INSERT INTO t VALUES (${1})`, Caller, "Ann")
  expect([callers.includes("Ann"), (yield* batcher.stats).written]).toEqual([true, 1])
})
