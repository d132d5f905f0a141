/** The ways to write some rows in order. Each makes a batcher, and succeeds with a result for each row. */
import { Effect } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { together } from "./calls.ts"

const route = (send, options = () => ({})) => (db, table, rows) =>
  Effect.flatMap(Batcher.make(options(db)), (batcher) => send(batcher, table, rows, db))

const shared = (batcher, table, rows) => together(rows.map((row) => batcher.insert(table, row)))

export const routes = {
  "alone": route((batcher, table, rows) => Effect.forEach(rows, (row) => batcher.insert(table, row))),
  "shared": route(shared),
  "in insertMany": route((batcher, table, rows) => batcher.insertMany(table, rows)),
  "in submit": route((batcher, table, rows) => Effect.flatMap(batcher.submit(table, rows), (receipt) => receipt.await)),
  "under exactlyOnce": route(shared, ({ schema }) => ({ exactlyOnce: { schema } })),
  "in atomic calls": route((batcher, table, rows) =>
    together(
      rows.map((row) => batcher.atomic(Write.flatMap(Write.insertMany(table, [row]), ([one]) => Write.succeed(one))))
    )
  ),
  "under settings": route((...args) => Batcher.withSettings({ "app.tenant": "a" })(shared(...args))),
  "in a transaction": route((batcher, table, rows, { sql }) => sql.withTransaction(batcher.insertMany(table, rows)))
}
