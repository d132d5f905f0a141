/** `pg-batcher demo`: the batcher as a standalone Effect program. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import { SqlClient } from "effect/sql/SqlClient"
import { Batcher, Table } from "../index.ts"
import { clientLayer } from "./connect/client.ts"
import { Refusal, serverSays } from "./refusal.ts"
import { grouped, say } from "./terminal.ts"

const callers = 3000
const badCaller = 1234

const User = Schema.Struct({ name: Schema.String, balance: Schema.Number, created_date: Schema.String })
type Users = Table.Table<typeof User.Type>

const user = (i: number) => ({
  name: i === badCaller ? "a name that is too long ".repeat(20) : `user ${i}`,
  balance: 4000,
  created_date: "2025-03-09"
})

const heading = (line: string): void => {
  say()
  say(line)
}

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
  yield* sql`CREATE TABLE ${sql(schema)}.users (
    id serial PRIMARY KEY, name varchar(255) NOT NULL, balance numeric(10,2) NOT NULL, created_date date NOT NULL)`
  say(`Working in the scratch schema ${schema}.`)
  return schema
})

const twoCalls = Effect.fnUntraced(function*(users: Users) {
  heading("Two calls of three rows, with flushAt: 5 and a linger of one minute")
  const batcher = yield* Batcher.make({ flushAt: 5, linger: "1 minute" })
  const first = yield* Effect.forkChild(batcher.insertMany(users, [1, 2, 3].map(user)))
  yield* Effect.sleep("200 millis")
  say(`  After 200 ms, the first call is ${first.pollUnsafe() === undefined ? "still pending" : "done"}.`)
  const second = yield* batcher.insertMany(users, [4, 5, 6].map(user))
  say(`  The first call was told ${yield* Fiber.join(first)}, and the second ${second}.`)
  const { transactions, written } = yield* batcher.stats
  say(`  ${transactions} transaction committed ${written} rows.`)
}, Effect.scoped)

const everyCaller = <A>(call: (i: number) => Effect.Effect<A>) =>
  Effect.timed(Effect.forEach(Array.from({ length: callers }), (_, i) => call(i), { concurrency: "unbounded" }))

const crowd = Effect.fnUntraced(function*(users: Users) {
  heading(`${grouped(callers)} concurrent callers, one of them with a name too long for its column`)
  const batcher = yield* Batcher.make({ tables: [users] })
  const [batched, answers] = yield* everyCaller((i) =>
    Effect.match(batcher.insert(users, user(i)), {
      onSuccess: (count) => `${count} row written`,
      onFailure: (error) => `${error._tag}: ${error._tag === "SqlError" ? serverSays(error) : error.message}`
    })
  )
  for (const answer of new Set(answers)) {
    const count = answers.filter((other) => other === answer).length
    say(`  ${count === 1 ? "1 caller was" : `${grouped(count)} callers were`} told: ${answer}`)
  }
  const { transactions } = yield* batcher.stats
  say(`  Batched:            ${grouped(Duration.toMillis(batched))} ms, ${grouped(transactions)} transactions`)

  const sql = yield* SqlClient
  const [single, successes] = yield* everyCaller((i) =>
    Effect.isSuccess(sql`INSERT INTO ${sql(users.schema!)}.users ${sql.insert(user(i))}`)
  )
  const committed = successes.filter(Boolean).length
  say(`  One INSERT per row: ${grouped(Duration.toMillis(single))} ms, ${grouped(committed)} transactions`)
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
    const users = Table.make("users", { schema: yield* scratchSchema, row: User })
    yield* twoCalls(users)
    yield* crowd(users)
  }).pipe(Effect.scoped, Effect.provide(client))
}
