import { PgClient } from "@effect/sql-pg"
import { Config, Console, Effect, Option, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const row = Schema.Struct({ email: Schema.String, name: Schema.optional(Schema.String) })
const returning = Schema.Struct({ name: Schema.NullOr(Schema.String), plan: Schema.String })

const NewMembers = Table.make("members", { row, returning, onConflict: { target: ["email"], ignore: true } })
const Members = Table.make("members", { row, returning, onConflict: { target: ["email"], update: ["name"] } })
const Counters = Table.make("counters", {
  row: Schema.Struct({ page: Schema.String, hits: Schema.Int }),
  returning: Schema.Struct({ hits: Schema.Int }),
  onConflict: { target: ["page"], update: { hits: "counters.hits + excluded.hits" } }
})

await Effect.gen(function*() {
  const batcher = yield* Batcher.make()
  const jai = { email: "jai@example.com", name: "Jai" }

  yield* Console.log((yield* batcher.insertMany(NewMembers, [jai, jai])).map(Option.getOrNull))
  // => [ { name: 'Jai', plan: 'free' }, null ]

  // The omitted name is left alone.
  yield* Console.log(yield* batcher.insert(Members, { email: jai.email }))
  // => { name: 'Jai', plan: 'free' }

  const hit = batcher.insert(Counters, { page: "/", hits: 1 })
  yield* Console.log(yield* Effect.all([hit, hit, hit], { concurrency: "unbounded" }))
  // => [ { hits: 1 }, { hits: 2 }, { hits: 3 } ]
}).pipe(
  Effect.scoped,
  Effect.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })),
  Effect.runPromise
)

const Docs = Table.make("docs", {
  row: Schema.Struct({ id: Schema.Int, ver: Schema.Int }),
  returning: Schema.Struct({ fresh: Table.Inserted }),
  onConflict: { target: ["id"], update: ["ver"], setWhere: "excluded.ver > docs.ver" }
})
const Tags = Table.make("tags", {
  row: Schema.Struct({ name: Schema.String }),
  returning: Schema.Struct({ name: Schema.String, fresh: Table.Inserted }),
  onConflict: { index: "tags_lower_name", select: true }
})

await Effect.gen(function*() {
  const batcher = yield* Batcher.make()

  const saved = yield* batcher.insertMany(Docs, [2, 1, 3].map((ver) => ({ id: 1, ver })))
  yield* Console.log(saved.map(Option.getOrNull))
  // => [ { fresh: true }, null, { fresh: false } ]

  yield* Console.log(yield* batcher.insertMany(Tags, [{ name: "SQL" }, { name: "sql" }]))
  // => [ { name: 'SQL', fresh: true }, { name: 'SQL', fresh: false } ]
}).pipe(
  Effect.scoped,
  Effect.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })),
  Effect.runPromise
)
