// The example's order service, with a transaction for each request in place of the batcher.
import { Effect, Layer } from "effect"
import { SqlClient } from "effect/sql"
import { OrderStore, serve } from "../examples/orders/server.ts"

const store = Effect.map(SqlClient.SqlClient, (sql) => {
  const as = (tenant: string) =>
    sql`SELECT set_config('app.tenant', ${tenant}, true), set_config('role', 'shopper', true)`
  const publish = (id: number, topic: string) => sql`INSERT INTO outbox (order_id, topic) VALUES (${id}, ${topic})`
  return OrderStore.of({
    place: (tenant, { lines, reference }) =>
      sql.withTransaction(Effect.gen(function*() {
        yield* as(tenant)
        const [{ id }] = yield* sql<{ id: number }>`INSERT INTO orders (reference) VALUES (${reference}) RETURNING id`
        const [first, ...rest] = lines.map((line) => ({ ...line, order_id: id }))
        yield* sql`INSERT INTO lines ${sql.insert([first, ...rest])}`
        yield* publish(id, "placed")
        return id
      })),
    cancel: (tenant, id) =>
      sql.withTransaction(Effect.gen(function*() {
        yield* as(tenant)
        const found =
          yield* sql`UPDATE orders SET status = 'cancelled' WHERE id = ${id} AND status = 'placed' RETURNING id`
        if (found.length > 0) yield* publish(id, "cancelled")
        return found.length > 0
      }))
  })
})

serve(Layer.effect(OrderStore, store))
