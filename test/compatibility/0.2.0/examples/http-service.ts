// An order service for many tenants under row-level security. Each request is all or nothing, and concurrent requests
// share transactions. This file holds the writes, and orders/server.ts the routes.
//
//   psql $DATABASE_URL -f examples/orders/schema.sql
//   npx tsx examples/http-service.ts
//   curl localhost:3000/orders -H 'x-tenant: acme' --json '{"reference":"a1","lines":[{"sku":"tea","quantity":2}]}'
//   curl localhost:3000/orders/1 -H 'x-tenant: acme' -X DELETE
import { Effect, Layer, Schedule, Schema } from "effect"
import { Batcher, Table, Write } from "effect-pg-batcher"
import { Line, type Order, OrderStore, serve } from "./orders/server.ts"

const Id = Schema.Struct({ id: Schema.Int })
const Orders = Table.make("orders", { row: Schema.Struct({ reference: Schema.String }), returning: Id })
const Lines = Table.make("lines", { row: Schema.Struct({ order_id: Schema.Int, ...Line.fields }) })
const Outbox = Table.make("outbox", { row: Schema.Struct({ order_id: Schema.Int, topic: Schema.String }) })

const place = ({ lines, reference }: typeof Order.Type) =>
  Write.flatMap(Write.insert(Orders, { reference }), ({ id }) =>
    Write.all([
      Write.insertMany(Lines, lines.map((line) => ({ ...line, order_id: id }))),
      Write.insert(Outbox, { order_id: id, topic: "placed" })
    ]).pipe(Write.map(() => id)))

// The policy hides other tenants' orders, so the statement need not name the tenant.
const cancel = (id: number) =>
  Write.query("UPDATE orders SET status = 'cancelled' WHERE id = $1 AND status = 'placed' RETURNING id", [id], Id).pipe(
    Write.flatMap((found) => Write.insertMany(Outbox, found.map(({ id }) => ({ order_id: id, topic: "cancelled" })))),
    Write.map((count) => count > 0)
  )

const as = (tenant: string) => Batcher.withSettings({ "app.tenant": tenant, role: "shopper" })

const store = Effect.gen(function*() {
  // A client is waiting, so it is better to say 503 soon than to queue for long.
  const batcher = yield* Batcher.make({
    tables: [Orders, Lines, Outbox],
    whenFull: "fail",
    retry: Schedule.upTo(Schedule.exponential("50 millis"), { times: 4 })
  })
  return OrderStore.of({
    place: (tenant, order) => batcher.atomic(place(order)).pipe(as(tenant)),
    cancel: (tenant, id) => batcher.atomic(cancel(id)).pipe(as(tenant))
  })
})

serve(Layer.effect(OrderStore, store))
