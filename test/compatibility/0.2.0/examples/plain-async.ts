// The batcher from plain async code, through a ManagedRuntime.
//
//   CREATE TABLE signups (id serial PRIMARY KEY, email varchar(100) NOT NULL UNIQUE)
//   DATABASE_URL=postgres://… npx tsx examples/plain-async.ts
import { PgClient } from "@effect/sql-pg"
import { Config, Layer, ManagedRuntime, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const Signups = Table.make("signups", {
  row: Schema.Struct({ email: Schema.String }),
  returning: Schema.Struct({ id: Schema.Int })
})

const runtime = ManagedRuntime.make(
  Batcher.layer().pipe(Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })))
)

const signUp = (email: string): Promise<{ readonly id: number }> =>
  runtime.runPromise(Batcher.Batcher.use((batcher) => batcher.insert(Signups, { email })))

const emails = ["ann@example.com", "bo@example.com", "ann@example.com"]
const results = await Promise.allSettled(emails.map(signUp))
results.forEach((result, i) =>
  console.log(emails[i], result.status === "fulfilled" ? `id ${result.value.id}` : result.reason.reason._tag)
)

// Drains the queue, then closes the pool.
await runtime.dispose()
