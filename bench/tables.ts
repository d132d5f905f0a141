/** What a table's options cost, or save. */
import { Effect, Schema } from "effect"
import { Table } from "effect-pg-batcher"
import { contest, type Scenario } from "./contest.ts"
import { closedLoop } from "./drivers.ts"
import { connect, direct, makeBatcher, makeRivals, tableOf } from "./rivals.ts"
import { renamed, type Row, upserts, users, type Workload } from "./workloads.ts"

const callers = 1024

/** Each row is newer than the stored one, so both contenders write them all. No flush has a key twice. */
const versioned: Workload = {
  ...upserts,
  ddl: [...upserts.ddl, "ALTER TABLE users ADD ver int NOT NULL"],
  schema: Schema.Struct({ name: Schema.String, balance: Schema.Number, created_date: Schema.String, ver: Schema.Int }),
  columns: [...upserts.columns, ["ver", "int4"]],
  row: (i) => Object.assign(upserts.row(i), { ver: i })
}

const onlyIfNewer: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  const batcher = yield* makeBatcher(clients)
  const conditional = Table.make("users", {
    row: versioned.schema,
    onConflict: { target: ["name"], update: ["balance", "created_date", "ver"], setWhere: "excluded.ver > users.ver" }
  })
  const writing = (table: Table.Table<Row, unknown, unknown>) => async () => {
    const sample = await closedLoop({ effect: (row) => batcher.insert(table, row) }, versioned, callers, millis)
    const { rows: [{ last }] } = await clients.pool.query("SELECT max(ver) AS last FROM users")
    if (last !== sample.written - 1) throw new Error(`The newest row is ${last}, after ${sample.written} calls`)
    return sample
  }
  return yield* contest(clients, versioned, {
    "batcher, setWhere": writing(conditional),
    "batcher, plain upsert": writing(tableOf(versioned))
  }, rounds)
})

/** The rows of `audit` are the ones that are counted, since each takes a row of `users`. */
const audited: Workload = {
  ...users,
  table: "audit",
  ddl: [
    "DROP TABLE IF EXISTS users",
    ...users.ddl,
    "CREATE TABLE audit (id bigserial PRIMARY KEY, user_id int NOT NULL, action text NOT NULL, at timestamptz DEFAULT now())",
    `CREATE OR REPLACE FUNCTION audit_user() RETURNS trigger LANGUAGE plpgsql
     AS $$ BEGIN INSERT INTO audit (user_id, action) VALUES (NEW.id, TG_OP); RETURN NULL; END $$`,
    "CREATE TRIGGER audit AFTER INSERT ON users FOR EACH ROW EXECUTE FUNCTION audit_user()"
  ],
  seed: "TRUNCATE users"
}

const auditTrigger: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  const batcher = yield* makeBatcher(clients)
  const rivals = yield* makeRivals(clients, users, false, batcher)
  const table = Table.make("users", { row: users.schema, afterTriggers: "batch" })
  return yield* contest(clients, audited, {
    "batcher, afterTriggers": () => closedLoop({ effect: (row) => batcher.insert(table, row) }, users, callers, millis),
    "batcher": () => closedLoop(rivals.batcher, users, callers, millis),
    [direct]: () => closedLoop(rivals[direct], users, callers, millis)
  }, rounds)
})

/** A queue's table, which wakes its workers. */
const jobs: Workload = {
  ...renamed(users, "jobs"),
  ddl: [
    ...renamed(users, "jobs").ddl,
    `CREATE OR REPLACE FUNCTION wake_workers() RETURNS trigger LANGUAGE plpgsql
     AS $$ BEGIN PERFORM pg_notify('jobs', NEW.id::text); RETURN NULL; END $$`,
    "CREATE TRIGGER wake AFTER INSERT ON jobs FOR EACH ROW EXECUTE FUNCTION wake_workers()"
  ]
}

const notifyTrigger: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  // The batcher looks for the tables of `batchSafe` as it starts.
  for (const statement of ["DROP TABLE IF EXISTS jobs", ...jobs.ddl]) yield* clients.sql.unsafe(statement)
  const trusting = yield* makeBatcher(clients, { batchSafe: ["jobs"] })
  const [table, rivals] = [tableOf(jobs), yield* makeRivals(clients, jobs, false)]
  return yield* contest(clients, jobs, {
    "batcher, batchSafe": () => closedLoop({ effect: (row) => trusting.insert(table, row) }, jobs, callers, millis),
    [direct]: () => closedLoop(rivals[direct], jobs, callers, millis)
  }, rounds)
})

const tags: Workload = { ...upserts, row: (i) => upserts.row(i % 50) }

const getOrCreate = (count: number): Scenario =>
  Effect.fnUntraced(function*({ millis, rounds, server }) {
    const clients = yield* connect(server.url)
    const { sql } = clients
    const batcher = yield* makeBatcher(clients)
    const table = Table.make("users", {
      row: tags.schema,
      returning: Schema.Struct({ id: Schema.Int }),
      onConflict: { target: ["name"], select: true }
    })
    const byHand = ({ balance, created_date, name }: Row) =>
      Effect.flatMap(
        sql`INSERT INTO users (name, balance, created_date) VALUES (${name}, ${balance}, ${created_date})
          ON CONFLICT (name) DO NOTHING RETURNING id`,
        (rows) => rows.length > 0 ? Effect.succeed(rows) : sql`SELECT id FROM users WHERE name = ${name}`
      )
    return yield* contest(clients, tags, {
      "batcher": () => closedLoop({ effect: (row) => batcher.insert(table, row) }, tags, count, millis),
      "INSERT, then SELECT": () => closedLoop({ effect: byHand }, tags, count, millis)
    }, rounds)
  })

export const tableScenarios: Readonly<Record<string, Scenario>> = {
  "setWhere": onlyIfNewer,
  "audit trigger": auditTrigger,
  "NOTIFY trigger": notifyTrigger,
  "select, 8 at once": getOrCreate(8),
  "select, 1,024 at once": getOrCreate(callers)
}
