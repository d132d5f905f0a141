// The data was left by the code of release 0.1.0. Never edit it: users' databases hold the same.
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import * as fs from "node:fs"
import { readNdjson, startLoad, tempFile } from "../support/cli.ts"
import { dbTest, looseTable } from "../support/database.ts"
import { statementsOf } from "../support/docs.ts"

const data = "test/compatibility/0.1.0/data"
const read = (name) => fs.readFileSync(`${data}/${name}`, "utf8")

dbTest("a batcher uses a ledger in format 1, and keeps the recent rows of others", function*(db) {
  yield* db.run(...statementsOf(read("ledger.sql")), "CREATE TABLE t (n int)")
  const ledger = db.select("SELECT writer::text, committed::int, fenced::int FROM batcher_ledger ORDER BY writer")
  const [[abandoned], ...recent] = yield* ledger
  // Rows expire after seven days, so their ages must not depend on today's date.
  yield* db.run(`UPDATE batcher_ledger
    SET updated_at = now() - CASE writer WHEN '${abandoned}' THEN interval '8 days' ELSE interval '6 days' END`)

  yield* Effect.scoped(Effect.gen(function*() {
    const batcher = yield* Batcher.make({ exactlyOnce: { create: false } })
    expect(yield* batcher.insert(looseTable("t", ["n"]), { n: 1 })).toBe(1)
    expect(yield* db.select("SELECT committed::int FROM batcher_ledger WHERE updated_at > now() - interval '1 day'"))
      .toEqual([1])
  }))
  expect([recent.length, yield* ledger, yield* db.select("SELECT n FROM t")]).toEqual([2, recent, [1]])
})

dbTest("the same command finishes a load in format 1, with no row lost or doubled", function*(db) {
  yield* db.run(...statementsOf(read("load.sql")))
  // Its last report is of a line past the last commit, which is read again.
  const rejects = yield* tempFile(read("rejects.ndjson"), "rejects.ndjson")
  const { status, stdout } = yield* startLoad(
    db,
    `${data}/people.csv`,
    "--resume",
    "people",
    "--rejects",
    rejects,
    "--json"
  )
    .result

  expect([status, JSON.parse(stdout)]).toMatchObject([2, { written: 3, rejected: 2, rejectedEarlier: 2 }])
  expect(yield* db.select("SELECT n, name, joined::text FROM t ORDER BY n")).toEqual([
    [1, "Ann", "2025-01-13"],
    [2, "Bo", "2025-03-02"],
    [3, "Cy\non two lines", "2025-03-04"],
    [4, "Zoë", "2025-03-05"],
    [5, "Di, quoted", "2025-03-07"],
    // Only the first row shows that the day comes first.
    [6, "Ed", "2025-03-09"],
    [7, "Flo", "2025-03-10"],
    [8, "Gus", "2025-03-12"]
  ])
  expect(readNdjson(rejects).map(({ line }) => line)).toEqual([4, 9, 11, 14])
})
