// A webhook receiver in plain async code: node:http, Drizzle's query builder and the promise client. Requests that
// arrive together share a transaction, and each is answered only once its event is committed. To run it:
//
//   export DATABASE_URL=postgres://user@localhost/database
//   psql $DATABASE_URL -f examples/webhooks/migration.sql
//   npx tsx examples/webhooks/server.ts
//   curl localhost:3000/webhooks --json '{"id":"evt_1","type":"invoice.paid","payload":{"amount":1200}}'
import { sql } from "drizzle-orm"
import { drizzle } from "drizzle-orm/node-postgres"
import { connect, DatabaseError } from "effect-pg-batcher/promise"
import { createServer, type IncomingMessage } from "node:http"
import { json } from "node:stream/consumers"
import { events } from "./schema.ts"

// If the database goes away later, a call waits for it for up to a minute.
const db = await connect({ url: process.env.DATABASE_URL })

// Drizzle only builds the statements, so it needs no connection.
const builder = drizzle.mock()

type Event = typeof events.$inferInsert

/** Senders repeat an event until it is acknowledged, so a repeat is counted instead of stored twice. */
async function store({ id, payload, type }: Event): Promise<number> {
  const upsert = builder.insert(events).values({ id, type, payload })
    .onConflictDoUpdate({ target: events.id, set: { deliveries: sql`${events.deliveries} + 1` } })
    .returning({ deliveries: events.deliveries })
  // Rows come back under the database's column names, without Drizzle's mapping.
  const [row] = await db.query<{ deliveries: number }>(upsert.toSQL())
  return row.deliveries
}

function isEvent(body: unknown): body is Event {
  const { id, payload, type } = (body ?? {}) as Partial<Event>
  return typeof id === "string" && typeof type === "string" && typeof payload === "object" && payload !== null
}

async function handle(request: IncomingMessage): Promise<[status: number, body: object]> {
  if (request.method !== "POST" || request.url !== "/webhooks") return [404, { error: "Not found" }]
  // A real service would limit the body's size, and check the sender's signature.
  const event = await json(request).catch(() => undefined)
  if (!isEvent(event)) return [400, { error: "Expected JSON with an id, a type and a payload" }]
  try {
    const deliveries = await store(event)
    return [deliveries === 1 ? 201 : 200, { id: event.id, deliveries }]
  } catch (error) {
    // A bad value fails only its own request. PostgreSQL's codes for bad values start with 22.
    if (error instanceof DatabaseError && (error.code.startsWith("22") || error.code === "ValidationError")) {
      return [422, { error: error.message }]
    }
    console.error(`Could not store an event: ${error}`)
    return [503, { error: "Send it again later" }]
  }
}

const server = createServer(async (request, response) => {
  const [status, body] = await handle(request)
  // A busy keep-alive connection would hold a closing server open for ever.
  if (!server.listening) response.setHeader("connection", "close")
  response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body))
})

const port = Number(process.env.PORT ?? 3000)
server.listen(port, "127.0.0.1", () => console.log(`Listening on http://127.0.0.1:${port}`))

// Answer the requests in progress, then close the database. Nothing is left running, so the process exits.
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => server.close(() => db.close()))
