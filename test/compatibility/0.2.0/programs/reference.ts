import { PgClient } from "@effect/sql-pg"
import { Config, Console, Effect, Layer, Schema, Stream } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const Readings = Table.make("readings", { row: Schema.Struct({ value: Schema.Int }) })

const program = Effect.gen(function*() {
  const batcher = yield* Batcher.Batcher
  const counts = yield* Stream.make({ value: 1 }, { value: -2 }, { value: 3 }).pipe(
    Stream.run(batcher.sink(Readings, { onRejected: (row, error) => Console.log(row.value, error._tag) }))
  )
  // => -2 SqlError
  yield* Console.log(counts)
  // => { written: 2, skipped: 0, rejected: 1 }
  yield* Console.log(yield* batcher.execute("UPDATE readings SET value = $1 WHERE value < $2", [[9, 5]]))
  // => 2
})

const live = Batcher.layerConfig({ tables: [Readings], capacity: Config.withDefault(Config.Int("CAPACITY"), 10_000) })
  .pipe(
    Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") }))
  )
await Effect.runPromise(Effect.provide(program, live))
