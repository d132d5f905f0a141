import { expect } from "@effect/vitest"
import { Effect } from "effect"
import * as fs from "node:fs"
import { range } from "../../../support/calls.ts"
import { readNdjson, runCli, runLoad, startLoad, tempFile } from "../../../support/cli.ts"
import { dbTest, deferredTrigger, holding, trigger, until } from "../../../support/database.ts"

const total = 120_000
const isBad = (n) => n % 9000 === 8999
const content = `n\n${range(total).map((n) => !isBad(n) ? n : n % 18_000 === 8999 ? "x" : -1).join("\n")}\nx\n`
// No key, so that a doubled row would stay. The pauses leave time to be killed in.
const create = "CREATE TABLE t (n int CHECK (n >= 0 AND (n % 2000 <> 0 OR pg_sleep(0.02) IS NOT NULL)))"
const good = range(total).filter((n) => !isBad(n)).length
const census = "SELECT count(*)::int, count(DISTINCT n)::int FROM t"

dbTest("after kill -9 at any moment, the same command finishes with no row lost or doubled", function*(db) {
  yield* db.run(create)
  const [file, rejects] = [yield* tempFile(content), yield* tempFile("")]
  const flags = ["--resume", "job", "--rejects", rejects, "--json"]
  const finish = runLoad(db, file, ...flags)
  for (const round of range(5)) {
    const run = startLoad(db, file, ...flags)
    yield* until(db, `SELECT count(*) > ${round * 18_000} FROM t`)
    yield* Effect.sleep(round * 13)
    run.child.kill("SIGKILL")
    expect((yield* run.result).status).toBe(null)
  }
  const last = yield* finish
  expect([last.status, yield* db.select(census)]).toEqual([2, [[good, good]]])
  expect(readNdjson(rejects).map(({ line }) => line)).toEqual([...range(total).filter(isBad), total].map((n) => n + 2))
  expect(JSON.parse((yield* finish).stdout)).toMatchObject({ read: 0, rejectedEarlier: total - good + 1 })

  fs.writeFileSync(file, content.replace("\n1\n", "\n2\n"))
  expect(yield* finish).toMatchObject({ status: 1, stderr: expect.stringContaining("has changed") })
})

dbTest("a second run takes the load over, and the first stops", function*(db) {
  const wait = "IF NEW.n = 500 THEN PERFORM FROM gate; END IF"
  yield* db.run("CREATE TABLE t (n int)", "CREATE TABLE gate ()", ...trigger("BEFORE INSERT", "t", wait))
  const [file, gate] = [yield* tempFile(`n\n${range(1000).join("\n")}`), yield* holding(db, "LOCK gate")]
  const startAndBlock = (count) => {
    const run = startLoad(db, file, "--resume", "job")
    const blocked = `SELECT count(*) = ${count} FROM pg_locks WHERE NOT granted AND relation = 'gate'::regclass`
    return Effect.as(until(db, blocked), run)
  }
  const [first, second] = [yield* startAndBlock(1), yield* startAndBlock(2)]
  yield* gate.release
  expect((yield* second.result).status).toBe(0)
  expect(yield* first.result).toMatchObject({ status: 1, stderr: expect.stringContaining("taken this load over") })
  expect(yield* db.select(census)).toEqual([[1000, 1000]])
})

dbTest("a load is the same under any spelling of its table, and --max-rejects spans its runs", function*(db) {
  yield* db.run(create)
  const file = yield* tempFile("n\n1\nx\n3\ny\n5\n")
  const run = (table, max) =>
    runCli(["load", file, "--table", table, "--url", db.url, "--resume", "job", "--max-rejects", max], {
      PGOPTIONS: `-c search_path=public,${db.schema}`
    })
  for (const _ of range(2)) expect((yield* run("t", "1")).status).toBe(1)
  expect((yield* run(`${db.schema}.t`, "2")).status).toBe(2)
  expect(yield* db.select("SELECT n FROM t ORDER BY n")).toEqual([1, 3, 5])
})

dbTest("a pipe cannot be resumed", function*(db) {
  yield* db.run(create)
  const run = startLoad(db, "-", "--resume", "job")
  run.child.stdin.end("n\n1\n")
  expect(yield* run.result).toMatchObject({ status: 1, stderr: expect.stringContaining("Load a file") })
})

dbTest("the rejects of a batch whose commit was in doubt are kept for the next run", function*(db) {
  yield* db.run("CREATE TABLE t (n int)", "CREATE TABLE gate ()", ...deferredTrigger("t", "PERFORM FROM gate"))
  const gate = yield* holding(db, "LOCK gate")
  const [file, rejects] = [yield* tempFile("n\n1\nx\u2028y\n"), yield* tempFile("")]
  const flags = ["--resume", "job", "--rejects", rejects]
  const run = startLoad(db, file, ...flags)
  yield* until(db, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'gate'::regclass")
  run.child.kill("SIGTERM")
  expect((yield* run.result).stderr).toContain("may or may not be written")
  yield* gate.release
  expect([(yield* runLoad(db, file, ...flags)).status, yield* db.select("SELECT n FROM t")]).toEqual([2, [1]])
  expect(readNdjson(rejects)).toMatchObject([{ line: 3, text: "x\u2028y" }])
})
