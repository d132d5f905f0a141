// The batcher from plain async code, through a ManagedRuntime.
//
//   CREATE TABLE signups (id serial PRIMARY KEY, email varchar(100) NOT NULL UNIQUE)
//   DATABASE_URL=postgres://… npx tsx examples/plain-async.ts
import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer, ManagedRuntime, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const Signups = Table.make("signups", {
  row: Schema.Struct({ email: Schema.String }),
  returning: Schema.Struct({ id: Schema.Int })
})

const runtime = ManagedRuntime.make(
  Batcher.layer().pipe(Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })))
)

const batcher = await runtime.runPromise(Effect.service(Batcher.Batcher))

// Not `runtime.runPromise`: `dispose` interrupts the runtime's own fibers, which would withdraw their calls.
const signUp = (email: string): Promise<{ readonly id: number }> =>
  Effect.runPromise(batcher.insert(Signups, { email }))

const emails = ["ann@example.com", "bo@example.com", "ann@example.com"]
const results = Promise.allSettled(emails.map(signUp))

// Drains the queue, so that each waiting caller gets its outcome, and then closes the pool.
await runtime.dispose()

for (const [i, result] of (await results).entries()) {
  console.log(emails[i], result.status === "fulfilled" ? `id ${result.value.id}` : result.reason.reason._tag)
}
