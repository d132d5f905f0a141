/** Gives each test a schema of its own on a real server. */
import { PgClient } from "@effect/sql-pg"
import { afterAll, beforeAll, inject, it } from "@effect/vitest"
import { Context, Effect, Layer, Logger, Redacted, Schema, Scope } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { Reactivity } from "effect/reactivity"
import { randomUUID } from "node:crypto"
import { startProxy } from "./proxy.ts"
import { startServer } from "./server.ts"

export const uniqueName = () => `t_${randomUUID().replaceAll("-", "")}`

export const connect = (url, options = {}) =>
  Effect.provide(PgClient.make({ url: Redacted.make(url), ...options }), Reactivity.layer)

export const helpers = (sql) => ({
  sql,
  run: (...statements) => Effect.forEach(statements, (text) => sql.unsafe(text).unprepared, { discard: true }),
  /** Rows as arrays, or as bare values if there is one column. */
  select: (text) => Effect.map(sql.unsafe(text).valuesUnprepared, (rows) => rows.map((r) => r.length === 1 ? r[0] : r))
})

export const scratch = Effect.fnUntraced(function*(url, options = {}) {
  const schema = uniqueName()
  const open = (overrides = {}, target = url) =>
    connect(target, { startupParameters: { search_path: `${schema}, public` }, ...overrides })
  const admin = helpers(yield* open())
  yield* Effect.acquireRelease(
    admin.run(`CREATE SCHEMA ${schema}`),
    () => Effect.orDie(admin.run(`DROP SCHEMA ${schema} CASCADE`))
  )
  return { ...helpers(yield* open(options)), admin, open, schema, url }
})

export const withClient = (sql) => Effect.provide(PgClient.layerFrom(Effect.succeed(sql)))

/** A client that acts as a new role, which may use the schema and has these grants. */
export const asRole = Effect.fnUntraced(function*(db, ...grants) {
  const role = uniqueName()
  yield* Effect.acquireRelease(
    db.run(`CREATE ROLE ${role}`, ...[`USAGE ON SCHEMA ${db.schema}`, ...grants].map((g) => `GRANT ${g} TO ${role}`)),
    () => Effect.orDie(db.run(`DROP OWNED BY ${role}`, `DROP ROLE ${role}`))
  )
  return withClient(yield* db.open({ startupOptions: `-c role=${role}` }))
})

export const quiet = Logger.layer([])

/** A layer, and the list that fills as it logs. */
export const recordingLogs = () => {
  const logs = []
  return { logs, logger: Logger.layer([Logger.map(Logger.formatStructured, (entry) => void logs.push(entry))]) }
}

const testOn = (url) => (name, body, options = {}) =>
  it.live(name, () =>
    Effect.gen(function*() {
      const db = yield* scratch(url(), options)
      yield* Effect.gen(() => body(db)).pipe(Effect.scoped, withClient(db.sql))
    }).pipe(Effect.provide(quiet)))

/** A test with a `SqlClient` in its context. `options` are the client's. */
export const dbTest = testOn(() => inject("databaseUrl"))

/** As `dbTest`, on the server that this variable names. Without one, the test is skipped. */
export const testOnServerIn = (variable) =>
  process.env[variable] ? testOn(() => process.env[variable]) : (name) => it.skip(`${name} (needs ${variable})`)

/** As `dbTest`, on a server that this file starts and may abuse. */
export const ownServer = (settings = {}) => {
  const own = { server: undefined, test: testOn(() => own.server.url) }
  beforeAll(async () => void (own.server = await startServer(settings)))
  afterAll(() => own.server?.remove())
  return own
}

const anyKeys = (keys) =>
  Schema.Struct(
    Object.fromEntries(keys.map((key) => [key, key === "fresh" ? Table.Inserted : Schema.optional(Schema.Unknown)]))
  )

/** A table that takes anything under these keys, and leaves the judging to the batcher and the server. `fresh` is `Inserted`. */
export const looseTable = (name, keys, { returning, ...options } = {}) =>
  Table.make(name, { row: anyKeys(keys), ...options, ...returning && { returning: anyKeys(returning) } })

/** Counts INSERT statements on a table, rolled back or not. */
export const countStatements = Effect.fnUntraced(function*(db, table) {
  yield* db.run(
    `CREATE SEQUENCE statements MINVALUE 0`,
    `SELECT nextval('statements')`,
    `CREATE FUNCTION count_statement() RETURNS trigger LANGUAGE plpgsql
       AS $$ BEGIN PERFORM nextval('statements'); RETURN NULL; END $$`,
    `CREATE TRIGGER count BEFORE INSERT ON ${table} EXECUTE FUNCTION count_statement()`
  )
  return Effect.map(db.select("SELECT last_value::int FROM statements"), ([count]) => count)
})

/** How many transactions, and how many statements, wrote the table's rows. */
export const writersOf = (db, table = "t") =>
  Effect.map(
    db.select(`SELECT count(DISTINCT xmin::text)::int, count(DISTINCT (xmin::text, cmin::text))::int FROM ${table}`),
    ([[transactions, statements]]) => ({ transactions, statements })
  )

export const triggerFunction = (name, body) =>
  `CREATE OR REPLACE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body}; RETURN NEW; END $$`

export const deferredTrigger = (table, body, name = uniqueName()) => [
  triggerFunction(name, body),
  `CREATE CONSTRAINT TRIGGER ${name} AFTER INSERT ON ${table} INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION ${name}()`
]

export const trigger = (when, table, body, name = uniqueName()) => [
  triggerFunction(name, body),
  `CREATE TRIGGER ${name} ${when} ON ${table} FOR EACH ROW EXECUTE FUNCTION ${name}()`
]

/** Polls until the query's first value is true. */
export const until = (db, query) =>
  Effect.repeat(Effect.delay(db.select(query), 5), { until: ([done]) => done === true })

/** Runs the effect while a migration holds the lock on `t`, and commits the migration once something waits for it. */
export const duringMigration = Effect.fnUntraced(function*({ admin }, statements, effect) {
  const locks = (condition) =>
    until(admin, `SELECT count(*) > 0 FROM pg_locks WHERE relation = 't'::regclass AND ${condition}`)
  const migration = admin.sql.withTransaction(Effect.andThen(admin.run("LOCK t", ...statements), locks("NOT granted")))
  return (yield* Effect.all([migration, Effect.andThen(locks("mode = 'AccessExclusiveLock'"), effect)], {
    concurrency: 2
  }))[1]
})

/** Has another session run the statements, and keep their locks until the returned effect runs. */
export const holding = Effect.fnUntraced(function*(db, ...statements) {
  const holder = helpers(yield* connect(db.url, { startupParameters: { search_path: db.schema }, maxConnections: 1 }))
  const scope = yield* Scope.fork(yield* Effect.scope)
  const connection = yield* Scope.provide(holder.sql.reserve, scope)
  const run = (text) => connection.executeRaw(text, [])
  yield* Effect.forEach(["BEGIN", ...statements], run)
  return { run, release: Effect.asVoid(run("COMMIT")) }
})

export const usersSql = `CREATE TABLE users (
  id serial PRIMARY KEY, name varchar(255) NOT NULL, balance numeric(10,2) NOT NULL, created_date date NOT NULL)`

/** The drop-in client over this one, and its batcher. */
export const dropIn = Effect.fnUntraced(function*(base, options) {
  const services = yield* Layer.build(Batcher.layerClient(options)).pipe(withClient(base))
  return { services, sql: Context.get(services, PgClient.PgClient), batcher: Context.get(services, Batcher.Batcher) }
})

/** A proxy in front of the test's server, until the scope closes. */
export const proxyTo = ({ url }) =>
  Effect.acquireRelease(Effect.promise(() => startProxy(Number(new URL(url).port))), ({ close }) => Effect.sync(close))
