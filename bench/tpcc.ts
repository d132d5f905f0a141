/**
 * Transactions after TPC-C's New-Order and Payment, in equal shares, on a small database and with no time to think. The
 * figures cannot be compared with published TPC-C results.
 */
import { Effect, Schema } from "effect"
import { Write } from "effect-pg-batcher"
import { checked, contest, type Scenario } from "./contest.ts"
import { closedLoop } from "./drivers.ts"
import { connect, makeBatcher } from "./rivals.ts"
import { users, type Workload } from "./workloads.ts"

const size = { warehouses: 4, districts: 10, customers: 300, items: 5000 }
const tables = "warehouse, district, customer, history, item, stock, purchase, new_order, order_line"

const database: Workload = {
  ...users,
  table: "history",
  ddl: [
    `DROP TABLE IF EXISTS ${tables}`,
    "CREATE TABLE warehouse (w int PRIMARY KEY, name text, tax int, ytd bigint)",
    "CREATE TABLE district (w int, d int, name text, tax int, ytd bigint, next_order int, PRIMARY KEY (w, d))",
    `CREATE TABLE customer (w int, d int, c int, name text, discount int, balance int, ytd int, payments int,
       PRIMARY KEY (w, d, c))`,
    "CREATE TABLE history (w int, d int, c int, amount int, note text, at timestamptz DEFAULT now())",
    "CREATE TABLE item (i int PRIMARY KEY, name text, price int)",
    "CREATE TABLE stock (w int, i int, quantity int, ytd int, orders int, PRIMARY KEY (w, i))",
    "CREATE TABLE purchase (w int, d int, o int, c int, lines int, at timestamptz DEFAULT now(), PRIMARY KEY (w, d, o))",
    "CREATE TABLE new_order (w int, d int, o int, PRIMARY KEY (w, d, o))",
    "CREATE TABLE order_line (w int, d int, o int, n int, i int, quantity int, amount int, PRIMARY KEY (w, d, o, n))"
  ],
  seed: `DO $$ BEGIN TRUNCATE ${tables};
    INSERT INTO warehouse SELECT w, 'warehouse', 7, 0 FROM generate_series(1, ${size.warehouses}) w;
    INSERT INTO district SELECT w, d, 'district', 3, 0, 1 FROM warehouse, generate_series(1, ${size.districts}) d;
    INSERT INTO customer SELECT w, d, c, 'customer', 5, 0, 0, 0 FROM district, generate_series(1, ${size.customers}) c;
    INSERT INTO item SELECT i, 'item', 100 + i FROM generate_series(1, ${size.items}) i;
    INSERT INTO stock SELECT w, i, 50, 0, 0 FROM warehouse, item;
    ANALYZE warehouse, district, customer, item, stock;
  END $$`,
  count: "SELECT (SELECT count(*) FROM history) + (SELECT count(*) FROM purchase)"
}

/** The specification's consistency conditions 1 to 4, 8 and 9, and that the stock has given what the lines hold. */
const isConsistent = `NOT EXISTS (SELECT FROM warehouse h WHERE ytd <> (SELECT sum(ytd) FROM district WHERE w = h.w)
    OR ytd <> (SELECT coalesce(sum(amount), 0) FROM history WHERE w = h.w))
  AND NOT EXISTS (SELECT FROM district t,
      LATERAL (SELECT coalesce(max(o), 0) AS last, coalesce(sum(lines), 0) AS lines FROM purchase WHERE (w, d) = (t.w, t.d)) p,
      LATERAL (SELECT coalesce(max(o), 0) AS last, count(*) AS orders FROM new_order WHERE (w, d) = (t.w, t.d)) n
    WHERE next_order - 1 <> p.last OR p.last <> n.last OR n.last <> n.orders
      OR p.lines <> (SELECT count(*) FROM order_line WHERE (w, d) = (t.w, t.d))
      OR ytd <> (SELECT coalesce(sum(amount), 0) FROM history WHERE (w, d) = (t.w, t.d)))
  AND (SELECT sum(ytd) FROM stock) = (SELECT coalesce(sum(quantity), 0) FROM order_line)`

type Found = Readonly<Record<string, number>>

/** Yields statements, and is given the first row of each. It returns whether to commit. */
type Transaction = () => Generator<readonly [text: string, ...values: Array<unknown>], boolean, Found>

const upTo = (most: number) => 1 + Math.floor(Math.random() * most)

const newOrder = (w: number, d: number, c: number): Transaction => {
  // In order, so that two orders do not deadlock. One order in a hundred ends with an item that does not exist.
  const items = [...new Set(Array.from({ length: 4 + upTo(11) }, () => upTo(size.items)))].sort((a, b) => a - b)
  if (upTo(100) === 1) items.push(size.items + 1)
  const quantities = items.map(() => upTo(10))
  return function*() {
    const warehouse = yield ["SELECT tax FROM warehouse WHERE w = $1", w]
    const { o, tax }: Found = yield [
      "SELECT tax, next_order AS o FROM district WHERE w = $1 AND d = $2 FOR UPDATE",
      w,
      d
    ]
    yield ["UPDATE district SET next_order = $3 WHERE w = $1 AND d = $2", w, d, o + 1]
    const { discount }: Found = yield ["SELECT discount FROM customer WHERE w = $1 AND d = $2 AND c = $3", w, d, c]
    yield ["INSERT INTO purchase (w, d, o, c, lines) VALUES ($1, $2, $3, $4, $5)", w, d, o, c, items.length]
    yield ["INSERT INTO new_order (w, d, o) VALUES ($1, $2, $3)", w, d, o]
    for (const [n, i] of items.entries()) {
      const item = yield ["SELECT price FROM item WHERE i = $1", i]
      if (item === undefined) return false
      const stock = yield ["SELECT quantity FROM stock WHERE w = $1 AND i = $2 FOR UPDATE", w, i]
      const quantity = quantities[n]
      const left = stock.quantity - quantity + (stock.quantity - quantity < 10 ? 91 : 0)
      const amount = Math.round(quantity * item.price * (100 + warehouse.tax + tax - discount) / 100)
      yield [
        "UPDATE stock SET quantity = $3, ytd = ytd + $4, orders = orders + 1 WHERE w = $1 AND i = $2",
        w,
        i,
        left,
        quantity
      ]
      yield ["INSERT INTO order_line VALUES ($1, $2, $3, $4, $5, $6, $7)", w, d, o, n, i, quantity, amount]
    }
    return true
  }
}

const payment = (w: number, d: number, c: number): Transaction => {
  const amount = upTo(5000)
  return function*() {
    yield ["UPDATE warehouse SET ytd = ytd + $2 WHERE w = $1 RETURNING tax", w, amount]
    yield ["UPDATE district SET ytd = ytd + $3 WHERE w = $1 AND d = $2 RETURNING tax", w, d, amount]
    const { balance }: Found = yield [
      "SELECT balance FROM customer WHERE w = $1 AND d = $2 AND c = $3 FOR UPDATE",
      w,
      d,
      c
    ]
    const pay =
      "UPDATE customer SET balance = $4, ytd = ytd + $5, payments = payments + 1 WHERE w = $1 AND d = $2 AND c = $3"
    yield [pay, w, d, c, balance - amount, amount]
    yield ["INSERT INTO history (w, d, c, amount, note) VALUES ($1, $2, $3, $4, $5)", w, d, c, amount, "payment"]
    return true
  }
}

const nextTransaction = () =>
  (upTo(2) === 1 ? newOrder : payment)(upTo(size.warehouses), upTo(size.districts), upTo(size.customers))

const AnyRow = Schema.Record(Schema.String, Schema.Number)

const tpcc = (callers: number): Scenario =>
  Effect.fnUntraced(function*({ millis, rounds, server }) {
    const clients = yield* connect(server.url)
    const { sql } = clients
    const batcher = yield* makeBatcher(clients, { ordered: false })
    const batched = (transaction: Transaction) =>
      batcher.atomic(Write.gen(function*() {
        const steps = transaction()
        let step = steps.next()
        while (!step.done) step = steps.next((yield* Write.query(step.value[0], step.value.slice(1), AnyRow))[0])
        return step.value || (yield* Write.fail("no such item"))
      }))
    const direct = Effect.fnUntraced(function*(transaction: Transaction) {
      const steps = transaction()
      let step = steps.next()
      while (!step.done) step = steps.next((yield* sql.unsafe<Found>(step.value[0], step.value.slice(1)))[0])
      return step.value || (yield* Effect.fail("no such item"))
    }, sql.withTransaction)
    const turn = (run: (transaction: Transaction) => Effect.Effect<unknown, unknown>) =>
      checked(clients, isConsistent, async () => {
        let rolledBack = 0
        const effect = () =>
          Effect.catchIf(
            run(nextTransaction()),
            (error) => error === "no such item",
            () => Effect.succeed(rolledBack++)
          )
        const sample = await closedLoop({ effect }, database, callers, millis)
        return { ...sample, written: sample.written - rolledBack }
      })
    return yield* contest(clients, database, { batcher: turn(batched), direct: turn(direct) }, rounds)
  })

export const tpccScenarios: Readonly<Record<string, Scenario>> = { "TPC-C, 8": tpcc(8), "TPC-C, 256": tpcc(256) }
