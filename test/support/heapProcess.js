// Writes rows through every kind of call, and prints the live heap after a tenth of them and after all.
import { PgClient } from "@effect/sql-pg"
import { Effect, Redacted, Schema, Stream } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const [url, schema, total] = process.argv.slice(2)
const Items = Table.make("items", { row: Schema.Struct({ n: Schema.Int }) })
const callers = Array.from({ length: 500 }, (_, n) => n)

await Effect.gen(function*() {
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const thousandRows = Effect.all([
    Effect.forEach(callers, (n) => batcher.insert(Items, { n }), { concurrency: "unbounded", discard: true }),
    Effect.forEach(callers.slice(0, 250), (n) => batcher.submit(Items, [{ n }]), { discard: true }),
    Stream.run(Stream.fromIterable(callers.slice(0, 250).map((n) => ({ n }))), batcher.sink(Items)),
    batcher.flush
  ], { concurrency: "unbounded" })
  const heapAfter = (rows) =>
    Effect.map(Effect.replicateEffect(thousandRows, rows / 1000, { discard: true }), () => {
      globalThis.gc()
      return process.memoryUsage().heapUsed
    })
  console.log(JSON.stringify([yield* heapAfter(total * 0.1), yield* heapAfter(total * 0.9)]))
}).pipe(
  Effect.scoped,
  Effect.provide(PgClient.layer({ url: Redacted.make(url), startupParameters: { search_path: schema } })),
  Effect.runPromise
)
