// An order service for many tenants under row-level security. Each request is all or nothing, and concurrent requests
// share transactions. This file holds the writes, and orders/server.ts the routes. To run it:
//
//   export DATABASE_URL=postgres://user@localhost/database
//   psql $DATABASE_URL -f examples/orders/schema.sql
//   npx tsx examples/http-service.ts
//   curl localhost:3000/orders -H 'x-tenant: acme' --json '{"reference":"a1","lines":[{"sku":"teapot","quantity":4}]}'
//   curl localhost:3000/orders -H 'x-tenant: acme' --json '{"reference":"a2","lines":[{"sku":"teapot","quantity":4}]}'
//   curl localhost:3000/orders/1 -H 'x-tenant: acme' -X DELETE
import { Effect, Layer, Schedule, Schema } from "effect"
import { Batcher, Table, Write } from "effect-pg-batcher"
import { SqlClient } from "effect/sql"
import { inLockOrder, Line, type Order, OrderStore, OutOfStock, serve } from "./orders/server.ts"

const Id = Schema.Struct({ id: Schema.Int })
const Stock = Schema.Struct({ available: Schema.Int })
const Orders = Table.make("orders", { row: Schema.Struct({ reference: Schema.String }), returning: Id })
const Lines = Table.make("lines", { row: Schema.Struct({ order_id: Schema.Int, ...Line.fields }) })
const Outbox = Table.make("outbox", { row: Schema.Struct({ order_id: Schema.Int, topic: Schema.String }) })

const as = (tenant: string) => Batcher.withSettings({ "app.tenant": tenant, role: "shopper" })

const store = Effect.gen(function*() {
  const sql = yield* SqlClient.SqlClient
  // A client is waiting, so it is better to say 503 soon than to queue for long. Requests need no order among them.
  const batcher = yield* Batcher.make({
    tables: [Orders, Lines, Outbox],
    ordered: false,
    whenFull: "fail",
    retry: Schedule.upTo(Schedule.exponential("50 millis"), { times: 4 })
  })

  /** Changes a product's stock, and gives what is left. A product that is made to order gives no row. */
  const adjust = (sku: string, change: number) =>
    Write.query(sql`UPDATE stock SET available = available + ${change} WHERE sku = ${sku} RETURNING available`, Stock)

  const place = ({ lines, reference }: typeof Order.Type) =>
    Write.gen(function*() {
      const { id } = yield* Write.insert(Orders, { reference })
      yield* Write.insertMany(Lines, lines.map((line) => ({ ...line, order_id: id })))
      for (const { quantity, sku } of inLockOrder(lines)) {
        const left = yield* adjust(sku, -quantity)
        // This undoes the order, its lines and the stock that it took, and no other request's writes.
        if (left.some(({ available }) => available < 0)) return yield* Write.fail(new OutOfStock({ sku }))
      }
      yield* Write.insert(Outbox, { order_id: id, topic: "placed" })
      return id
    })

  // The policy hides other tenants' orders, so the statements need not name the tenant.
  const cancel = (id: number) =>
    Write.gen(function*() {
      const count = yield* Write.execute(
        sql`UPDATE orders SET status = 'cancelled' WHERE id = ${id} AND status = 'placed'`
      )
      if (count === 0) return false
      const lines = yield* Write.query(sql`SELECT sku, quantity FROM lines WHERE order_id = ${id}`, Line)
      for (const { quantity, sku } of inLockOrder(lines)) yield* adjust(sku, quantity)
      yield* Write.insert(Outbox, { order_id: id, topic: "cancelled" })
      return true
    })

  return OrderStore.of({
    place: (tenant, order) => batcher.atomic(place(order)).pipe(as(tenant)),
    cancel: (tenant, id) => batcher.atomic(cancel(id)).pipe(as(tenant))
  })
})

serve(Layer.effect(OrderStore, store))
