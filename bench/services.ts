/** The writes of an ordinary service, through the batcher and as a transaction each. */
import { Effect, Schema } from "effect"
import { Batcher, Table, Write } from "effect-pg-batcher"
import { spawn } from "node:child_process"
import { once } from "node:events"
import * as fs from "node:fs"
import * as http from "node:http"
import { freePort } from "../test/support/server.ts"
import { checked, contest, type Scenario } from "./contest.ts"
import { closedLoop } from "./drivers.ts"
import { connect, makeBatcher, tableOf } from "./rivals.ts"
import { type Row, users, type Workload } from "./workloads.ts"

const callers = 1024
const direct = "a transaction each"

const Order = Schema.Struct({ customer: Schema.String })
const Orders = Table.make("orders", { row: Order, returning: Schema.Struct({ id: Schema.Int }) })
const Lines = Table.make("lines", {
  row: Schema.Struct({ order_id: Schema.Int, sku: Schema.String, quantity: Schema.Int })
})
const Outbox = Table.make("outbox", { row: Schema.Struct({ order_id: Schema.Int, topic: Schema.String }) })

const lines = [1, 2, 3].map((quantity) => ({ sku: `sku ${quantity}`, quantity }))
const hasAllLines = "(SELECT count(*) FROM lines) = 3 * (SELECT count(*) FROM outbox)"

/** An order's last row is its outbox row, so those are what is counted. */
const placed: Workload = {
  table: "outbox",
  ddl: [
    "DROP TABLE IF EXISTS lines, orders",
    "CREATE TABLE orders (id serial PRIMARY KEY, customer text NOT NULL)",
    `CREATE TABLE lines (id serial PRIMARY KEY, order_id int NOT NULL REFERENCES orders, sku text NOT NULL,
       quantity int NOT NULL CHECK (quantity > 0))`,
    "CREATE TABLE outbox (id serial PRIMARY KEY, order_id int NOT NULL, topic text NOT NULL)"
  ],
  seed: "TRUNCATE orders, lines",
  schema: Order,
  columns: [["customer", "text"]],
  row: (i) => ({ customer: `customer ${i}` })
}

const orders: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  const { sql } = clients
  const batcher = yield* makeBatcher(clients)
  const batched = (order: Row) =>
    batcher.atomic(Write.flatMap(Write.insert(Orders, order as typeof Order.Type), ({ id }) =>
      Write.all([
        Write.insertMany(Lines, lines.map((line) => ({ ...line, order_id: id }))),
        Write.insert(Outbox, { order_id: id, topic: "placed" })
      ])))
  const alone = Effect.fnUntraced(function*({ customer }: Row) {
    const [{ id }] = yield* sql`INSERT INTO orders (customer) VALUES (${customer}) RETURNING id`
    const [first, ...rest] = lines.map((line) => ({ ...line, order_id: id }))
    yield* sql`INSERT INTO lines ${sql.insert([first, ...rest])}`
    yield* sql`INSERT INTO outbox (order_id, topic) VALUES (${id}, ${"placed"})`
  }, sql.withTransaction)
  const turn = (effect: typeof batched | typeof alone) =>
    checked(clients, hasAllLines, () => closedLoop({ effect }, placed, callers, millis))
  return yield* contest(clients, placed, { batcher: turn(batched), [direct]: turn(alone) }, rounds)
})

/** The server is the benchmark's own, so the role is never dropped. */
const member = "DO $$ BEGIN CREATE ROLE member LOGIN; EXCEPTION WHEN duplicate_object THEN NULL; END $$"

const tenantOf = (i: number) => `tenant ${i % 100}`

/** A row's name says whose it should be. */
const underPolicy: Workload = {
  ...users,
  ddl: [
    ...users.ddl,
    "ALTER TABLE users ADD tenant text NOT NULL, ENABLE ROW LEVEL SECURITY",
    "ALTER TABLE users ALTER tenant SET DEFAULT current_setting('app.tenant')",
    "CREATE POLICY own ON users USING (tenant = current_setting('app.tenant'))",
    "GRANT INSERT ON users TO member",
    "GRANT USAGE ON SEQUENCE users_id_seq TO member"
  ],
  row: (i) => ({ ...users.row(i), name: tenantOf(i) })
}

const tenants: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const owner = yield* connect(server.url)
  yield* owner.sql.unsafe(member)
  const clients = yield* connect(Object.assign(new URL(server.url), { username: "member" }).href)
  const { sql } = clients
  const [batcher, table] = [yield* makeBatcher(clients), tableOf(underPolicy)]
  const batched = (row: Row) => Batcher.withSettings(batcher.insert(table, row), { "app.tenant": String(row.name) })
  const alone = Effect.fnUntraced(function*({ balance, created_date, name }: Row) {
    yield* sql`SELECT set_config('app.tenant', ${name}, true)`
    yield* sql`INSERT INTO users (name, balance, created_date) VALUES (${name}, ${balance}, ${created_date})`
  }, sql.withTransaction)
  const turn = (effect: typeof batched | typeof alone) =>
    checked(
      owner,
      "SELECT bool_and(tenant = name) FROM users",
      () => closedLoop({ effect }, underPolicy, callers, millis)
    )
  return yield* contest(owner, underPolicy, { batcher: turn(batched), [direct]: turn(alone) }, rounds)
})

const clientsOfService = 256

/** Starts a service in a process of its own, and gives the function that places an order there. */
const startService = Effect.fnUntraced(function*(file: string, url: string) {
  const port = yield* Effect.promise(freePort)
  const env = { ...process.env, DATABASE_URL: url, PORT: String(port) }
  const child = yield* Effect.acquireRelease(
    Effect.sync(() =>
      spawn(process.execPath, [...process.execArgv, file], { env, stdio: ["ignore", "pipe", "inherit"] })
    ),
    (started) => Effect.sync(() => started.kill("SIGKILL"))
  )
  const [greeting] = yield* Effect.promise(() => Promise.race([once(child.stdout, "data"), once(child, "exit")]))
  if (!String(greeting).includes("Listening")) throw new Error(`${file} did not start: ${greeting}`)
  return (agent: http.Agent, { reference, tenant }: Row) =>
    new Promise((resolve, reject) => {
      const headers = { "x-tenant": String(tenant) }
      http.request(
        { agent, host: "127.0.0.1", port, method: "POST", path: "/orders", headers },
        (response) => response.resume().on("end", response.statusCode === 201 ? resolve as () => void : reject)
      )
        .on("error", reject).end(JSON.stringify({ reference, lines }))
    })
})

/** The example, for 100 tenants. The clients, the service and the server share the machine. */
const orderService: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  const schema = `DROP TABLE IF EXISTS lines, orders, outbox; ${fs.readFileSync("examples/orders/schema.sql", "utf8")}`
  const workload: Workload = {
    ...placed,
    ddl: [`DO $schema$ BEGIN ${schema} END $schema$`],
    row: (i) => ({ reference: `order ${i}`, tenant: tenantOf(i) })
  }
  // The service checks its tables as it starts.
  yield* clients.sql.unsafe(workload.ddl[0])
  const turnOf = Effect.fnUntraced(function*(file: string) {
    const post = yield* startService(file, server.url)
    return checked(clients, hasAllLines, () => {
      const agent = new http.Agent({ keepAlive: true })
      return closedLoop({ promise: (row) => post(agent, row) }, workload, clientsOfService, millis * 2)
        .then((sample) => ({ ...sample, cpuMicros: NaN }))
        .finally(() => agent.destroy())
    })
  })
  return yield* contest(clients, workload, {
    batcher: yield* turnOf("examples/http-service.ts"),
    [direct]: yield* turnOf("bench/unbatchedService.ts")
  }, rounds)
})

export const serviceScenarios: Readonly<Record<string, Scenario>> = {
  "orders": orders,
  "100 tenants": tenants,
  "order service": orderService
}
