import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { startCli } from "../support/cli.ts"
import { dbTest } from "../support/database.ts"

const expectFullRun = ({ status, stdout }) => {
  expect(status).toBe(0)
  const [ids, duplicate, orders, twoCalls, crowd] = stdout.split(/^\d\. .*\n/m).slice(1)
  expect(ids).toMatch(/Ann +-> id 1\n.*Bo +-> id 2\n.*Cy +-> id 3\n.*Stored: 3 rows in 1 commit\./)
  expect(duplicate).toMatch(
    /Di +-> id \d+\n.*Ed +-> id \d+\n.*Di +-> refused: .*23505.*\n.*Flo +-> id \d+\n.*Stored: 3 rows/
  )
  expect(orders).toMatch(/Ann .* id \d+\n.*1 order and 2 lines.\n.*Bo .* refused: .*23514.*\n.*0 orders and 0 lines/)
  expect(orders).toMatch(/Cy .* id \d+\n.*1 order and 2 lines/)
  expect(twoCalls).toMatch(/still waiting.\n.*ids 1, 2, 3, and the second ids 4, 5, 6.\n.*Stored: 6 rows in 1 commit\./)
  expect(crowd).toMatch(/Batched: .* ms, 2,999 rows in \d\d? commits?\n.*2,999 callers got an id, and 1 got an error/)
  expect(crowd).toMatch(/each: .* ms, 2,999 rows in 2,999 commits\n.*2,999 callers got an id, and 1 got an error/)
}

const isLeft = (db, stdout) => db.select(`SELECT to_regnamespace('${/batcher_demo_\w+/.exec(stdout)[0]}') IS NOT NULL`)

it.live("the demo runs on PGlite when there is no URL", () => Effect.map(startCli(["demo"]).result, expectFullRun))

dbTest("on a server, the demo removes its scratch schema", function*(db) {
  const result = yield* startCli(["demo"], { DATABASE_URL: db.url }).result
  expectFullRun(result)
  expect(yield* isLeft(db, result.stdout)).toEqual([false])
})

dbTest("Ctrl-C ends the demo, and its schema goes too", function*(db) {
  const demo = startCli(["demo", "--url", db.url])
  yield* demo.printed(/concurrent callers/)
  demo.child.kill("SIGINT")
  const { status, stdout } = yield* demo.result
  expect([status, yield* isLeft(db, stdout)]).toEqual([130, [false]])
})
