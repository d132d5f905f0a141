// Checked by the compiler, never run.
import { type Option, Schema } from "effect"
import { serverErrorOf, Table, type WriteError, type Written, writtenOf } from "effect-pg-batcher"
import { expectTypeOf } from "vitest"

const row = Schema.Struct({ name: Schema.String, age: Schema.optional(Schema.Int) })
const returning = Schema.Struct({ id: Schema.Int })
type Row = typeof row.Type
type Id = typeof returning.Type
type Skipping = Table.Table<Row, Option.Option<Id>, ReadonlyArray<Option.Option<Id>>>

// @ts-expect-error a key of onConflict is misspelt
Table.make("t", { row, onConflict: { taget: ["name"], ignore: true } })
// @ts-expect-error onConflict has no such key
Table.make("t", { row, onConflict: { target: ["name"], update: ["age"], set: {} } })

// The target may be a column that only the server fills in.
Table.make("t", { row, onConflict: { target: ["lower_name"], update: ["age"] } })

// Options may come from elsewhere.
const wrap = <C extends Table.OnConflict<"name" | "age">>(onConflict: C) =>
  Table.make("t", { row, returning, onConflict })
expectTypeOf(wrap({ ignore: true })).toEqualTypeOf<Skipping>()
expectTypeOf(wrap({ target: ["name"], update: ["age"] })).toEqualTypeOf<Table.Table<Row, Id, ReadonlyArray<Id>>>()

declare const options: Table.Options<typeof row, typeof returning, Table.Ignore>
expectTypeOf(Table.make("t", options)).toEqualTypeOf<Skipping>()
expectTypeOf(Table.make<typeof row, typeof returning, Table.Ignore>("t", options)).toEqualTypeOf<Skipping>()

declare const either: Table.OnConflict<"age"> | undefined
type Either = Id | Option.Option<Id>
expectTypeOf(Table.make("t", { row, returning, onConflict: either }))
  .toEqualTypeOf<Table.Table<Row, Either, ReadonlyArray<Either>>>()

declare const error: WriteError
expectTypeOf(writtenOf(error)).toEqualTypeOf<Written>()
expectTypeOf(serverErrorOf(error)?.constraint).toEqualTypeOf<string | undefined>()
