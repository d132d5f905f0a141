import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer, Schema } from "effect"
import { Batcher, serverErrorOf, Table } from "effect-pg-batcher"

const Users = Table.make("users", {
  row: Schema.Struct({ name: Schema.String, balance: Schema.Number, created_date: Schema.String }),
  returning: Schema.Struct({ id: Schema.Int })
})

const signUp = (name: string) =>
  Batcher.Batcher.use((batcher) => batcher.insert(Users, { name, balance: 4000, created_date: "2025-03-09" })).pipe(
    Effect.map(({ id }) => `${name} is ${id}`),
    Effect.catchIf(
      (error) => serverErrorOf(error)?.constraint === "users_name_key",
      () => Effect.succeed(`${name} is taken`)
    )
  )

const live = Batcher.layer().pipe(Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })))

const program = Effect.gen(function*() {
  // Three callers, one transaction.
  const signUps = yield* Effect.forEach(["Jai", "Zoë", "Ann"], signUp, { concurrency: "unbounded" })
  return [...signUps, yield* signUp("Ann")]
})
console.log((await Effect.runPromise(Effect.provide(program, live))).join(", "))
// => Jai is 1, Zoë is 2, Ann is 3, Ann is taken
