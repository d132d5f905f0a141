import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import * as fs from "node:fs"
import * as http from "node:http"
import { text } from "node:stream/consumers"
import { range } from "../support/calls.ts"
import { ownServer, writersOf } from "../support/database.ts"
import { statementsOf } from "../support/docs.ts"
import { startProgram, transpiled } from "../support/programs.ts"
import { freePort } from "../support/server.ts"

const own = ownServer({ fsync: "off" })
const create = "CREATE TABLE signups (id serial PRIMARY KEY, email varchar(100) NOT NULL UNIQUE)"

const [comments, orderService, webhooks] = ["comments/server", "http-service", "webhooks/server"]
  .map((name) => `examples/${name}.ts`)
const released = ["test/compatibility/0.1.0/examples", "test/compatibility/0.2.0/examples"]
const scriptOf = transpiled([
  comments,
  orderService,
  webhooks,
  ...released.flatMap((folder) => [`${folder}/plain-async.ts`, `${folder}/http-service.ts`]),
  "bench/unbatchedService.ts"
])

for (const folder of released) {
  own.test(`${folder}: plain async code gets each call's own outcome`, function*(db) {
    yield* db.run(create)
    const { status, stdout } = yield* startProgram(db, scriptOf(`${folder}/plain-async.ts`)).result
    const [ann, bo] = yield* db.select("SELECT id FROM signups ORDER BY email")
    expect([status, stdout]).toEqual([
      0,
      `ann@example.com id ${ann}\nbo@example.com id ${bo}\nann@example.com UniqueViolation\n`
    ])
  })
}

/** Its `request` gives the status beside the JSON. Connections are kept alive, as a load balancer's are. */
const startService = Effect.fnUntraced(function*(db, script) {
  const port = yield* Effect.promise(freePort)
  const service = startProgram(db, script, { PORT: String(port) })
  const agent = new http.Agent({ keepAlive: true })
  yield* Effect.addFinalizer(() =>
    Effect.andThen(Effect.sync(() => [agent.destroy(), service.child.kill("SIGKILL")]), service.result)
  )
  yield* Effect.raceFirst(service.printed(/Listening/), Effect.flatMap(service.result, Effect.die))
  const request = (method, path, body, headers) =>
    Effect.tryPromise(async () => {
      const response = await new Promise((resolve, reject) =>
        http.request({ agent, headers, host: "127.0.0.1", method, path, port }, resolve)
          .on("error", reject).end(JSON.stringify(body))
      )
      const content = await text(response)
      return { status: response.statusCode, ...content.startsWith("{") && JSON.parse(content) }
    })
  return { ...service, request }
})

const duringOutage = (effect) =>
  Effect.acquireUseRelease(
    Effect.promise(() => own.server.stop("fast")),
    () => effect,
    () => Effect.promise(own.server.start)
  )

const atOnce = (requests) => Effect.all(requests, { concurrency: "unbounded" })

own.test("the HTTP service of 0.1.0 answers 201, 409, 422 and 503", function*(db) {
  yield* db.run(create)
  const { request } = yield* startService(db, scriptOf("test/compatibility/0.1.0/examples/http-service.ts"))
  const post = (email) => request("POST", "/signups", { email })
  const answers = yield* atOnce([...range(50).map((i) => `${i}`), "x".repeat(101), "\0", 7].map(post))
  const ids = yield* db.select("SELECT id FROM signups ORDER BY email::int")
  expect(answers).toMatchObject([...ids.map((id) => ({ status: 201, id })), ...range(3).map(() => ({ status: 422 }))])
  expect(yield* post("0")).toMatchObject({ status: 409 })
  expect(yield* duringOutage(post("late"))).toMatchObject({ status: 503 })
})

const migrate = (db, file) => db.run(...statementsOf(fs.readFileSync(file, "utf8")))
const createComments = (db) => migrate(db, "examples/comments/schema.sql")
const createEvents = (db) => migrate(db, "examples/webhooks/migration.sql")
const createOrders = (db, folder = "examples") =>
  Effect.andThen(migrate(db, `${folder}/orders/schema.sql`), db.run(`GRANT USAGE ON SCHEMA ${db.schema} TO shopper`))

const orderServices = [
  [orderService, "examples"],
  ["test/compatibility/0.2.0/examples/http-service.ts", "test/compatibility/0.2.0/examples"],
  // The benchmark's rival must be the same service.
  ["bench/unbatchedService.ts", "examples"]
]

for (const [file, folder] of orderServices) {
  own.test(`${file} stores each order whole and for its own tenant`, function*(db) {
    yield* createOrders(db, folder)
    const { request } = yield* startService(db, scriptOf(file))
    const tea = { sku: "tea", quantity: 1 }
    const place = (tenant, reference, line = tea) =>
      request("POST", "/orders", { reference, lines: [tea, line] }, { "x-tenant": tenant })
    const cancel = (tenant, id) => request("DELETE", `/orders/${id}`, undefined, { "x-tenant": tenant })
    const statuses = (requests) => Effect.map(atOnce(requests), (answers) => answers.map(({ status }) => status))

    const orders = ["a", "b", "c"].flatMap((tenant) => range(10).map((i) => [tenant, `r${i}`]))
    const [placed, refused] = yield* atOnce([
      atOnce(orders.map(([tenant, reference]) => place(tenant, reference))),
      statuses([
        place("a", "none", { sku: "tea", quantity: 0 }),
        place("a", "long", { sku: "x".repeat(21), quantity: 1 }),
        place("a", "nul", { sku: "\0", quantity: 1 }),
        place("a", 7),
        place("", "no tenant"),
        cancel("a", "x"),
        cancel("a", 1.5)
      ])
    ])
    expect(refused).toEqual(range(7).map(() => 422))
    const [{ id }] = placed
    expect(yield* statuses([place("a", "r0"), cancel("b", id)])).toEqual([409, 404])
    expect((yield* statuses([cancel("a", id), cancel("a", id)])).toSorted()).toEqual([200, 404])
    expect(
      yield* db.select(`SELECT id, tenant, reference, ARRAY(SELECT tenant FROM lines WHERE order_id = o.id),
        ARRAY(SELECT tenant || ' ' || topic FROM outbox WHERE order_id = o.id ORDER BY id) FROM orders o ORDER BY 2, 3`)
    ).toEqual(orders.map(([tenant, reference], i) => [
      placed[i].id,
      tenant,
      reference,
      [tenant, tenant],
      i === 0 ? ["a placed", "a cancelled"] : [`${tenant} placed`]
    ]))
    expect(yield* duringOutage(place("a", "late"))).toMatchObject({ status: 503 })
  })
}

own.test("the order service sells no more than its stock, and undoes an order that it cannot fill", function*(db) {
  yield* createOrders(db)
  yield* db.run("INSERT INTO stock VALUES ('cup', 100)")
  const { request } = yield* startService(db, scriptOf(orderService))
  const tenantOf = (i) => ({ "x-tenant": `tenant ${i % 3}` })
  const lines = ["cup", "teapot"].map((sku) => ({ sku, quantity: 2 }))
  const place = (i) =>
    request("POST", "/orders", { reference: `r${i}`, lines: i % 2 ? lines : lines.toReversed() }, tenantOf(i))
  const stock = db.select("SELECT available FROM stock ORDER BY sku")

  const answers = yield* atOnce(range(20).map(place))
  const placed = range(20).filter((i) => answers[i].status === 201)
  expect(answers.filter(({ status }) => status !== 201))
    .toEqual(range(18).map(() => ({ status: 409, error: "Out of stock", sku: "teapot" })))
  expect(yield* db.select("SELECT id FROM orders ORDER BY substr(reference, 2)::int")).toEqual(
    placed.map((i) => answers[i].id)
  )
  expect(yield* db.select("SELECT (SELECT count(*)::int FROM lines), count(*)::int FROM outbox")).toEqual([[4, 2]])
  expect(yield* stock).toEqual([96, 1])

  yield* request("DELETE", `/orders/${answers[placed[0]].id}`, undefined, tenantOf(placed[0]))
  expect(yield* stock).toEqual([98, 3])
})

/** Checks every route, and gives the number of transactions that stored 200 concurrent comments. */
const exerciseComments = Effect.fnUntraced(function*(db, script) {
  yield* createComments(db)
  const { request } = yield* startService(db, script)
  const add = (body) => request("POST", "/pages/home/comments", { body })
  const like = (id) => request("POST", `/comments/${id}/likes`)

  const [tooLong, empty, ...added] = yield* atOnce(["x".repeat(501), "", ...range(200).map(String)].map(add))
  const ids = yield* db.select("SELECT id FROM comments ORDER BY body::int")
  expect([tooLong.status, empty.status, ids.length]).toEqual([422, 400, 200])
  expect(added).toEqual(ids.map((id, i) => ({ status: 201, id, page: "home", body: String(i), likes: 0 })))
  const { transactions } = yield* writersOf(db, "comments")

  const [missing, ...liked] = yield* atOnce([0, ...range(20).map(() => ids[0])].map(like))
  expect([missing.status, liked.map(({ likes }) => likes).toSorted((a, b) => a - b)])
    .toEqual([404, range(20).map((i) => i + 1)])
  const page = yield* request("GET", "/pages/home/comments")
  expect([page.comments.length, page.comments.find(({ id }) => id === ids[0]).likes]).toEqual([200, 20])
  return transactions
})

own.test("the comment service's requests share transactions", function*(db) {
  expect(yield* exerciseComments(db, scriptOf(comments))).toBeLessThan(200)
})

own.test("without its marked line, the comment service answers alike and shares nothing", function*(db) {
  const script = scriptOf(comments).replace("server", "unbatched")
  const marked = "Layer.provide(Batcher.layerClient()), // <- The one line."
  fs.writeFileSync(script, fs.readFileSync(scriptOf(comments), "utf8").replace(marked, "//"))
  expect(yield* exerciseComments(db, script)).toBe(200)
})

const eventOf = (id, payload = { id, tags: ["a"] }) => ({ id, type: "invoice.paid", payload })

own.test(
  "the webhook service stores each event once, in shared transactions, and refuses only bad ones",
  function*(db) {
    yield* createEvents(db)
    // Under tsx, as the examples tell their readers to run them.
    const { request } = yield* startService(db, webhooks)
    const post = (event) => request("POST", "/webhooks", event)
    const ids = range(200).map(String)
    const bad = [eventOf("x".repeat(101)), eventOf("\0"), eventOf("nul", { a: "\0" }), eventOf(7), null, undefined]

    const [refused, stored] = yield* atOnce([atOnce(bad.map(post)), atOnce(ids.map((id) => post(eventOf(id))))])
    expect(refused.map(({ status }) => status)).toEqual([422, 422, 422, 400, 400, 400])
    expect(stored).toEqual(ids.map((id) => ({ status: 201, id, deliveries: 1 })))
    expect((yield* writersOf(db, "events")).transactions).toBeLessThan(200)

    const repeats = yield* atOnce(range(5).map(() => post(eventOf("0", { changed: true }))))
    expect(repeats.toSorted((a, b) => a.deliveries - b.deliveries))
      .toEqual(range(5).map((i) => ({ status: 200, id: "0", deliveries: i + 2 })))
    expect(yield* db.select("SELECT payload FROM events ORDER BY id::int")).toEqual(
      ids.map((id) => eventOf(id).payload)
    )

    expect(yield* request("GET", "/webhooks")).toMatchObject({ status: 404 })
    const late = yield* duringOutage(Effect.tap(Effect.forkChild(post(eventOf("late"))), Effect.sleep("200 millis")))
    expect(yield* Fiber.join(late)).toEqual({ status: 201, id: "late", deliveries: 1 })
  }
)

// Effect's `runMain` exits with 130 after any signal.
const apps = [
  {
    file: comments,
    createTables: createComments,
    requestOf: (body) => ["POST", "/pages/home/comments", { body }],
    stored: "SELECT body FROM comments",
    status: 130
  },
  {
    file: orderService,
    createTables: createOrders,
    requestOf: (reference) => [
      "POST",
      "/orders",
      { reference, lines: [{ sku: "tea", quantity: 1 }] },
      { "x-tenant": "a" }
    ],
    stored: `SELECT CASE WHEN id IN (SELECT order_id FROM lines INTERSECT SELECT order_id FROM outbox)
      THEN reference ELSE 'incomplete' END FROM orders`,
    status: 130
  },
  {
    file: webhooks,
    createTables: createEvents,
    requestOf: (id) => ["POST", "/webhooks", eventOf(id)],
    stored: "SELECT id FROM events",
    status: 0
  }
]

for (const { createTables, file, requestOf, status, stored } of apps) {
  own.test(`${file} exits on SIGTERM under load, having stored just what it acknowledged`, function*(db) {
    yield* createTables(db)
    const { child, request, result } = yield* startService(db, scriptOf(file))
    const [signalAt, mostRequests] = [300, 5000]
    const acknowledged = []
    let sent = 0
    // A client goes on until its connection is refused, so only the service can end the load before the limit.
    const client = Effect.gen(function*() {
      while (sent < mostRequests) {
        const key = String(sent++)
        expect(yield* request(...requestOf(key))).toMatchObject({ status: 201 })
        if (acknowledged.push(key) === signalAt) child.kill("SIGTERM")
      }
    })
    yield* atOnce(range(50).map(() => Effect.ignore(client)))
    expect(acknowledged.length).toBeGreaterThan(signalAt)
    expect(sent).toBeLessThan(mostRequests)
    expect(yield* result).toMatchObject({ status, stderr: "" })
    expect((yield* db.select(stored)).toSorted()).toEqual(acknowledged.toSorted())
  })
}
