import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { range } from "../../../support/calls.ts"
import { load } from "../../../support/cli.ts"
import { ownServer } from "../../../support/database.ts"
import { startProxy } from "../../../support/proxy.ts"

const own = ownServer()

own.test("--dry-run asks once about all the columns of a type, and blames the right ones", function*(db) {
  const names = range(200).map((i) => `c${i}`)
  yield* db.run(`CREATE TABLE t (${names.map((name) => `${name} smallint`)})`)
  const proxy = yield* Effect.acquireRelease(
    Effect.promise(() => startProxy(own.server.port)),
    ({ close }) => Effect.sync(close)
  )
  const row = (...bad) => names.map((_, i) => bad.includes(i) ? 70_000 : i)
  const file = [names, row(7), row(), row(0, 199)].join("\n")
  const { problems } = JSON.parse((yield* load({ ...db, url: proxy.url }, file, "--dry-run", "--json")).stdout)
  expect(problems.map(({ line, reason }) => [line, ...reason.match(/c\d+/g)])).toEqual([[2, "c7"], [4, "c0", "c199"]])
  expect(proxy.roundTrips()).toBeLessThan(50)
})
