import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const Users = Table.make("users", {
  row: Schema.Struct({ name: Schema.String, balance: Schema.Number, created_date: Schema.String }),
  returning: Schema.Struct({ id: Schema.Int })
})

const signUp = Effect.fn(function*(name: string) {
  const batcher = yield* Batcher.Batcher
  const { id } = yield* batcher.insert(Users, { name, balance: 4000, created_date: "2025-03-09" })
  return `${name} is ${id}`
})

const live = Batcher.layer().pipe(Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })))

// Three callers, one transaction.
const program = Effect.forEach(["Jai", "Zoë", "Ann"], signUp, { concurrency: "unbounded" })
console.log((await Effect.runPromise(Effect.provide(program, live))).join(", "))
// => Jai is 1, Zoë is 2, Ann is 3
