/** Runs a scenario's statements through the drop-in client, or one at a time through the plain one. */
import { Array, Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { labelOf, together } from "../calls.ts"
import { connect, dropIn, quiet } from "../database.ts"
import { withStage } from "./stage.ts"

const forms = [(query) => query, (query) => query.values, (query) => query.raw, (query) => query.withoutTransform]

const send = (sql, { text, values }) => forms[text.length % forms.length](sql.unsafe(text, values))

const told = Effect.catch((error) => Effect.succeed(`${error.reason._tag} ${labelOf(error)}`))

/** What `withSettings` promises, in plain SQL. */
const plainlyUnder = (sql, settings) => (effect) =>
  Object.keys(settings).length === 0 ? effect : sql.withTransaction(Effect.andThen(
    Effect.forEach(Object.entries(settings), ([name, value]) => sql`SELECT set_config(${name}, ${value}, true)`),
    effect
  ))

/** Statements that are not batched have no order, so only calls that will all go the same way are made together. */
const runsOf = (calls) => {
  const runs = Array.groupBy(calls, ({ settings, text }) => JSON.stringify([text, settings]))
  return Object.values(runs).flatMap(([first, ...rest]) => [[first], rest])
}

/** For each step: what each call was told, and the rows stored afterwards. Also how many runs shared a transaction. */
export const runOnClient = (url, scenario, isDropIn) =>
  withStage(url, scenario, (stage) =>
    Effect.gen(function*() {
      // After a migration, or under another search path, the plain client's own prepared statements keep their old types.
      const keepsTypes = scenario.twins.length === 1 && scenario.steps.every((step) => step.migration.length === 0)
      const prepare = isDropIn && scenario.client.prepare && keepsTypes
      const base = yield* connect(url, { maxConnections: 1, prepare, startupParameters: scenario.settings })
      const over = yield* dropIn(base, { ...scenario.options, ordered: true })
      const sql = isDropIn ? over.sql : base
      const under = (settings = {}) => isDropIn ? Batcher.withSettings(settings) : plainlyUnder(sql, settings)
      const alone = (call) => send(sql, call).pipe(under(call.settings), told)
      const steps = []
      const saved = Effect.map(over.batcher.stats, ({ transactions, written }) => written - transactions)
      let shared = 0
      for (const { calls, local, migration } of scenario.steps) {
        if (migration.length > 0) yield* Effect.promise(() => stage.migrate(migration))
        const outcomes = []
        if (local) {
          const body = Effect.forEach(calls, (call) => Effect.map(told(send(sql, call)), (end) => outcomes.push(end)))
          const whole = isDropIn || Object.keys(local).length === 0 ? sql.withTransaction(body) : body
          outcomes.push(yield* Effect.isSuccess(whole.pipe(under(local))))
        }
        for (const run of local ? [] : runsOf(calls)) {
          const before = yield* saved
          outcomes.push(...yield* isDropIn ? together(run.map(alone)) : Effect.forEach(run, alone))
          if ((yield* saved) > before) shared++
        }
        steps.push({ outcomes, contents: yield* Effect.promise(stage.contents) })
      }
      return { steps, shared }
    }).pipe(Effect.scoped, Effect.provide(quiet), Effect.runPromise))
