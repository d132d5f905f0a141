import { expect, it } from "@effect/vitest"
import { Effect, Layer, Schema } from "effect"
import { Table } from "effect-pg-batcher"
import { layerTest } from "effect-pg-batcher/testing"
import { outcome } from "../support/calls.ts"
import { Items, memoryTest } from "../support/memory.ts"

it.effect.each([
  [{ maxRows: 0 }, "maxRows"],
  [{ maxBytes: 1.5 }, "maxBytes"],
  [{ concurrency: -1 }, "concurrency"],
  [{ capacity: NaN }, "capacity"],
  [{ capacityBytes: "1" }, "capacityBytes"],
  [{ linger: -1 }, "linger"],
  [{ linger: NaN }, "linger"],
  [{ linger: "soon" }, "linger"],
  [{ flushAt: 5 }, "flushAt"],
  [{ flushTimeout: 0 }, "flushTimeout"],
  [{ drainTimeout: -5 }, "drainTimeout"],
  [{ whenFull: "drop" }, "whenFull"],
  [{ retry: 3 }, "retry"],
  [{ tables: ["users"] }, "tables"],
  [{ exactlyOnce: "yes" }, "exactlyOnce"],
  [{ exactlyOnce: { table: "" } }, "exactlyOnce.table"],
  [{ maxRow: 5 }, "maxRow"]
])(
  "the option in %j fails the layer by name",
  ([options, field]) =>
    Effect.map(Effect.flip(Layer.build(layerTest(options))), (error) => {
      expect(error).toMatchObject({ _tag: "ValidationError", field })
      expect(error.message).toContain(field)
    })
)

const row = Schema.Struct({ k: Schema.Int, v: Schema.Int })

it.each([
  [{ row: Schema.String }, "row"],
  [{ row: Schema.Record(Schema.String, Schema.Int) }, "row"],
  [{ row, returning: Schema.Struct({}) }, "returning"],
  [{ row, schema: "" }, "schema"],
  [{ row, returns: row }, "returns"],
  [{ row, onConflict: { target: ["k"] } }, "onConflict"],
  [{ row, onConflict: { update: ["v"] } }, "onConflict.target"],
  [{ row, onConflict: { target: [], ignore: true } }, "onConflict.target"],
  [{ row, onConflict: { target: ["k"], update: [] } }, "onConflict.update"],
  [{ row, onConflict: { target: ["k"], update: ["w"] } }, "onConflict.update"],
  [{ row, onConflict: { where: "v > 0", ignore: true } }, "onConflict.where"]
])("Table.make refuses senseless options (%#)", (options, field) => {
  expect(() => Table.make("t", options)).toThrow(expect.objectContaining({ _tag: "ValidationError", field }))
})

memoryTest("a wrong row names its table, index and field, and never reaches the queue", {}, function*(t) {
  const error = yield* Effect.flip(t.batcher.insertMany(Items, [{ n: 1 }, { n: "secret" }]))
  expect(error).toMatchObject({ _tag: "ValidationError", table: "items", row: 1, field: "n" })
  expect(error.message).toBe(`Table "items", row 1, field "n": Expected number`)
  expect(yield* t.database.attempts).toEqual([])
})

memoryTest("arguments of the wrong kind are ValidationErrors", {}, function*({ batcher }) {
  const calls = [
    batcher.insert("items", { n: 1 }),
    batcher.insert(Items, null),
    batcher.insertMany(Items, { n: 1 }),
    batcher.submit(Items, [{}]),
    batcher.execute("DELETE FROM t", [1]),
    batcher.execute("DELETE FROM t", [[Symbol()]])
  ]
  for (const call of calls) expect(yield* outcome(call)).toBe("ValidationError")
})

memoryTest("execute refuses statements that would reach into its neighbours' transaction", {}, function*(t) {
  for (
    const statement of ["ROLLBACK", " commit", "/* /* */ INSERT */ ABORT", "-- INSERT\nSET role x", "", "/* INSERT"]
  ) {
    expect(yield* outcome(t.batcher.execute(statement, [[]]))).toBe("ValidationError")
  }
  expect(yield* t.batcher.execute("-- note\n/* a /* b */ */ delete from t", [[]])).toBe(1)
})

memoryTest("a row is captured at the call, however deep", {}, function*(t) {
  const Deep = Table.make("deep", { row: Schema.Struct({ value: Schema.Unknown }) })
  const value = { list: [1], at: new Date(0), bytes: new Uint8Array([1]) }
  const call = t.batcher.insert(Deep, { value })
  value.list.push(2)
  value.at.setTime(5)
  value.bytes[0] = 9
  yield* call
  expect(yield* t.database.rows(Deep)).toEqual([{ value: { list: [1], at: new Date(0), bytes: new Uint8Array([1]) } }])
})
