/** What a table's options make of the results on `layerTest`. */
import { expect, it } from "@effect/vitest"
import { Effect, Option, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { layerTest, TestDatabase } from "effect-pg-batcher/testing"

const row = Schema.Struct({ k: Schema.Int })
const returning = Schema.Struct({ id: Schema.Int, isNew: Table.Inserted })
const rows = [{ k: 1 }, { k: 2 }, { k: 3 }]

it.effect("Inserted is true unless the test says otherwise, and a row that select finds is not stored", () =>
  Effect.gen(function*() {
    const [batcher, database] = [yield* Batcher.Batcher, yield* TestDatabase]
    const table = Table.make("t", { row, returning, afterTriggers: "batch", onConflict: { index: "i", select: true } })
    expect(yield* batcher.insert(table, { k: 0 })).toEqual({ id: 1, isNew: true })
    yield* database.respond(table, ({ k }, id) => k === 2 ? { id: 1, isNew: false } : { id })
    expect(yield* batcher.insertMany(table, rows))
      .toEqual([{ id: 2, isNew: true }, { id: 1, isNew: false }, { id: 3, isNew: true }])
    expect(yield* database.rows(table)).toEqual([{ k: 0 }, { k: 1 }, { k: 3 }])
  }).pipe(Effect.provide(layerTest())))

it.effect("under setWhere, a row is inserted, updated or skipped as the test says", () =>
  Effect.gen(function*() {
    const [batcher, database] = [yield* Batcher.Batcher, yield* TestDatabase]
    const table = Table.make("t", { row, returning, onConflict: { target: ["k"], update: ["k"], setWhere: "true" } })
    yield* database.respond(table, ({ k }, id) => k === 3 ? undefined : { id, isNew: k === 1 })
    expect((yield* batcher.insertMany(table, rows)).map(Option.getOrNull))
      .toEqual([{ id: 1, isNew: true }, { id: 2, isNew: false }, null])
    expect(yield* database.rows(table)).toEqual([{ k: 1 }, { k: 2 }])
  }).pipe(Effect.provide(layerTest())))
