/** A kind of work: an order, its lines and an outbox row as one atomic call, for one of several tenants. */
import { Effect, Schema } from "effect"
import { Batcher, Table, Write } from "effect-pg-batcher"
import { range } from "../support/calls.ts"
import { judgeCall } from "./audit.ts"

const [call, order_id] = [Schema.Int, Schema.Int]
const Orders = Table.make("orders", { row: Schema.Struct({ call }), returning: Schema.Struct({ id: Schema.Int }) })
const Lines = Table.make("lines", { row: Schema.Struct({ call, order_id, part: Schema.Int, ok: Schema.Boolean }) })
const Outbox = Table.make("outbox", { row: Schema.Struct({ call, order_id }) })

const tenantOf = (id) => `tenant ${id % 5}`
const as = (id) => Batcher.withSettings({ "app.tenant": tenantOf(id), role: "shopper" })

const restOf = ({ bad, id: call, size }, order_id) =>
  Write.all([
    Write.insertMany(Lines, range(size).map((part) => ({ call, order_id, part, ok: !bad || part < size - 1 }))),
    Write.insert(Outbox, { call, order_id })
  ]).pipe(Write.map(() => order_id))

const whole = (batcher, call) =>
  Write.insert(Orders, { call: call.id }).pipe(Write.flatMap(({ id }) => restOf(call, id)), batcher.atomic, as(call.id))

/** What the audit must catch: two commits for an order, the second of which at times fails or has the wrong tenant. */
const naive = (batcher, call) =>
  batcher.insert(Orders, { call: call.id }).pipe(
    as(call.id),
    Effect.flatMap(({ id }) =>
      batcher.atomic(restOf({ ...call, bad: call.bad || call.id % 10 === 1 }, id)).pipe(
        as(call.id % 10 === 0 ? call.id + 1 : call.id)
      )
    )
  )

const owned = "call int, tenant text DEFAULT current_setting('app.tenant', true), who text DEFAULT current_user"

export const orders = {
  // Orders of two lines or more need a parent that is sometimes locked. The role has no right to the ledger.
  tables: `CREATE TABLE orders (id serial PRIMARY KEY, ${owned});
    CREATE TABLE lines (order_id int REFERENCES orders, part int REFERENCES owners, ok bool CHECK (ok), ${owned});
    CREATE TABLE outbox (order_id int, ${owned});
    CREATE ROLE shopper;
    GRANT USAGE ON orders_id_seq TO shopper;
    ${
      ["orders", "lines", "outbox"].map((
        table
      ) => `GRANT SELECT, INSERT ON ${table} TO shopper; ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY;
       CREATE POLICY own ON ${table} USING (tenant = (SELECT current_setting('app.tenant', true)))`).join(";")
    }`,
  callers: 4,
  write: whole,
  naive,
  stored: `SELECT call, 0 AS part, id AS order_id, tenant, who FROM orders
    UNION ALL SELECT call, 1, order_id, tenant, who FROM outbox
    UNION ALL SELECT call, 2 + part, order_id, tenant, who FROM lines`,
  judge: (call, rows) => [
    ...judgeCall({ ...call, size: 2 + call.size }, rows, () => rows[0]?.order_id),
    { partial: rows.some(({ order_id }) => order_id !== rows[0].order_id) },
    { wrongTenant: rows.some(({ tenant, who }) => tenant !== tenantOf(call.id) || who !== "shopper") }
  ]
}
