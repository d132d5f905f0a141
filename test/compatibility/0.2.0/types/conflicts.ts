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

type Always = Table.Table<Row, Id, ReadonlyArray<Id>>
const [target, update, setWhere] = [["name"], ["age"], "excluded.age > t.age"] as const

// Only a row that may be skipped gives an Option.
expectTypeOf(Table.make("t", { row, returning, onConflict: { target, update, setWhere } })).toEqualTypeOf<Skipping>()
expectTypeOf(Table.make("t", { row, returning, onConflict: { index: "i", update: { age: "1" }, setWhere } }))
  .toEqualTypeOf<Skipping>()
expectTypeOf(Table.make("t", { row, returning, onConflict: { index: "i", ignore: true } })).toEqualTypeOf<Skipping>()
expectTypeOf(Table.make("t", { row, returning, onConflict: { target, select: true } })).toEqualTypeOf<Always>()
expectTypeOf(Table.make("t", { row, returning, onConflict: { index: "i", select: true } })).toEqualTypeOf<Always>()
expectTypeOf(Table.make("t", { row, returning, onConflict: { constraint: "c", select: true } })).toEqualTypeOf<Always>()
expectTypeOf(Table.make("t", { row, returning, onConflict: { target, targetWhere: "a", update } }))
  .toEqualTypeOf<Always>()
expectTypeOf(Table.make("t", { row, returning, onConflict: { target, update, setWhere: undefined } }))
  .toEqualTypeOf<Always>()
expectTypeOf(Table.make("t", { row, returning, afterTriggers: "batch" })).toEqualTypeOf<Always>()
expectTypeOf(Table.make("t", { row, onConflict: { target, update, setWhere } })).toEqualTypeOf<Table.Table<Row>>()
expectTypeOf(Table.make("t", { row, onConflict: { target, select: true } })).toEqualTypeOf<Table.Table<Row>>()

declare const updating: Table.Update<"age">
declare const updatingIf: Table.UpdateIf<"age">
declare const selecting: Table.Select
expectTypeOf(Table.make("t", { row, returning, onConflict: updating })).toEqualTypeOf<Always>()
expectTypeOf(Table.make("t", { row, returning, onConflict: updatingIf })).toEqualTypeOf<Skipping>()
expectTypeOf(Table.make("t", { row, returning, onConflict: selecting })).toEqualTypeOf<Always>()

type Fresh = { readonly fresh: boolean }
expectTypeOf(Table.make("t", { row, returning: Schema.Struct({ fresh: Table.Inserted }), onConflict: selecting }))
  .toEqualTypeOf<Table.Table<Row, Fresh, ReadonlyArray<Fresh>>>()

// @ts-expect-error setWhere needs update
Table.make("t", { row, onConflict: { target, ignore: true, setWhere } })
// @ts-expect-error select needs a key
Table.make("t", { row, onConflict: { select: true } })
// @ts-expect-error select and update exclude each other
Table.make("t", { row, onConflict: { target, select: true, update } })
// @ts-expect-error index and target exclude each other
Table.make("t", { row, onConflict: { target, index: "i", ignore: true } })
// @ts-expect-error an index brings its own predicate
Table.make("t", { row, onConflict: { index: "i", targetWhere: "a", ignore: true } })
// @ts-expect-error the only word is "batch"
Table.make("t", { row, afterTriggers: true })

declare const error: WriteError
expectTypeOf(writtenOf(error)).toEqualTypeOf<Written>()
expectTypeOf(serverErrorOf(error)?.constraint).toEqualTypeOf<string | undefined>()
