/** Compares SQL text through the batcher with the same statements, one by one, on the plain client. */
import { expect } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, together } from "./calls.ts"
import { dbTest } from "./database.ts"

/** A call is its text and its values. This makes one for each array of values. */
export const each = (text, ...rows) => rows.map((values) => [text, values])

const returns = (text) => /returning/i.test(text)

export const plainly = (sql, [text, values]) =>
  outcome(
    returns(text) ? sql.unsafe(text, values).unprepared : Effect.map(sql.unsafe(text, values).raw, (r) => r.rowCount)
  )

export const asText = (batcher, [text, values]) =>
  returns(text) ? batcher.query(text, values, Schema.Unknown) : batcher.execute(text, [values])

const asStatement = (sql, batcher, [text, values]) =>
  returns(text) ? batcher.query(sql.unsafe(text, values), Schema.Unknown) : batcher.execute(sql.unsafe(text, values))

/** Each step is a migration, or calls that are made together. The table `t` is compared at the end. */
export const endsAsAlone = (name, ddl, ...steps) =>
  dbTest(name, function*(db) {
    const play = Effect.fnUntraced(function*(round) {
      yield* db.run(`DROP SCHEMA ${db.schema} CASCADE`, `CREATE SCHEMA ${db.schema}`, ...ddl)
      const outcomes = yield* Effect.forEach(steps, (step) => typeof step === "string" ? db.run(step) : round(step))
      return [outcomes, yield* db.select("SELECT t::text FROM t ORDER BY 1")]
    })
    const right = yield* play((calls) => Effect.forEach(calls, (call) => plainly(db.sql, call)))
    const batcher = yield* Batcher.make()
    expect(yield* play((calls) => together(calls.map((call) => asStatement(db.sql, batcher, call))))).toEqual(right)
  })
