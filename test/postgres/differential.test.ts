/** The one rule: through the batcher or one at a time, every call and every table ends the same. */
import { expect, inject, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, together } from "../support/calls.ts"
import { looseTable, quiet, scratch, withClient } from "../support/database.ts"
import { seeds } from "../support/random.ts"
import { makeScenario, plainInsert, prelude } from "../support/scenario.ts"

const bumpSql = (table, n) => `UPDATE ${table} SET c0 = c0 WHERE n = ${n}`

const alone = (db, { bump, n, rows, use }) => {
  if (bump) return outcome(Effect.map(db.select(`${bumpSql(bump, n)} RETURNING 1`), (updated) => updated.length))
  const inserts = Effect.forEach(rows, (row) => db.select(plainInsert(use, row)))
  return outcome(Effect.map(db.sql.withTransaction(inserts), (results) => {
    if (use.returning === undefined) return results.flat().length
    const returned = results.map((result) => result.length === 0 ? Option.none() : Option.some({ n: result[0] }))
    if (use.onConflict?.ignore) return returned
    return Option.getOrElse(Option.all(returned), () => "ResultUnavailable")
  }))
}

const batched = Effect.fnUntraced(function*(db, { calls, options, uses }) {
  const batcher = yield* Batcher.make(options).pipe(withClient(db.sql))
  const tables = uses.map(({ names, onConflict, returning, target }) =>
    looseTable(target, names, { onConflict, returning })
  )
  // Every kind of call is ordered with one lane. With more, it takes `submit`.
  const outcomes = yield* together(calls.map(({ bump, n, rows, use }) => {
    if (bump) return batcher.execute(bumpSql(bump, "$1"), [[n]])
    const table = tables[uses.indexOf(use)]
    const values = rows.map((row) => Object.fromEntries(Object.entries(row).map(([name, [value]]) => [name, value])))
    if (options.concurrency === 1) return batcher.insertMany(table, values)
    return Effect.flatMap(batcher.submit(table, values), (receipt) => receipt.await)
  }))
  return { outcomes, stats: yield* batcher.stats }
})

const compare = Effect.fnUntraced(function*(seed) {
  const scenario = makeScenario(seed)
  const url = inject("databaseUrl")
  const [left, right] = [yield* scratch(url), yield* scratch(url, { prepare: scenario.prepare })]
  const ddl = [...prelude, "CREATE TABLE audit (n int, total int)", ...scenario.tables.flatMap((table) => table.ddl)]
  for (const db of [left, right]) yield* db.run(...ddl)

  const expected = yield* Effect.forEach(scenario.calls, (call) => alone(left, call))
  const { outcomes, stats } = yield* batched(right, scenario)
  // Of several faults in one call, one statement may meet another first than a statement for each row does.
  const anyFault = (all) =>
    all.map((told, i) => scenario.calls[i].rows?.length > 1 && /^(2\d|P0)\w{3}$/.test(told) ? "refused" : told)
  expect(anyFault(outcomes), `PROPERTY_SEED=${seed}`).toEqual(anyFault(expected))
  for (const name of [...scenario.tables.map((table) => table.name), "audit"]) {
    // An AFTER trigger sees all the rows of its own statement, as it does for any INSERT of several rows.
    const manyRows = scenario.calls.some(({ rows }) => rows?.length > 1)
    const query = `SELECT ${name === "audit" && manyRows ? "n" : "t"}::text FROM ${name} t ORDER BY 1`
    expect(yield* right.select(query), `PROPERTY_SEED=${seed}, table ${name}`).toEqual(yield* left.select(query))
  }
  return { calls: scenario.calls.length, transactions: stats.transactions, outcomes }
}, Effect.scoped)

it.live("batching is invisible", () =>
  Effect.gen(function*() {
    const runs = yield* Effect.forEach(seeds(60), compare, { concurrency: 2 })
    if (process.env.PROPERTY_SEED) return
    const total = (key) => runs.reduce((sum, run) => sum + run[key], 0)
    expect(total("transactions")).toBeLessThan(total("calls") / 2)
    expect(runs.flatMap((run) => run.outcomes)).toEqual(expect.arrayContaining([0, 1, "23505", "23514", "23503"]))
  }).pipe(Effect.provide(quiet)))
