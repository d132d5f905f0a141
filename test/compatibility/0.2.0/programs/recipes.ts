import { PgClient } from "@effect/sql-pg"
import { Config, Console, Effect, Fiber, Layer, ManagedRuntime, Schema, Stream } from "effect"
import { Batcher, Table } from "effect-pg-batcher"

const Orders = Table.make("orders", {
  row: Schema.Struct({ total: Schema.Int }),
  returning: Schema.Struct({ id: Schema.Int, total: Schema.Int })
})
const Items = Table.make("items", { row: Schema.Struct({ order_id: Schema.Int, sku: Schema.String }) })
const DeadLetters = Table.make("dead_letters", {
  row: Schema.Struct({ payload: Schema.Unknown, reason: Schema.String })
})

const url = Config.Redacted("DATABASE_URL")
const runtime = ManagedRuntime.make(Layer.provideMerge(Batcher.layer(), PgClient.layerConfig({ url })))
const batcher = await runtime.runPromise(Effect.service(Batcher.Batcher))
const order = (total: number) => batcher.insert(Orders, { total })

await runtime.runPromise(Effect.gen(function*() {
  const receipt = yield* batcher.submit(Orders, [{ total: 10 }])
  yield* Console.log((yield* receipt.poll)._tag)
  // => None

  const callback = yield* Effect.forkChild(Effect.onExit(receipt.await, (exit) => Console.log(exit._tag)))
  yield* Fiber.await(callback)
  // => Success
  yield* Console.log((yield* receipt.poll)._tag)
  // => Some
}))

const orderWithItem = Effect.flatMap(order(20), ({ id }) => batcher.insert(Items, { order_id: id, sku: "tea" }))
console.log(await runtime.runPromise(orderWithItem))
// => 1

await runtime.runPromise(Effect.gen(function*() {
  const [a, b] = yield* Effect.zip(order(1), order(2), { concurrent: true })
  yield* Console.log(a.total, b.total)
  // => 1 2

  const totals = Array.from({ length: 1000 }, (_, i) => i)
  const orders = yield* Effect.forEach(totals, order, { concurrency: 256 })
  yield* Console.log(orders.length)
  // => 1000

  const sum = yield* Stream.fromIterable(totals).pipe(
    Stream.mapEffect(order, { concurrency: 256 }),
    Stream.runFold(() => 0, (sum, { total }) => sum + total)
  )
  yield* Console.log(sum)
  // => 499500

  // As Promise.allSettled: one failure does not interrupt the others.
  const results = yield* Effect.forEach([5, -1], (total) => Effect.result(order(total)), { concurrency: 2 })
  yield* Console.log(results.map((result) => result._tag))
  // => [ 'Success', 'Failure' ]
}))

await runtime.runPromise(Effect.gen(function*() {
  const receipts = [yield* batcher.submit(Orders, [{ total: -1 }]), yield* batcher.submit(Orders, [{ total: 7 }])]
  const [first] = yield* Effect.raceAll(receipts.map((receipt) => receipt.await))
  yield* Console.log(first.total)
  // => 7
}))

const orderOrDeadLetter = (total: number) =>
  order(total).pipe(
    Effect.as("ordered"),
    Effect.catchReason(
      "SqlError",
      "ConstraintError",
      (reason) => Effect.as(batcher.insert(DeadLetters, { payload: { total }, reason: reason._tag }), "set aside")
    ),
    Effect.catchReason("BatcherError", "Overloaded", () => Effect.succeed("try again later"))
  )
console.log(await runtime.runPromise(orderOrDeadLetter(-5)))
// => set aside

await runtime.runPromise(Effect.scoped(Effect.gen(function*() {
  const slow = yield* Batcher.make({ linger: "1 hour" })

  yield* Effect.timeoutOption(slow.insert(Orders, { total: 1 }), "10 millis")
  yield* slow.flush
  yield* Console.log((yield* slow.stats).written)
  // => 0

  const receipt = yield* slow.submit(Orders, [{ total: 2 }])
  yield* Effect.timeoutOption(receipt.await, "10 millis")
  yield* slow.flush
  yield* Console.log((yield* slow.stats).written)
  // => 1
})))
await runtime.dispose()

const app = Layer.mergeAll(
  Batcher.layer().pipe(Layer.provide(PgClient.layerConfig({ url, maxConnections: Config.succeed(5) }))),
  PgClient.layerConfig({ url })
)
const write = Batcher.Batcher.use((own) => own.insert(Orders, { total: 3 }))
console.log((await Effect.runPromise(Effect.provide(write, app))).total)
// => 3
