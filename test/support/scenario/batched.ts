/** Runs a scenario's calls through one batcher, which lives through all its steps. */
import { Effect, Fiber, identity, Schedule } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, start, together } from "../calls.ts"
import { connect, looseTable, quiet, withClient } from "../database.ts"
import { withStage } from "./stage.ts"

/** Short, so that a call which can never succeed shows as a difference and not as a timeout. */
const patience = { retry: Schedule.recurs(20), flushTimeout: "10 seconds", drainTimeout: "1 second" }

const tableCache = () => {
  const tables = new Map()
  return (use) => {
    const { afterTriggers, keys, onConflict, returning, schema, target } = use
    if (!tables.has(use)) tables.set(use, looseTable(target, keys, { afterTriggers, onConflict, returning, schema }))
    return tables.get(use)
  }
}

/** Stops at the first error. The last outcome is the transaction's own. */
const inTransaction = Effect.fnUntraced(function*(sql, local, calls) {
  const outcomes = []
  const end = yield* outcome(sql.withTransaction(Effect.gen(function*() {
    for (const [name, value] of Object.entries(local)) yield* sql`SELECT set_config(${name}, ${value}, true)`
    for (const call of calls) {
      const isWritten = (error) => error.reason?._tag === "ResultUnavailable"
      outcomes.push(yield* Effect.catchIf(call, isWritten, () => Effect.succeed("ResultUnavailable")))
    }
    return "committed"
  })))
  return [...outcomes, end]
})

const inRound = Effect.fnUntraced(function*(stage, { duringMigration, migration }, calls) {
  if (!duringMigration) {
    if (migration.length > 0) yield* Effect.promise(() => stage.migrate(migration))
    if (calls.length % 2 === 0) return yield* together(calls)
    const free = yield* Effect.promise(stage.lockRows)
    const round = yield* start(together(calls))
    // Long enough for the batcher to give up on a lock, and set calls aside.
    yield* Effect.andThen(Effect.timeoutOption(Fiber.await(round), 150), Effect.promise(free))
    return yield* Fiber.join(round)
  }
  const commit = yield* Effect.promise(() => stage.beginMigration(migration))
  const round = yield* start(together(calls))
  yield* Effect.promise(() => commit(() => round.pollUnsafe() !== undefined))
  return yield* Fiber.join(round)
})

/** For each step: what each call was told, and the rows stored afterwards. */
export const runBatched = (url, scenario) =>
  withStage(url, scenario, (stage) =>
    Effect.gen(function*() {
      const sql = yield* connect(url, { ...scenario.client, startupParameters: scenario.settings })
      const batcher = yield* Batcher.make({ ...patience, ...scenario.options }).pipe(withClient(sql))
      const tableFor = tableCache()
      const results = []
      for (const step of scenario.steps) {
        const calls = step.calls.map(({ batched, isAtomic, settings = {} }) =>
          batched(batcher, tableFor).pipe(Batcher.withSettings(settings), isAtomic ? outcome : identity)
        )
        const outcomes = yield* step.local ? inTransaction(sql, step.local, calls) : inRound(stage, step, calls)
        results.push({ outcomes, contents: yield* Effect.promise(stage.contents) })
      }
      return results
    }).pipe(Effect.scoped, Effect.provide(quiet), Effect.runPromise))
