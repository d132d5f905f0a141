/** `pg-batcher demo`: what the batcher does, for someone who has read nothing. Every result is measured. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import { SqlClient } from "effect/sql/SqlClient"
import { Batcher, Table, Write, type WriteError } from "../index.ts"
import { clientLayer } from "./connect/client.ts"
import { Refusal, serverSays } from "./refusal.ts"
import { grouped, say } from "./terminal.ts"

const callers = 3000

const Id = Schema.Struct({ id: Schema.Int })
const User = Schema.Struct({ name: Schema.String })
const Order = Schema.Struct({ customer: Schema.String })
const Line = Schema.Struct({ order_id: Schema.Int, product: Schema.String, quantity: Schema.Int })

const heading = (line: string): void => {
  say()
  say(line)
}

const counted = (count: number, noun: string): string => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`

/** Makes every call at once, and gives each one's own result or error. */
const atOnce = <Item, A, E>(items: ReadonlyArray<Item>, call: (item: Item) => Effect.Effect<A, E>) =>
  Effect.forEach(items, (item) => Effect.result(call(item)), { concurrency: "unbounded" })

const told = (answer: Result.Result<typeof Id.Type, WriteError>): string =>
  Result.match(answer, {
    onSuccess: ({ id }) => `id ${id}`,
    onFailure: (error) => `refused: ${error._tag === "SqlError" ? serverSays(error) : error.message}`
  })

const scratchSchema = Effect.gen(function*() {
  const sql = yield* SqlClient
  const schema = `batcher_demo_${crypto.randomUUID().slice(0, 8)}`
  yield* Effect.acquireRelease(
    sql`CREATE SCHEMA ${sql(schema)}`,
    () =>
      Effect.orDie(
        Effect.andThen(sql`DROP SCHEMA ${sql(schema)} CASCADE`, Effect.sync(() => heading(`Removed ${schema}.`)))
      )
  )
  yield* sql`CREATE TABLE ${sql(schema)}.users (id serial PRIMARY KEY, name text NOT NULL UNIQUE)`
  yield* sql`CREATE TABLE ${sql(schema)}.orders (id serial PRIMARY KEY, customer text NOT NULL)`
  yield* sql`CREATE TABLE ${sql(schema)}.lines (
    order_id int NOT NULL REFERENCES ${sql(schema)}.orders, product text NOT NULL, quantity int CHECK (quantity > 0))`
  say(`Working in the scratch schema ${schema}.`)
  return schema
})

const usersIn = (schema: string) => Table.make("users", { schema, row: User, returning: Id })

/** Asks the server, not the batcher: a row's `xmin` is the transaction that wrote it. */
const storedUsers = Effect.fnUntraced(function*(schema: string) {
  const sql = yield* SqlClient
  const [{ commits, rows }] = yield* sql<{ commits: number; rows: number }>`
    SELECT count(*)::int AS rows, count(DISTINCT xmin::text)::int AS commits FROM ${sql(schema)}.users`
  return `${counted(rows, "row")} in ${counted(commits, "commit")}`
})

const emptyUsers = (schema: string) => SqlClient.use((sql) => sql`TRUNCATE ${sql(schema)}.users RESTART IDENTITY`)

const signUps = Effect.fnUntraced(function*(schema: string, names: ReadonlyArray<string>) {
  yield* emptyUsers(schema)
  const [batcher, users] = [yield* Batcher.make(), usersIn(schema)]
  const answers = yield* atOnce(names, (name) => batcher.insert(users, { name }))
  for (const [i, name] of names.entries()) say(`  ${name.padEnd(4)} -> ${told(answers[i])}`)
  say(`  Stored: ${yield* storedUsers(schema)}.`)
}, Effect.scoped)

const orders = Effect.fnUntraced(function*(schema: string) {
  const [batcher, sql] = [yield* Batcher.make(), yield* SqlClient]
  const Orders = Table.make("orders", { schema, row: Order, returning: Id })
  const Lines = Table.make("lines", { schema, row: Line })
  const baskets = [{ customer: "Ann", cups: 2 }, { customer: "Bo", cups: -1 }, { customer: "Cy", cups: 6 }]
  const answers = yield* atOnce(baskets, ({ cups, customer }) =>
    batcher.atomic(Write.gen(function*() {
      const { id } = yield* Write.insert(Orders, { customer })
      yield* Write.insert(Lines, { order_id: id, product: "teapot", quantity: 1 })
      yield* Write.insert(Lines, { order_id: id, product: "cup", quantity: cups })
      return { id }
    })))
  for (const [i, { cups, customer }] of baskets.entries()) {
    const [stored] = yield* sql<{ orders: number; lines: number }>`
      SELECT count(DISTINCT id)::int AS orders, count(order_id)::int AS lines
      FROM ${sql(schema)}.orders LEFT JOIN ${sql(schema)}.lines ON order_id = id WHERE customer = ${customer}`
    say(`  ${customer} orders a teapot and ${counted(cups, "cup")} -> ${told(answers[i])}`)
    say(`    Stored: ${counted(stored.orders, "order")} and ${counted(stored.lines, "line")}.`)
  }
}, Effect.scoped)

const twoCalls = Effect.fnUntraced(function*(schema: string) {
  const [flushAt, pause] = [5, 200]
  say(`  Here the batcher is told to wait for ${flushAt} rows, for up to a minute. By default it does not wait.`)
  yield* emptyUsers(schema)
  const batcher = yield* Batcher.make({ flushAt, linger: "1 minute" })
  const insert = (...names: ReadonlyArray<string>) =>
    batcher.insertMany(usersIn(schema), names.map((name) => ({ name })))
  const idsOf = (rows: ReadonlyArray<typeof Id.Type>) => `ids ${rows.map(({ id }) => id).join(", ")}`
  const first = yield* Effect.forkChild(insert("Ann", "Bo", "Cy"))
  yield* Effect.sleep(pause)
  say(`  After ${pause} ms, the first call is ${first.pollUnsafe() === undefined ? "still waiting" : "done"}.`)
  const second = yield* insert("Di", "Ed", "Flo")
  say(`  The second call arrives. The first gets ${idsOf(yield* Fiber.join(first))}, and the second ${idsOf(second)}.`)
  say(`  Stored: ${yield* storedUsers(schema)}.`)
}, Effect.scoped)

const crowd = Effect.fnUntraced(function*(schema: string) {
  const [sql, users] = [yield* SqlClient, usersIn(schema)]
  const batcher = yield* Batcher.make({ tables: [users] })
  const names = Array.from({ length: callers }, (_, i) => `user ${i % (callers - 1)}`)
  const measure = Effect.fnUntraced(
    function*(label: string, insert: (name: string) => Effect.Effect<unknown, WriteError>) {
      yield* emptyUsers(schema)
      const [time, answers] = yield* Effect.timed(atOnce(names, insert))
      const accepted = answers.filter(Result.isSuccess).length
      say(`  ${label.padEnd(19)} ${grouped(Duration.toMillis(time)).padStart(6)} ms, ${yield* storedUsers(schema)}`)
      say(`    ${counted(accepted, "caller")} got an id, and ${grouped(answers.length - accepted)} got an error.`)
    }
  )
  yield* measure("Batched:", (name) => batcher.insert(users, { name }))
  yield* measure(
    "One statement each:",
    (name) => sql`INSERT INTO ${sql(schema)}.users (name) VALUES (${name}) RETURNING id`
  )
}, Effect.scoped)

const embedded = Layer.unwrap(Effect.tryPromise({
  try: async () => {
    const { PgliteClient } = await import("@effect/sql-pglite")
    say("No database URL was given, so this runs on embedded PGlite.")
    return PgliteClient.layer()
  },
  catch: () =>
    new Refusal({
      message: "The demo has no database, and the optional PGlite could not be loaded. "
        + "Give --url or DATABASE_URL, or run: npm install @effect/sql-pglite"
    })
}))

export const demo = (url: string | undefined): Effect.Effect<void, unknown> => {
  const client: Layer.Layer<SqlClient, unknown> = url === undefined ? embedded : clientLayer(url)
  return Effect.gen(function*() {
    const schema = yield* scratchSchema
    heading("The batcher gathers writes that arrive together, and commits them together.")
    say("Each caller makes an ordinary call, and gets its own answer after the commit.")
    heading("1. Callers who sign up at the same moment get their own ids")
    yield* signUps(schema, ["Ann", "Bo", "Cy"])
    heading("2. A duplicate fails alone")
    yield* signUps(schema, ["Di", "Ed", "Di", "Flo"])
    say("  Ids have gaps, since PostgreSQL does not reuse those of an attempt that was rolled back.")
    heading("3. An order is all or nothing")
    yield* orders(schema)
    heading("4. Two calls of three rows share a commit")
    yield* twoCalls(schema)
    heading(`5. ${grouped(callers)} concurrent callers insert a row each, and one is a duplicate`)
    yield* crowd(schema)
  }).pipe(Effect.scoped, Effect.provide(client))
}
