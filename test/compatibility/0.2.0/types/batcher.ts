// Checked by the compiler, never run.
import { type Effect, type Layer, type Option, Schema, type Sink } from "effect"
import { Batcher, type BatcherError, Table, type ValidationError } from "effect-pg-batcher"
import { Model } from "effect/schema"
import type { SqlClient, SqlError } from "effect/sql"
import { expectTypeOf } from "vitest"

declare const batcher: Batcher.Service
type Errors = ValidationError | SqlError.SqlError | BatcherError
type Call<A> = Effect.Effect<A, Errors>
type Id = { readonly id: number }

const row = Schema.Struct({ name: Schema.String, age: Schema.optional(Schema.Int) })
const returning = Schema.Struct({ id: Schema.Int })
const Plain = Table.make("t", { row })
const Returning = Table.make("t", { row, returning })
const Ignoring = Table.make("t", { row, returning, onConflict: { ignore: true } })
const Updating = Table.make("t", { row, returning, onConflict: { target: ["name"], update: ["age"] } })
const name = "a"

expectTypeOf(batcher.insert(Plain, { name })).toEqualTypeOf<Call<number>>()
expectTypeOf(batcher.insert(Returning, { name })).toEqualTypeOf<Call<Id>>()
expectTypeOf(batcher.insert(Ignoring, { name })).toEqualTypeOf<Call<Option.Option<Id>>>()
expectTypeOf(batcher.insert(Updating, { name })).toEqualTypeOf<Call<Id>>()
expectTypeOf(batcher.insertMany(Plain, [{ name }])).toEqualTypeOf<Call<number>>()
expectTypeOf(batcher.insertMany(Ignoring, [{ name }])).toEqualTypeOf<Call<ReadonlyArray<Option.Option<Id>>>>()
expectTypeOf(batcher.submit(Returning, [{ name }])).toEqualTypeOf<Call<Batcher.Receipt<ReadonlyArray<Id>>>>()
expectTypeOf(batcher.execute("", [[1]])).toEqualTypeOf<Call<number>>()
expectTypeOf(batcher.sink(Returning)).toEqualTypeOf<Sink.Sink<Batcher.SinkCounts, typeof row.Type, never, Errors>>()
expectTypeOf<Table.Row<typeof Plain>>().toEqualTypeOf<typeof row.Type>()
expectTypeOf(Batcher.layer({ tables: [Plain, Ignoring] }))
  .toEqualTypeOf<Layer.Layer<Batcher.Batcher, ValidationError | SqlError.SqlError, SqlClient.SqlClient>>()

declare const report: Effect.Effect<void, "full", "Disk">
expectTypeOf(batcher.sink(Plain, { onRejected: () => report }))
  .toEqualTypeOf<Sink.Sink<Batcher.SinkCounts, typeof row.Type, never, Errors | "full", "Disk">>()

class Person extends Model.Class<Person>("Person")({ id: Model.GeneratedByDb(Schema.Int), name: Schema.String }) {}
expectTypeOf(batcher.insert(Table.make("t", { row: Person.insert, returning: Person }), { name })).toEqualTypeOf<
  Call<Person>
>()

// @ts-expect-error a key is missing
batcher.insert(Plain, {})
// @ts-expect-error a value has the wrong type
batcher.insertMany(Plain, [{ name: 1 }])
// @ts-expect-error a key is misspelt
batcher.submit(Plain, [{ name, aeg: 1 }])
// @ts-expect-error the row has no such key to update
Table.make("t", { row, onConflict: { target: ["name"], update: ["aeg"] } })
// @ts-expect-error an update needs a target
Table.make("t", { row, onConflict: { update: ["age"] } })
// @ts-expect-error ignore and update exclude each other
Table.make("t", { row, onConflict: { target: ["name"], ignore: true, update: ["age"] } })
// @ts-expect-error a row is a struct
Table.make("t", { row: Schema.String })
// @ts-expect-error there is no such policy
Batcher.layer({ whenFull: "drop" })
