/** Tests on the in-memory database and `TestClock`. */
import { it } from "@effect/vitest"
import { Context, Effect, Exit, Layer, Logger, Schema, Scope } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { layerTest, TestDatabase } from "effect-pg-batcher/testing"

export const Items = Table.make("items", { row: Schema.Struct({ n: Schema.Int, s: Schema.optional(Schema.String) }) })

export const open = Effect.fnUntraced(function*(options) {
  const scope = yield* Scope.make()
  const context = yield* Layer.buildWithScope(layerTest(options), scope)
  const batcher = Context.get(context, Batcher.Batcher)
  const database = Context.get(context, TestDatabase)
  return {
    batcher,
    database,
    close: Scope.close(scope, Exit.void),
    insert: (n, s) => batcher.insert(Items, { n, s }),
    insertMany: (...ns) => batcher.insertMany(Items, ns.map((n) => ({ n }))),
    submit: (...ns) => batcher.submit(Items, ns.map((n) => ({ n }))),
    stored: Effect.map(database.rows(Items), (rows) => rows.map(({ n }) => n)),
    /** The `n` of each row, for each committed transaction. */
    batches: Effect.map(
      database.flushes,
      (all) => all.map(({ calls }) => calls.flatMap((c) => c.rows.map(({ n }) => n)))
    )
  }
})

/** The body also gets `logs`, which fills as the batcher logs. */
export const memoryTest = (name, options, body) =>
  it.effect(name, () => {
    const logs = []
    const logger = Logger.map(Logger.formatStructured, (entry) => void logs.push(entry))
    return Effect.gen(function*() {
      yield* body({ ...yield* open(options), logs })
    }).pipe(Effect.provide(Logger.layer([logger])))
  })
