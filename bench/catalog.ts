/** Work on a large catalog, which a flush's cost should not grow with. */
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { checked, contest, type Scenario } from "./contest.ts"
import { closedLoop, type Sample } from "./drivers.ts"
import { connect, direct, makeBatcher, makeRivals, tableOf } from "./rivals.ts"
import { type Row, users, type Workload } from "./workloads.ts"

const callers = 8

/** A partition for each day. Every row goes to the newest, so only that one needs emptying. */
const byDay = (table: string, columns: string, days: number): Workload => ({
  ...users,
  table,
  ddl: [
    `CREATE TABLE ${table} (id serial, ${columns}, created_date date NOT NULL, PRIMARY KEY (id, created_date))
       PARTITION BY RANGE (created_date)`,
    `DO $$ DECLARE today date := '${users.row(0).created_date}'; BEGIN FOR age IN 0..${days - 1} LOOP
       EXECUTE format('CREATE TABLE ${table}_%s PARTITION OF ${table} FOR VALUES FROM (%L) TO (%L)',
         age, today - age, today - age + 1);
     END LOOP; END $$`
  ],
  // TRUNCATE would make every turn begin by planning afresh over all the partitions.
  empty: `DELETE FROM ${table}_0`
})

const partitioned = (days: number) => byDay("users", "name varchar(255) NOT NULL, balance numeric(10,2) NOT NULL", days)

const history = byDay("user_history", "user_id int NOT NULL", 365)

/** The rows of the history are the ones that are counted, since each takes a row of `users`. */
const withHistory: Workload = {
  ...history,
  ddl: [
    ...history.ddl,
    "DROP TABLE IF EXISTS users",
    ...users.ddl,
    `CREATE OR REPLACE FUNCTION record_user() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
       INSERT INTO user_history (user_id, created_date) VALUES (NEW.id, NEW.created_date); RETURN NULL; END $$`,
    "CREATE TRIGGER record AFTER INSERT ON users FOR EACH ROW EXECUTE FUNCTION record_user()"
  ],
  seed: "DELETE FROM users"
}

const insertingUsers = (workload: Workload): Scenario =>
  Effect.fnUntraced(function*({ millis, rounds, server }) {
    const clients = yield* connect(server.url)
    const rivals = yield* makeRivals(clients, users, false)
    return yield* contest(clients, workload, {
      batcher: () => closedLoop(rivals.batcher, users, callers, millis),
      [direct]: () => closedLoop(rivals[direct], users, callers, millis)
    }, rounds)
  })

const liveHeapBytes = (): number => {
  setFlagsFromString("--expose-gc")
  runInNewContext("gc")()
  return process.memoryUsage().heapUsed
}

/** The schemas are empty and share one table, which keeps the setup cheap. A row's name says whose it should be. */
const withSchemas = (count: number): Workload => ({
  ...users,
  ddl: [
    ...users.ddl,
    "ALTER TABLE users ADD home name NOT NULL DEFAULT current_schema()",
    `DO $$ BEGIN FOR i IN 0..${
      count - 1
    } LOOP EXECUTE format('CREATE SCHEMA IF NOT EXISTS tenant_%s', i); END LOOP; END $$`
  ]
})

/** The first pass over the paths is cut short after the time of this many turns. */
const firstPassTurns = 90

const pathOf = ({ name }: Row) => `${name}, public`

const manySearchPaths = (most: number): Scenario => Effect.fnUntraced(function*(run) {
  const [{ millis, rounds, server }, searchPaths] = [run, Math.min(most, run.searchPaths)]
  const clients = yield* connect(server.url)
  const { sql } = clients
  const [batcher, table] = [yield* makeBatcher(clients), tableOf(users)]
  const batched = (row: Row) => Batcher.withSettings(batcher.insert(table, row), { search_path: pathOf(row) })
  const alone = Effect.fnUntraced(function*(row: Row) {
    yield* sql`SELECT set_config('search_path', ${pathOf(row)}, true)`
    yield* sql`INSERT INTO users (name, balance, created_date) VALUES (${row.name}, ${row.balance}, ${row.created_date})`
  }, sql.withTransaction)
  // The first turn visits every path once, and weighs what stays on the heap. Each later one goes on from the last.
  const turn = (effect: typeof batched | typeof alone) => {
    let next = 0
    let heapGrowth: Sample["heapGrowth"]
    const inTurn: Workload = { ...users, row: (i) => ({ ...users.row(i), name: `tenant_${next++ % searchPaths}` }) }
    return checked(clients, "SELECT bool_and(home = name) FROM users", async () => {
      if (heapGrowth) return { ...await closedLoop({ effect }, inTurn, callers, millis), heapGrowth }
      const before = liveHeapBytes()
      const sample = await closedLoop({ effect }, inTurn, callers, millis * firstPassTurns, searchPaths)
      heapGrowth = { bytes: liveHeapBytes() - before, calls: sample.written }
      return { ...sample, heapGrowth }
    })
  }
  return yield* contest(clients, withSchemas(searchPaths), {
    "batcher": turn(batched),
    "a transaction each": turn(alone)
  }, rounds)
})

export const catalogScenarios: Readonly<Record<string, Scenario>> = {
  "365 partitions": insertingUsers(partitioned(365)),
  "1,000 partitions": insertingUsers(partitioned(1000)),
  "trigger to 365 partitions": insertingUsers(withHistory),
  "1,100 search paths": manySearchPaths(1100),
  "10,000 search paths, each new": manySearchPaths(10_000)
}
