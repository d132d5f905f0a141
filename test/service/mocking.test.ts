/** What an app's own tests need of `layerTest`. */
import { expect } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { serverErrorOf, Table, Write } from "effect-pg-batcher"
import { outcome, together } from "../support/calls.ts"
import { Items, memoryTest } from "../support/memory.ts"

memoryTest("a refusal can name its constraint", {}, function*(t) {
  const refusals = [
    [{ constraint: "items_n_key" }, "UniqueViolation", "23505"],
    [{ constraint: "items_n_fkey" }, "ConstraintError", "23503"],
    [{ constraint: "positive", table: "items" }, "ConstraintError", "23514"],
    [{ constraint: "one_each", code: "23505", message: "taken" }, "UniqueViolation", "23505"],
    [{ code: "42501" }, "AuthorizationError", "42501"]
  ]
  for (const [n, [refusal, kind, code]] of refusals.entries()) {
    yield* t.database.refuse((row) => row.n === n, refusal)
    const error = yield* Effect.flip(t.insert(n))
    expect([error.reason._tag, serverErrorOf(error)]).toMatchObject([kind, { ...refusal, code }])
  }
})

memoryTest("the default id has the form that the schema takes", {}, function*(t) {
  const uuid = Schema.String.check(Schema.isUUID())
  const forms = [
    [Schema.Int, 1],
    [Schema.BigInt, 1n],
    [Schema.String, "1"],
    [uuid, "00000000-0000-4000-8000-000000000001"]
  ]
  for (const [i, [id, first]] of forms.entries()) {
    const returning = Schema.Struct({ id })
    const table = Table.make(`t${i}`, { row: Schema.Struct({}), returning })
    expect(yield* t.batcher.insert(table, {})).toEqual({ id: first })
    expect(yield* t.batcher.query(`INSERT INTO t${i} DEFAULT VALUES RETURNING id`, [], returning)).toEqual([{
      id: first
    }])
  }
})

memoryTest("SQL text, Write.gen and Write.fail run without a database", { ordered: false }, function*(t) {
  const take = "UPDATE stock SET n = n - 1 WHERE id = $1 AND n > 0"
  yield* t.database.respond(take, (row) => row.$1 === 2 ? undefined : row)
  const buy = (n) =>
    t.batcher.atomic(Write.gen(function*() {
      yield* Write.insert(Items, { n })
      return (yield* Write.execute(take, [[n]])) === 0 ? yield* Write.fail({ _tag: "OutOfStock" }) : n
    }))
  expect([yield* together([buy(1), buy(2), buy(3)]), yield* t.stored]).toEqual([[1, "OutOfStock", 3], [1, 3]])
  expect(yield* outcome(t.batcher.atomic(Write.gen(async function*() {})))).toBe("ValidationError")
})
