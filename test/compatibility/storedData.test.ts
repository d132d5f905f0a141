// The data was left by the code of each release. Never edit it: users' databases hold the same.
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import * as fs from "node:fs"
import { range } from "../support/calls.ts"
import { readNdjson, runLoad, tempFile } from "../support/cli.ts"
import { dbTest, looseTable } from "../support/database.ts"
import { statementsOf } from "../support/docs.ts"

const fileOf = (version, name) => `test/compatibility/${version}/data/${name}`
const read = (version, name) => fs.readFileSync(fileOf(version, name), "utf8")

for (const version of ["0.1.0", "0.2.0"]) {
  dbTest(`a batcher uses a ledger of ${version}, and keeps the recent rows of others`, function*(db) {
    yield* db.run(...statementsOf(read(version, "ledger.sql")), "CREATE TABLE t (n int)")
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
}

const finishLoad = Effect.fnUntraced(function*(db, version, name, ...flags) {
  yield* db.run(...statementsOf(read(version, "load.sql")))
  // Its last report is of a line past the last commit, which is read again.
  const rejects = yield* tempFile(read(version, "rejects.ndjson"), "rejects.ndjson")
  const run = runLoad(db, fileOf(version, name), ...flags, "--resume", "people", "--rejects", rejects, "--json")
  return { ...yield* run, rejects }
})

dbTest("the same command finishes a load of 0.1.0, with no row lost or doubled", function*(db) {
  const { rejects, status, stdout } = yield* finishLoad(db, "0.1.0", "people.csv")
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

dbTest("the same command finishes a load of 0.2.0, and moves the sequence past the first run's ids", function*(db) {
  const flags = ["--format", "text", "--columns", "n,name"]
  const { rejects, status, stdout } = yield* finishLoad(db, "0.2.0", "people.txt", ...flags)
  expect([status, JSON.parse(stdout)]).toMatchObject([2, { written: 5, rejected: 1, rejectedEarlier: 2 }])
  // The file's ids fall from 106 to 1, and the three rejected lines take the places of these.
  const ids = range(106).map((i) => i + 1).filter((id) => ![103, 98, 3].includes(id))
  expect(yield* db.select("SELECT n FROM t ORDER BY n")).toEqual(ids)
  expect(yield* db.select("SELECT name FROM t WHERE n <= 6 ORDER BY n"))
    .toEqual(["p1", "p2", "Zoë\non two lines", null, "p6"])
  expect(readNdjson(rejects).map(({ line }) => line)).toEqual([4, 9, 104])
  expect(yield* db.select("INSERT INTO t DEFAULT VALUES RETURNING n")).toEqual([107])
})
