/** In each, the load would wait for ever if the signal did not end it. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import * as fs from "node:fs"
import { gzipSync } from "node:zlib"
import { range } from "../../../support/calls.ts"
import { startLoad, tempFile } from "../../../support/cli.ts"
import { dbTest, deferredTrigger, holding, trigger, until } from "../../../support/database.ts"

const untilBlocked = (db) =>
  until(db, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'gate'::regclass")

dbTest("Ctrl-C drains, and says how far the load got", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const run = startLoad(db, "-")
  run.child.stdin.write("n\n1\n2\n3\n")
  yield* until(db, "SELECT count(*) = 3 FROM t")
  run.child.kill("SIGINT")
  expect(yield* run.result).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/pg-batcher: Interrupted.\n$/),
    stdout: expect.stringMatching(/3 read: 3 written.*\nStopped after line 4\./)
  })
})

dbTest("a signal ends the wait for a named pipe", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const pipe = `${yield* tempFile("")}.pipe`
  execFileSync("mkfifo", [pipe])
  const run = startLoad(db, pipe)
  const writer = yield* Effect.promise(() => fs.promises.open(pipe, "w"))
  yield* Effect.promise(() => writer.write("n\n1\n"))
  yield* until(db, "SELECT count(*) = 1 FROM t")
  run.child.kill("SIGTERM")
  expect((yield* run.result).status).toBe(1)
  yield* Effect.promise(() => writer.close())
})

for (const [signal, flags, outcome] of [
  ["SIGINT", [], "Stopped after"],
  ["SIGTERM", ["--single-transaction"], "rolled back"]
]) {
  dbTest(`one ${signal} rolls back a batch that waits for a lock, and the count is exact`, function*(db) {
    const wait = "IF NEW.n = 500 THEN PERFORM FROM gate; END IF"
    yield* db.run("CREATE TABLE t (n int)", "CREATE TABLE gate ()", ...trigger("BEFORE INSERT", "t", wait))
    const gate = yield* holding(db, "LOCK gate")
    const run = startLoad(db, yield* tempFile(`n\n${range(1000).join("\n")}`), ...flags)
    yield* untilBlocked(db)
    run.child.kill(signal)
    const { status, stdout } = yield* run.result
    yield* Effect.andThen(gate.release, db.sql.withTransaction(db.run("LOCK t")))
    const [count] = yield* db.select("SELECT count(*)::int FROM t")
    expect([status, stdout]).toEqual([1, expect.stringMatching(`: ${count} written[^]*${outcome}`)])
  })
}

dbTest("a commit that does not answer is reported as in doubt", function*(db) {
  yield* db.run("CREATE TABLE t (n int)", "CREATE TABLE gate ()", ...deferredTrigger("t", "PERFORM FROM gate"))
  const gate = yield* holding(db, "LOCK gate")
  const run = startLoad(db, yield* tempFile("n\n1\n"))
  yield* untilBlocked(db)
  run.child.kill("SIGTERM")
  expect(yield* run.result).toMatchObject({ status: 1, stderr: expect.stringContaining("may or may not be written") })
  yield* gate.release
})

for (const [name, pack] of [["a file", String], ["a gzipped file", gzipSync]]) {
  dbTest(`progress in ${name} follows the rows dealt with, though all of it has been read`, function*(db) {
    const wait = "IF NEW.n = 2500 THEN PERFORM FROM gate; END IF"
    yield* db.run("CREATE TABLE t (n int)", "CREATE TABLE gate ()", ...trigger("BEFORE INSERT", "t", wait))
    const gate = yield* holding(db, "LOCK gate")
    const run = startLoad(db, yield* tempFile(pack(`n\n${range(4000).map((n) => 1000 + n).join("\n")}\n`)))
    const [, percent, rows] = yield* run.printed(/(\d+)%, ([1-9][\d,]*) rows/)
    yield* Effect.andThen(gate.release, run.result)
    expect(Math.abs(Number(percent) - Number(rows.replace(",", "")) / 40)).toBeLessThan(2)
  })
}

dbTest("a signal ends a dry run, and --json still prints its summary", function*(db) {
  yield* db.run(
    "CREATE TABLE gate ()",
    "CREATE FUNCTION waits(n int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN PERFORM FROM gate; RETURN true; END'",
    "CREATE DOMAIN slow AS int CHECK (waits(VALUE))",
    "CREATE TABLE t (n slow)"
  )
  const [file, gate] = [yield* tempFile("n\n1\n"), yield* holding(db, "LOCK gate")]
  const run = startLoad(db, file, "--dry-run", "--json")
  yield* untilBlocked(db)
  run.child.kill("SIGINT")
  const { status, stdout } = yield* run.result
  yield* gate.release
  expect([status, JSON.parse(stdout)]).toMatchObject([1, { written: 0, error: expect.stringContaining("Interrupted") }])
})
