/** Inside `withSettings`, every statement through the drop-in client has the settings, whatever its shape. */
import { expect } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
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
