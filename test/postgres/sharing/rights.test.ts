/** No call gets the rights, the tables or the tenant of another in its transaction. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { dbTest, looseTable, scratch, trigger, uniqueName, writersOf } from "../../support/database.ts"

const t = looseTable("t", ["k", "v"])
const upsert = looseTable("t", ["k", "v"], { onConflict: { target: ["k"], update: ["v"] } })
const create = "CREATE TABLE t (k int PRIMARY KEY, v text)"

/** A role with every right to the tables that exist. */
const makeRole = Effect.fnUntraced(function*(db) {
  const role = uniqueName()
  const grants = ["SCHEMA", "ALL TABLES IN SCHEMA"].map((on) => `GRANT ALL ON ${on} ${db.schema} TO ${role}`)
  yield* Effect.acquireRelease(
    db.run(`CREATE ROLE ${role}`, ...grants),
    () => Effect.orDie(db.run(`DROP OWNED BY ${role}`, `DROP ROLE ${role}`))
  )
  return role
})

const projects = (tenant) => [
  "CREATE TABLE projects (name text, tenant text)",
  "INSERT INTO projects VALUES ('anvil', 'acme'), ('zip', 'zenith')",
  "ALTER TABLE projects ENABLE ROW LEVEL SECURITY",
  `CREATE POLICY own ON projects USING (tenant = ${tenant})`,
  "CREATE FUNCTION is_mine(p text) RETURNS bool STABLE LANGUAGE sql AS 'SELECT EXISTS (SELECT FROM projects WHERE name = p)'",
  create,
  ...trigger("BEFORE INSERT", "t", "IF NOT is_mine(NEW.v) THEN RAISE 'not yours'; END IF")
]

const members = {
  insert: (batcher, row) => batcher.insert(t, row),
  upsert: (batcher, row) => batcher.insert(upsert, row),
  submit: (batcher, row) => Effect.flatMap(batcher.submit(t, [row]), (receipt) => receipt.await),
  execute: (batcher, { k, v }) => batcher.execute("INSERT INTO t VALUES ($1, $2)", [[k, v]]),
  "unrecognised statement": (batcher, { k, v }) => batcher.execute("INSERT INTO t SELECT $1, $2", [[k, v]]),
  "a later stage": (batcher, row) =>
    batcher.atomic(Write.flatMap(Write.execute("SELECT 1", [[]]), () => Write.insert(t, row)))
}

for (const [member, write] of Object.entries(members)) {
  dbTest(`${member}: a policy binds a role whose neighbour it does not bind`, function*(db) {
    yield* db.run(...projects("current_setting('app.tenant')"))
    const asZenith = Batcher.withSettings({ role: yield* makeRole(db), "app.tenant": "zenith" })
    const batcher = yield* Batcher.make()
    expect(yield* together([write(batcher, { k: 1, v: "anvil" }), asZenith(write(batcher, { k: 2, v: "anvil" }))]))
      .toEqual([1, "P0001"])
  })

  dbTest(`${member}: a role does not get its neighbour's right to a function`, function*(db) {
    yield* db.run(
      create,
      "CREATE FUNCTION secret() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN 42; END'",
      ...trigger("BEFORE INSERT", "t", "NEW.v := secret()")
    )
    const roles = [yield* makeRole(db), yield* makeRole(db)]
    yield* db.run("REVOKE ALL ON FUNCTION secret FROM PUBLIC", `GRANT EXECUTE ON FUNCTION secret TO ${roles[0]}`)
    const batcher = yield* Batcher.make()
    expect(yield* together(roles.map((role, k) => Batcher.withSettings(write(batcher, { k }), { role }))))
      .toEqual([1, "42501"])
  })
}

dbTest("a function finds the tables of its own call's search path", function*(db) {
  const other = yield* scratch(db.url)
  yield* other.run("CREATE TABLE names AS SELECT 'there' AS name")
  yield* db.run(
    create,
    "CREATE TABLE names AS SELECT 'here' AS name",
    "CREATE FUNCTION the_name() RETURNS text LANGUAGE sql AS 'SELECT name FROM names'",
    ...trigger("BEFORE INSERT", "t", "NEW.v := the_name()")
  )
  const batcher = yield* Batcher.make()
  const there = Batcher.withSettings({ search_path: `${other.schema}, ${db.schema}` })
  yield* together([batcher.insert(t, { k: 1 }), there(batcher.insert(t, { k: 2 }))])
  expect(yield* db.select("SELECT v FROM t ORDER BY k")).toEqual(["here", "there"])
})

for (const [kind, table] of Object.entries({ inserts: t, upserts: upsert })) {
  dbTest(`${kind} of one role share a transaction under a policy and a trigger, whatever their tenant`, function*(db) {
    yield* db.run(...projects("current_setting('app.tenant')"))
    const roles = [yield* makeRole(db), yield* makeRole(db)]
    const batcher = yield* Batcher.make()
    const calls = range(40).map((k) =>
      batcher.insert(table, { k, v: k % 4 < 2 ? "anvil" : "zip" }).pipe(
        Batcher.withSettings({ role: roles[k % 2], "app.tenant": k % 4 < 2 ? "acme" : "zenith" })
      )
    )
    expect(yield* together(calls)).toEqual(range(40).map(() => 1))
    expect(yield* writersOf(db)).toMatchObject({ transactions: 2 })
  })
}

dbTest("upserts of one key keep their order when their roles keep them apart", function*(db) {
  yield* db.run(create, ...trigger("BEFORE UPDATE", "t", "NEW.v := OLD.v || NEW.v"))
  const roles = [yield* makeRole(db), yield* makeRole(db)]
  const batcher = yield* Batcher.make()
  yield* together(
    range(8).map((v) => Batcher.withSettings(batcher.insert(upsert, { k: 1, v }), { role: roles[v % 2] }))
  )
  expect(yield* db.select("SELECT v FROM t")).toEqual(["01234567"])
})

for (const member of ["submit", "unrecognised statement"]) {
  dbTest(`${member}s of alternating roles are sent once each, in their order`, function*(db) {
    yield* db.run(
      "CREATE TABLE t (k int, v text, id serial)",
      ...trigger("BEFORE INSERT", "t", "NEW.v := current_user")
    )
    const [roles, batcher] = [[yield* makeRole(db), yield* makeRole(db)], yield* Batcher.make()]
    yield* db.run("GRANT USAGE ON t_id_seq TO PUBLIC")
    yield* together(range(8).map((k) => Batcher.withSettings(members[member](batcher, { k }), { role: roles[k % 2] })))
    expect(yield* db.select("SELECT k FROM t ORDER BY id")).toEqual(range(8))
    expect(yield* batcher.stats).toMatchObject({ flushes: 1, transactions: 8 })
  })
}

const falseConstant =
  "CREATE FUNCTION tenant() RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT current_setting('app.tenant') $$"

dbTest("a tenant function that is wrongly IMMUTABLE shows no tenant another's rows", function*(db) {
  yield* db.run(falseConstant, ...projects("tenant()"))
  const [role, batcher] = [yield* makeRole(db), yield* Batcher.make()]
  const as = (tenant, k) => Batcher.withSettings(batcher.insert(t, { k, v: "anvil" }), { role, "app.tenant": tenant })
  expect(yield* together([as("acme", 1), as("zenith", 2)])).toEqual([1, "P0001"])
})

dbTest("nor does a prepared statement keep its value for the next tenant", function*(db) {
  yield* db.run(falseConstant, "CREATE TABLE t (k int, v text DEFAULT tenant())")
  const batcher = yield* Batcher.make()
  for (const k of range(12)) {
    const write = members["a later stage"](batcher, { k })
    yield* Batcher.withSettings(write, { "app.tenant": k })
  }
  expect(yield* db.select("SELECT v::int FROM t ORDER BY k")).toEqual(range(12))
}, { maxConnections: 1 })

dbTest("a call with session_authorization leaves its caller's transaction its role", function*(db) {
  yield* db.run("CREATE TABLE t (k int, v text DEFAULT current_user)")
  const [member, user, batcher] = [yield* makeRole(db), yield* makeRole(db), yield* Batcher.make()]
  const seen = yield* db.sql.withTransaction(Effect.gen(function*() {
    yield* db.run(`SET LOCAL ROLE ${member}`)
    for (const [k, settings] of [{}, { role: user }].entries()) {
      yield* Batcher.withSettings(batcher.insert(t, { k }), { session_authorization: user, ...settings })
      yield* Batcher.withSettings(batcher.atomic(Write.insert(t, { k })), { ...settings, session_authorization: user })
    }
    yield* batcher.insert(t, { k: 2 })
    return yield* db.select("SELECT v FROM t ORDER BY k")
  }))
  expect(seen).toEqual([user, user, user, user, member])
})
