import { Console, Effect, Fiber, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { layerTest, TestDatabase } from "effect-pg-batcher/testing"
import { TestClock } from "effect/testing"

const Users = Table.make("users", {
  row: Schema.Struct({ name: Schema.String }),
  returning: Schema.Struct({ id: Schema.Int })
})

const signUp = (name: string) =>
  Batcher.Batcher.use((batcher) => batcher.insert(Users, { name })).pipe(
    Effect.match({ onSuccess: ({ id }) => `user ${id}`, onFailure: () => "refused" })
  )

const test = Effect.gen(function*() {
  const database = yield* TestDatabase
  yield* database.refuse((row) => row.name === "root")

  const fiber = yield* Effect.forkChild(Effect.forEach(["Jai", "root"], signUp, { concurrency: 2 }))
  yield* TestClock.adjust("1 second")

  yield* Console.log(yield* Fiber.join(fiber))
  // => [ 'user 1', 'refused' ]
  yield* Console.log(yield* database.rows(Users))
  // => [ { name: 'Jai' } ]
})

await test.pipe(Effect.provide(layerTest({ linger: "1 second" })), Effect.provide(TestClock.layer()), Effect.runPromise)
