/** Each call ends as if its transaction had begun with its own settings, and no one else sees them. */
import { expect } from "@effect/vitest"
import { Effect, Logger, Schema, Stream } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { errorOf, exitsOf, outcome, range, together, told } from "../../support/calls.ts"
import { dbTest, deferredTrigger, looseTable, trigger, uniqueName, writersOf } from "../../support/database.ts"

const t = looseTable("t", ["n", "tenant"])
const as = (tenant, more = {}) => Batcher.withSettings({ "app.tenant": tenant, ...more })
const tenant = "nullif(current_setting('app.tenant', true), '')"

/** A role that is subject to a policy, which reads the tenant once for each statement. */
const withPolicy = Effect.fnUntraced(function*(db) {
  const role = uniqueName()
  yield* Effect.acquireRelease(
    db.run(
      `CREATE TABLE t (n int PRIMARY KEY, tenant text DEFAULT ${tenant}, who text DEFAULT current_user)`,
      "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
      `CREATE POLICY own ON t USING (tenant = (SELECT ${tenant}))`,
      `CREATE ROLE ${role}`,
      `GRANT USAGE ON SCHEMA ${db.schema} TO ${role}`,
      `GRANT SELECT, INSERT ON t TO ${role}`
    ),
    () => Effect.orDie(db.run(`DROP OWNED BY ${role}`, `DROP ROLE ${role}`))
  )
  return role
})

for (const exactlyOnce of [false, true]) {
  dbTest(`tenants share a transaction, with a statement each; exactlyOnce ${exactlyOnce}`, function*(db) {
    const role = yield* withPolicy(db)
    const batcher = yield* Batcher.make({ exactlyOnce })
    const calls = range(30).map((n) =>
      n % 3 === 2 ? batcher.insert(t, { n }) : batcher.insert(t, { n }).pipe(as(`t${n % 3}`, { role }))
    )
    expect(yield* together(calls)).toEqual(range(30).map(() => 1))
    expect(yield* db.select("SELECT n, tenant, who FROM t ORDER BY n"))
      .toEqual(range(30).map((n) => n % 3 === 2 ? [n, null, "postgres"] : [n, `t${n % 3}`, role]))
    expect(yield* writersOf(db)).toEqual({ transactions: 1, statements: 3 })
    expect(yield* db.select(`SELECT ${tenant}, current_user::text`)).toEqual([[null, "postgres"]])
  }, { maxConnections: 1 })
}

dbTest("a policy refuses only the call that breaks it", function*(db) {
  const role = yield* withPolicy(db)
  const batcher = yield* Batcher.make()
  expect(
    yield* together([
      batcher.insert(t, { n: 1, tenant: "a" }).pipe(as("a", { role })),
      batcher.insert(t, { n: 2, tenant: "a" }).pipe(as("b", { role })),
      batcher.insert(t, { n: 3, tenant: "b" }).pipe(as("b", { role })),
      batcher.insert(t, { n: 4, tenant: "b" }).pipe(Batcher.withSettings({ role }))
    ])
  ).toEqual([1, "42501", 1, "42501"])
})

dbTest("every member has the settings, and nested ones merge", function*(db) {
  yield* db.run(`CREATE TABLE t (n int, tenant text DEFAULT concat(${tenant}, current_setting('app.user', true)))`)
  const batcher = yield* Batcher.make()
  const checkpoint = { statement: "INSERT INTO t (n) VALUES ($1)", values: () => [8] }
  const members = [
    batcher.insert(t, { n: 1 }),
    batcher.insertMany(t, [{ n: 2 }]),
    Effect.flatMap(batcher.submit(t, [{ n: 3 }]), (receipt) => receipt.await),
    batcher.execute("INSERT INTO t (n) VALUES ($1)", [[4]]),
    batcher.query("INSERT INTO t (n) VALUES ($1) RETURNING n", [5], Schema.Unknown),
    batcher.atomic(Write.flatMap(Write.insert(t, { n: 0 }), () => Write.insert(t, { n: 6 }))),
    Stream.run(Stream.make({ n: 7 }), batcher.sink(t, { checkpoint }))
  ]
  yield* together(
    members.flatMap((
      call
    ) => [call.pipe(Batcher.withSettings({ "APP.Tenant": "in" }), as("out", { "app.user": 7 })), call.pipe(as("x"))])
  )
  expect(yield* db.select("SELECT tenant, array_agg(n ORDER BY n) FROM t GROUP BY 1 ORDER BY 1"))
    .toEqual([["in7", range(9)], ["x", range(9)]])
})

dbTest("a deferred trigger sees its own call's settings", function*(db) {
  yield* db.run(
    "CREATE TABLE t (n int, tenant text)",
    ...deferredTrigger("t", `IF NEW.tenant IS DISTINCT FROM ${tenant} THEN RAISE 'not yours'; END IF`)
  )
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const insert = (own, claimed) => batcher.insert(t, { tenant: claimed }).pipe(as(own))
  expect(yield* together([insert("a", "b"), insert("b", "b")])).toEqual(["P0001", 1])
  expect(yield* together([insert("a", "a"), insert("b", "b")])).toEqual([1, 1])
  expect(yield* writersOf(db)).toMatchObject({ transactions: 2 })
})

dbTest("search_path decides which table a name means, whatever its columns", function*(db) {
  const other = uniqueName()
  yield* Effect.acquireRelease(
    db.run("CREATE TABLE t (n int)", `CREATE SCHEMA ${other}`, `CREATE TABLE ${other}.t (n jsonb, tenant text)`),
    () => Effect.orDie(db.run(`DROP SCHEMA ${other} CASCADE`))
  )
  const batcher = yield* Batcher.make()
  const [here, there] = [looseTable("t", ["n"]), Batcher.withSettings({ search_path: other })]
  const calls = [1, 2].flatMap((n) => [batcher.insert(here, { n }), batcher.insert(here, { n: { n } }).pipe(there)])
  expect(yield* together([...calls, batcher.insert(t, { n: 3 })])).toEqual([1, 1, 1, 1, "ValidationError"])
  expect(yield* db.select("SELECT n FROM t")).toEqual([1, 2])
  expect(yield* db.select(`SELECT n FROM ${other}.t`)).toEqual([{ n: 1 }, { n: 2 }])
})

dbTest("a bad name or value fails only its calls, and appears in no log or other error", function*(db) {
  yield* db.run("CREATE TABLE t (n int CHECK (n > 0), tenant text)")
  const logs = []
  const batcher = yield* Effect.provide(
    Batcher.make(),
    Logger.layer([Logger.map(Logger.formatJson, (line) => void logs.push(line))])
  )
  const bad = [
    [{ role: "secret" }, "22023"],
    [{ secret: "1" }, "42704"],
    [{ "app.secret name": "1" }, "42602"],
    [{ work_mem: "secret" }, "22023"],
    [{ transaction_read_only: "on" }, "25006"],
    [{ "app.tenant": undefined }, "ValidationError"],
    [{ "app.tenant": "secret\0" }, "ValidationError"],
    [{ client_encoding: "latin1" }, "ValidationError"]
  ]
  const exits = yield* exitsOf([
    batcher.insert(t, { n: 0 }),
    ...bad.flatMap((
      [settings]
    ) => [
      batcher.insert(t, { n: 1 }).pipe(Batcher.withSettings(settings)),
      batcher.insert(t, { n: 1 }).pipe(as("'; --"))
    ])
  ])
  expect(exits.map(told)).toEqual(["23514", ...bad.flatMap(([, error]) => [error, 1])])
  expect(JSON.stringify([logs, errorOf(exits[0]), { ...errorOf(exits[0]).reason.cause }])).not.toContain("secret")
})

dbTest("a setting that is not known to be harmless gets a transaction of its own", function*(db) {
  yield* db.run("CREATE TABLE t (n int, tenant text)", ...trigger("BEFORE INSERT", "t", "PERFORM pg_sleep(NEW.n)"))
  const batcher = yield* Batcher.make()
  const hasty = Batcher.withSettings({ statement_timeout: "500ms" })
  const unsynced = Batcher.withSettings({ synchronous_commit: "off" })
  expect(
    yield* together([
      batcher.insert(t, { n: 20 }).pipe(hasty),
      batcher.insert(t, { n: 0 }).pipe(unsynced),
      batcher.insert(t, { n: 0 })
    ])
  )
    .toEqual(["57014", 1, 1])
  expect(yield* writersOf(db)).toMatchObject({ transactions: 2 })
})

dbTest("inside a transaction, settings hold for that call only", function*(db) {
  const role = yield* withPolicy(db)
  const batcher = yield* Batcher.make()
  const seen = yield* db.sql.withTransaction(Effect.gen(function*() {
    yield* db.run("SET LOCAL app.tenant = 'mine'")
    yield* batcher.insert(t, { n: 1 }).pipe(as("a", { role }))
    yield* batcher.execute("INSERT INTO t (n) VALUES ($1) RETURNING n", [[2]]).pipe(as("b", { role }))
    yield* batcher.atomic(Write.insert(t, { n: 3 })).pipe(as("c"))
    expect(yield* outcome(batcher.atomic(Write.insert(t, { n: 3 })).pipe(as("d")))).toBe("23505")
    yield* batcher.insert(t, { n: 4 })
    return yield* db.select("SELECT tenant, who FROM t ORDER BY n")
  }))
  expect(seen).toEqual([["a", role], ["b", role], ["c", "postgres"], ["mine", "postgres"]])
})

const N = Schema.Struct({ n: Schema.Int })

dbTest("a DateStyle that names only a style does not inherit a neighbour's order", function*() {
  const b = yield* Batcher.make()
  const under = (DateStyle) =>
    b.query("SELECT extract(month FROM $1::text::date)::int AS n", ["01/02/2020"], N).pipe(
      Batcher.withSettings({ DateStyle })
    )
  const alone = yield* under("ISO")
  expect([alone, yield* together([under("ISO, DMY"), under("ISO")])]).toEqual([[{ n: 1 }], [[{ n: 2 }], [{ n: 1 }]]])
})

dbTest("a setting of a module that the call loads is put back inside a transaction", function*(db) {
  yield* db.admin.run("CREATE TABLE t (n int)", ...trigger("BEFORE INSERT", "t", "ASSERT false"))
  const b = yield* Batcher.make()
  const call = b.insert(looseTable("t", ["n"]), { n: 1 }).pipe(Batcher.withSettings({ "plpgsql.check_asserts": false }))
  expect(yield* outcome(db.sql.withTransaction(call))).toEqual(1)
})

dbTest("a setting that a stage sets holds for the later stages, inside a transaction", function*(db) {
  yield* db.run("CREATE TABLE t (n int, tenant text DEFAULT current_setting('app.t', true))")
  const b = yield* Batcher.make()
  const table = looseTable("t", ["n"], { returning: ["tenant"] })
  const call = b.atomic(
    Write.flatMap(Write.execute("SELECT set_config('app.t', 'inner', true)", [[]]), () => Write.insert(table, { n: 1 }))
  )
    .pipe(Batcher.withSettings({ "app.t": "outer" }))
  expect(yield* db.sql.withTransaction(call)).toEqual(yield* call)
})

dbTest("a read-only call is refused inside a transaction, which could not be made writable again", function*(db) {
  const b = yield* Batcher.make()
  const call = b.query("SELECT 1 AS n", [], N).pipe(Batcher.withSettings({ transaction_read_only: true }))
  expect([yield* call, yield* outcome(db.sql.withTransaction(call))]).toEqual([[{ n: 1 }], "ValidationError"])
})
