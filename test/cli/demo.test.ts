import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { startCli } from "../support/cli.ts"
import { dbTest } from "../support/database.ts"

const expectFullRun = ({ status, stdout }) => {
  expect(status).toBe(0)
  expect(stdout).toMatch(/still pending[^]*told 3, and the second 3[^]*1 transaction committed 6 rows/)
  expect(stdout).toMatch(/2,999 callers were told: 1 row written\n.*1 caller was told: SqlError: .*22001/)
  expect(stdout).toMatch(/Batched: .* ms, \d+ transactions\n.*One INSERT per row: .* ms, 2,999 transactions/)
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
