// The example's order service, with a transaction for each request in place of the batcher.
import { Effect, Layer } from "effect"
import { SqlClient } from "effect/sql"
import { inLockOrder, type Line, OrderStore, OutOfStock, serve } from "../examples/orders/server.ts"

const store = Effect.map(SqlClient.SqlClient, (sql) => {
  const as = (tenant: string) =>
    sql`SELECT set_config('app.tenant', ${tenant}, true), set_config('role', 'shopper', true)`
  const publish = (id: number, topic: string) => sql`INSERT INTO outbox (order_id, topic) VALUES (${id}, ${topic})`
  const adjust = (sku: string, change: number) =>
    sql<
      { available: number }
    >`UPDATE stock SET available = available + ${change} WHERE sku = ${sku} RETURNING available`
  return OrderStore.of({
    place: (tenant, { lines, reference }) =>
      sql.withTransaction(Effect.gen(function*() {
        yield* as(tenant)
        const [{ id }] = yield* sql<{ id: number }>`INSERT INTO orders (reference) VALUES (${reference}) RETURNING id`
        const [first, ...rest] = lines.map((line) => ({ ...line, order_id: id }))
        yield* sql`INSERT INTO lines ${sql.insert([first, ...rest])}`
        for (const { quantity, sku } of inLockOrder(lines)) {
          const left = yield* adjust(sku, -quantity)
          if (left.some(({ available }) => available < 0)) return yield* Effect.fail(new OutOfStock({ sku }))
        }
        yield* publish(id, "placed")
        return id
      })),
    cancel: (tenant, id) =>
      sql.withTransaction(Effect.gen(function*() {
        yield* as(tenant)
        const found =
          yield* sql`UPDATE orders SET status = 'cancelled' WHERE id = ${id} AND status = 'placed' RETURNING id`
        if (found.length === 0) return false
        const lines = yield* sql<typeof Line.Type>`SELECT sku, quantity FROM lines WHERE order_id = ${id}`
        for (const { quantity, sku } of inLockOrder(lines)) yield* adjust(sku, quantity)
        yield* publish(id, "cancelled")
        return true
      }))
  })
})

serve(Layer.effect(OrderStore, store))
