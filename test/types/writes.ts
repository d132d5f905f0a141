// Checked by the compiler, never run.
import { Effect, type Option, Schema } from "effect"
import { Batcher, Table, Write, type WriteError } from "effect-pg-batcher"
import type { Attempt } from "effect-pg-batcher/testing"
import { expectTypeOf } from "vitest"

declare const batcher: Batcher.Service
type Id = { readonly id: number }

const row = Schema.Struct({ name: Schema.String })
const returning = Schema.Struct({ id: Schema.Int })
const Plain = Table.make("t", { row })
const Returning = Table.make("t", { row, returning })
const Ignoring = Table.make("t", { row, returning, onConflict: { ignore: true } })
const name = "a"
const [count, id] = [Write.insert(Plain, { name }), Write.insert(Returning, { name })]

expectTypeOf(count).toEqualTypeOf<Write.Write<number>>()
expectTypeOf(id).toEqualTypeOf<Write.Write<Id>>()
expectTypeOf(id).not.toEqualTypeOf<Write.Write<number>>()
expectTypeOf(Write.insert(Ignoring, { name })).toEqualTypeOf<Write.Write<Option.Option<Id>>>()
expectTypeOf(Write.insertMany(Plain, [{ name }])).toEqualTypeOf<Write.Write<number>>()
expectTypeOf(Write.insertMany(Returning, [{ name }])).toEqualTypeOf<Write.Write<ReadonlyArray<Id>>>()
expectTypeOf(Write.execute("", [[1]])).toEqualTypeOf<Write.Write<number>>()
expectTypeOf(Write.query("", [1], returning)).toEqualTypeOf<Write.Write<ReadonlyArray<Id>>>()
expectTypeOf<Write.Success<typeof id>>().toEqualTypeOf<Id>()

expectTypeOf(Write.all([])).toEqualTypeOf<Write.Write<[]>>()
expectTypeOf(Write.all([id, count, Write.succeed(true)])).toEqualTypeOf<Write.Write<[Id, number, boolean]>>()
expectTypeOf(Write.all([id, Write.all([count, id])])).toEqualTypeOf<Write.Write<[Id, [number, Id]]>>()
expectTypeOf(Write.all([name].map(() => id))).toEqualTypeOf<Write.Write<Array<Id>>>()
expectTypeOf(Write.all([count, ...[name].map(() => id)])).toEqualTypeOf<Write.Write<[number, ...Array<Id>]>>()

expectTypeOf(Write.map(id, ({ id }) => String(id))).toEqualTypeOf<Write.Write<string>>()
expectTypeOf(id.pipe(Write.flatMap(() => count), Write.map((n) => n > 0))).toEqualTypeOf<Write.Write<boolean>>()
expectTypeOf(Write.flatMap(count, (n) => n > 0 ? id : Write.succeed(null))).toEqualTypeOf<Write.Write<Id | null>>()

expectTypeOf(batcher.atomic(Write.all([id, count]))).toEqualTypeOf<Effect.Effect<[Id, number], WriteError>>()
expectTypeOf(batcher.query("", [], Schema.Struct({ n: Schema.FiniteFromString })))
  .toEqualTypeOf<Effect.Effect<ReadonlyArray<{ readonly n: number }>, WriteError>>()

declare const request: Effect.Effect<"done", "failed", "Service">
expectTypeOf(request.pipe(Batcher.withSettings({ a: "", b: 1, c: true, d: 1n }))).toEqualTypeOf<typeof request>()
expectTypeOf(Batcher.withSettings(request, { role: "member" })).toEqualTypeOf<typeof request>()
expectTypeOf<Attempt["calls"][number]["settings"]>().toEqualTypeOf<Readonly<Record<string, string>> | undefined>()

declare const needsService: Schema.Codec<Id, Id, "Service">

// @ts-expect-error a key is missing
Write.insert(Plain, {})
// @ts-expect-error a key is misspelt
Write.insert(Plain, { name, nmae: name })
// @ts-expect-error a value has the wrong type
Write.flatMap(id, ({ id }) => Write.insertMany(Plain, [{ name: id }]))
// @ts-expect-error the result has no such key
id.pipe(Write.map(({ name }) => name))
// @ts-expect-error the tuple has two items
Write.map(Write.all([id, count]), (results) => results[2])
// @ts-expect-error a function must be synchronous
Write.flatMap(id, async () => count)
// @ts-expect-error an effect is not a write
Write.flatMap(id, () => Effect.succeed(1))
// @ts-expect-error nor is a member's call
Write.all([batcher.insert(Plain, { name })])
// @ts-expect-error a write is not an effect
Effect.runPromise(count)
// @ts-expect-error several writes need `all`
batcher.atomic([id, count])
// @ts-expect-error execute takes an array for each run
Write.execute("", [1])
// @ts-expect-error rows are decoded with no services
batcher.query("", [], needsService)
// @ts-expect-error a setting has a value
Batcher.withSettings({ "app.tenant": undefined })

class OutOfStock {
  readonly _tag = "OutOfStock"
}
const refused = Write.fail("refused" as const)
const order = Write.gen(function*() {
  const found = yield* id
  expectTypeOf(found).toEqualTypeOf<Id>()
  if ((yield* count) === 0) return yield* Write.fail(new OutOfStock())
  if (found.id < 0) yield* refused
  return found.id
})

expectTypeOf(order).toEqualTypeOf<Write.Write<number, OutOfStock | "refused">>()
expectTypeOf<Write.Error<typeof order>>().toEqualTypeOf<OutOfStock | "refused">()
expectTypeOf(Write.gen(function*() {
  return yield* id
})).toEqualTypeOf<Write.Write<Id>>()
expectTypeOf(Write.all([id, refused])).toEqualTypeOf<Write.Write<[Id, never], "refused">>()
expectTypeOf(order.pipe(Write.map(String))).toEqualTypeOf<Write.Write<string, OutOfStock | "refused">>()
expectTypeOf(Write.flatMap(count, (n) => n > 0 ? id : refused)).toEqualTypeOf<Write.Write<Id, "refused">>()
expectTypeOf(refused.pipe(Write.flatMap(() => Write.fail(1)))).toEqualTypeOf<Write.Write<never, "refused" | number>>()
expectTypeOf(batcher.atomic(order)).toEqualTypeOf<Effect.Effect<number, WriteError | OutOfStock | "refused">>()

// @ts-expect-error a write that may fail is not one that cannot
export const infallible: Write.Write<number> = order
// @ts-expect-error an effect is not a write
Write.gen(function*() {
  yield* Effect.succeed(1)
})
