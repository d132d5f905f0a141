// One of several app processes. Prints the id that each of its rows was given.
import { PgClient } from "@effect/sql-pg"
import { Effect, Redacted, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const [url, schema, owner] = process.argv.slice(2)
const Events = Table.make("events", {
  row: Schema.Struct({ owner: Schema.String, n: Schema.Int }),
  returning: Schema.Struct({ id: Schema.Int })
})
const Counters = Table.make("counters", {
  row: Schema.Struct({ k: Schema.Int, hits: Schema.Int }),
  onConflict: { target: ["k"], update: { hits: "counters.hits + excluded.hits" } }
})

const ids = await Effect.gen(function*() {
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const step = { a: 1, b: 99, c: 37 }[owner]
  return yield* Effect.forEach(Array.from({ length: 2000 }), (_, n) =>
    Effect.andThen(
      batcher.insert(Counters, { k: n * step % 100, hits: 1 }),
      Effect.map(batcher.insert(Events, { owner, n }), ({ id }) => id)
    ), { concurrency: 150 })
}).pipe(
  Effect.scoped,
  Effect.provide(PgClient.layer({ url: Redacted.make(url), startupParameters: { search_path: schema } })),
  Effect.runPromise
)
console.log(JSON.stringify(ids))
