import { expect } from "@effect/vitest"
import { Effect } from "effect"
import * as fs from "node:fs"
import { range } from "../support/calls.ts"
import { ownServer } from "../support/database.ts"
import { statementsOf } from "../support/docs.ts"
import { startProgram, transpiled } from "../support/programs.ts"
import { freePort } from "../support/server.ts"

const own = ownServer({ fsync: "off" })
const create = "CREATE TABLE signups (id serial PRIMARY KEY, email varchar(100) NOT NULL UNIQUE)"

const folders = ["examples", "test/compatibility/0.1.0/examples", "test/compatibility/0.2.0/examples"]
const scriptOf = transpiled([
  ...folders.flatMap((folder) => [`${folder}/plain-async.ts`, `${folder}/http-service.ts`]),
  "bench/unbatchedService.ts"
])

for (const folder of folders) {
  own.test(`${folder}: plain async code gets each call's own outcome`, function*(db) {
    yield* db.run(create)
    const file = `${folder}/plain-async.ts`
    // One runs under tsx, as the examples tell their readers to.
    const { status, stdout } = yield* startProgram(db, folder === "examples" ? file : scriptOf(file)).result
    const [ann, bo] = yield* db.select("SELECT id FROM signups ORDER BY email")
    expect([status, stdout]).toEqual([
      0,
      `ann@example.com id ${ann}\nbo@example.com id ${bo}\nann@example.com UniqueViolation\n`
    ])
  })
}

own.test("examples: disposing the runtime answers 500 waiting callers, and stores their rows", function*(db) {
  yield* db.run(create)
  const file = `.scratch/plain-async-${process.pid}.ts`
  const many = "const emails = Array.from({ length: 500 }, (_, i) => String(i))"
  fs.mkdirSync(".scratch", { recursive: true })
  fs.writeFileSync(file, fs.readFileSync("examples/plain-async.ts", "utf8").replace(/const emails = .*/, many))
  yield* Effect.addFinalizer(() => Effect.sync(() => fs.rmSync(file)))
  const { status, stdout } = yield* startProgram(db, file).result
  const lines = yield* db.select("SELECT email || ' id ' || id || E'\\n' FROM signups ORDER BY email::int")
  expect([status, lines.length, stdout]).toEqual([0, 500, lines.join("")])
})

/** Gives a function that makes a request, and gives its status beside its JSON. */
const startService = Effect.fnUntraced(function*(db, file) {
  const port = yield* Effect.promise(freePort)
  const service = startProgram(db, scriptOf(file), { PORT: String(port) })
  yield* Effect.addFinalizer(() => Effect.andThen(Effect.sync(() => service.child.kill()), service.result))
  yield* service.printed(/Listening/)
  return (method, path, body, headers) =>
    Effect.promise(async () => {
      const response = await fetch(`http://127.0.0.1:${port}${path}`, { method, headers, body: JSON.stringify(body) })
      return { status: response.status, ...await response.json() }
    })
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
  const request = yield* startService(db, "test/compatibility/0.1.0/examples/http-service.ts")
  const post = (email) => request("POST", "/signups", { email })
  const answers = yield* atOnce([...range(50).map((i) => `${i}`), "x".repeat(101), "\0", 7].map(post))
  const ids = yield* db.select("SELECT id FROM signups ORDER BY email::int")
  expect(answers).toMatchObject([...ids.map((id) => ({ status: 201, id })), ...range(3).map(() => ({ status: 422 }))])
  expect(yield* post("0")).toMatchObject({ status: 409 })
  expect(yield* duringOutage(post("late"))).toMatchObject({ status: 503 })
})

const orderServices = [
  ["examples/http-service.ts", "examples"],
  ["test/compatibility/0.2.0/examples/http-service.ts", "test/compatibility/0.2.0/examples"],
  // The benchmark's rival must be the same service.
  ["bench/unbatchedService.ts", "examples"]
]

for (const [file, folder] of orderServices) {
  own.test(`${file} stores each order whole and for its own tenant`, function*(db) {
    yield* db.run(
      ...statementsOf(fs.readFileSync(`${folder}/orders/schema.sql`, "utf8")),
      `GRANT USAGE ON SCHEMA ${db.schema} TO shopper`
    )
    const request = yield* startService(db, file)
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
