import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer, ManagedRuntime, Schema } from "effect"
import { Batcher, serverErrorOf, Table, Write } from "effect-pg-batcher"

const client = PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })
const runtime = ManagedRuntime.make(Layer.provide(Batcher.layer(), client))
const batcher = await runtime.runPromise(Effect.service(Batcher.Batcher))

const Notes = Table.make("notes", {
  row: Schema.Struct({ body: Schema.String, tenant: Schema.optional(Schema.String) }),
  returning: Schema.Struct({ tenant: Schema.String })
})
const as = (tenant: string) => Batcher.withSettings({ "app.tenant": tenant, role: "note_writer" })

const owners = Effect.forEach(
  [
    batcher.insert(Notes, { body: "ours" }).pipe(as("acme")),
    batcher.insert(Notes, { body: "theirs" }).pipe(as("zenith")),
    batcher.insert(Notes, { body: "forged", tenant: "acme" }).pipe(as("zenith"))
  ],
  Effect.match({ onSuccess: ({ tenant }) => tenant, onFailure: (error) => serverErrorOf(error)?.code }),
  {
    concurrency: "unbounded"
  }
)
console.log(await runtime.runPromise(owners))
// => [ 'acme', 'zenith', '42501' ]

const clear = batcher.query("DELETE FROM notes RETURNING body", [], Schema.Struct({ body: Schema.String }))
console.log(await runtime.runPromise(clear.pipe(as("acme"))))
// => [ { body: 'ours' } ]

const Event = Schema.Struct({ topic: Schema.String, payload: Schema.Struct({ customer: Schema.String }) })
const Outbox = Table.make("outbox", { row: Event })
const Orders = Table.make("orders", {
  row: Schema.Struct({ customer: Schema.String }),
  returning: Schema.Struct({ id: Schema.Int })
})
const Lines = Table.make("lines", { row: Schema.Struct({ order_id: Schema.Int, quantity: Schema.Int }) })

const place = (customer: string, quantities: ReadonlyArray<number>) =>
  Write.flatMap(Write.insert(Orders, { customer }), ({ id }) =>
    Write.all([
      Write.insertMany(Lines, quantities.map((quantity) => ({ order_id: id, quantity }))),
      Write.insert(Outbox, { topic: "placed", payload: { customer } })
    ]))

const placed = Effect.forEach(
  [place("Ann", [1, 2]), place("Bo", [1, 0])],
  (write) => Effect.isSuccess(batcher.atomic(write)),
  { concurrency: "unbounded" }
)
console.log(await runtime.runPromise(placed))
// => [ true, false ]
console.log(await runtime.runPromise(batcher.query("SELECT topic, payload FROM outbox", [], Event)))
// => [ { topic: 'placed', payload: { customer: 'Ann' } } ]

import { sql } from "drizzle-orm"
import { drizzle } from "drizzle-orm/node-postgres"
import { integer, jsonb, pgTable, text } from "drizzle-orm/pg-core"

const profiles = pgTable("profiles", {
  name: text().primaryKey(),
  slug: text().$defaultFn(() => "made by Drizzle"),
  visits: integer().notNull().default(1),
  prefs: jsonb()
})
const Profile = Schema.Struct({ slug: Schema.NullOr(Schema.String), visits: Schema.Int, prefs: Schema.Unknown })

const visit = drizzle.mock().insert(profiles).values({ name: "Ann", prefs: "42" })
  .onConflictDoUpdate({ target: profiles.name, set: { visits: sql`${profiles.visits} + 1` } })
  .returning().toSQL()
console.log(await runtime.runPromise(batcher.query(visit.sql, visit.params, Profile)))
// => [ { slug: 'made by Drizzle', visits: 1, prefs: '42' } ]

const Profiles = Table.make("profiles", {
  row: Schema.Struct({ name: Schema.String, slug: Schema.optional(Schema.String), prefs: Schema.Unknown }),
  returning: Profile
})
console.log(await runtime.runPromise(batcher.insert(Profiles, { name: "Bo", prefs: "42" })))
// => { slug: null, visits: 1, prefs: 42 }

import { DummyDriver, Kysely, PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler } from "kysely"

const kysely = new Kysely<{ profiles: { name: string; visits: number } }>({
  dialect: {
    createAdapter: () => new PostgresAdapter(),
    createDriver: () => new DummyDriver(),
    createIntrospector: (db) => new PostgresIntrospector(db),
    createQueryCompiler: () => new PostgresQueryCompiler()
  }
})

const bump = kysely.updateTable("profiles").set((eb) => ({ visits: eb("visits", "+", 10) }))
  .where("name", "=", "Ann").returning("visits").compile()
console.log(await runtime.runPromise(batcher.query(bump.sql, bump.parameters, Schema.Struct({ visits: Schema.Int }))))
// => [ { visits: 11 } ]
await runtime.dispose()
