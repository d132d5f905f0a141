import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { ownServer } from "../support/database.ts"

const rows = Number(process.env.HEAP_ROWS ?? 500_000)

ownServer({ fsync: "off" }).test(`the heap after ${rows} rows is no larger than after a tenth of them`, function*(db) {
  yield* db.run("CREATE UNLOGGED TABLE items (n int)")
  const args = ["--expose-gc", "test/support/heapProcess.js", db.url, db.schema, String(rows)]
  const { stdout } = yield* Effect.promise(() => promisify(execFile)(process.execPath, args))
  const [early, late] = JSON.parse(stdout)
  console.log(`live heap: ${(early / 1e6).toFixed(1)} MB, then ${(late / 1e6).toFixed(1)} MB`)
  expect(yield* db.select("SELECT count(*)::int FROM items")).toEqual([rows])
  // Keeping even one pointer for each row would add more than this.
  expect(late - early).toBeLessThan(2e6)
})
