import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { range } from "../support/calls.ts"
import { runCli } from "../support/cli.ts"
import { ownServer, trigger } from "../support/database.ts"

const own = ownServer()

const ddl = [
  "CREATE TABLE users (k int)",
  "CREATE TABLE events (k int) PARTITION BY LIST (k)",
  "CREATE TABLE events_rest PARTITION OF events DEFAULT",
  "CREATE TABLE jobs (k int)",
  "CREATE TABLE posts (k int)",
  ...trigger("AFTER INSERT", "jobs", "NOTIFY jobs", "wake"),
  ...trigger("AFTER INSERT", "posts", "UPDATE users SET k = 1", "tally")
]

own.test("a role with no grants, in read-only transactions, learns how each table shares", function*(db) {
  yield* db.run(...ddl, "CREATE ROLE visitor LOGIN", "ALTER ROLE visitor SET default_transaction_read_only = on")
  const explain = (...flags) => runCli(["explain", "--url", db.url.replace("postgres@", "visitor@"), ...flags])
  // Its functions find their tables on the search path.
  yield* db.run(`ALTER FUNCTION tally SET search_path = ${db.schema}`)
  const all = JSON.parse((yield* explain("--json")).stdout)
  expect(all.map(({ reasons, sharing, table }) => [table.split(".")[1], sharing, reasons.length])).toEqual([
    ["events", "statement", 0],
    ["jobs", "alone", 1],
    ["posts", "transaction", 1],
    ["users", "statement", 0]
  ])
  const { status, stdout } = yield* explain("--table", `${db.schema}.jobs`)
  expect([status, stdout.split("\n").slice(1, 3)]).toEqual([0, [`  ${db.schema}.jobs`, `    ${all[1].reasons[0]}`]])
  expect(all[1].reasons[0]).toMatch(new RegExp(`trigger wake on .* add "${db.schema}.jobs" to batchSafe`))
  expect(yield* explain("--table", "jobs")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`no table or view "jobs"`)
  })
})

own.test("many tables take no more statements than a few", function*(db) {
  const commits = Effect.gen(function*() {
    const read = Effect.map(db.select("SELECT sum(xact_commit)::int FROM pg_stat_database"), ([count]) => count)
    const before = yield* read
    const { stdout } = yield* runCli(["explain", "--url", db.url, "--json"])
    return [JSON.parse(stdout).length, (yield* read) - before]
  })
  yield* db.run(`DO $$ BEGIN ${range(300).map((i) => `CREATE TABLE t${i} (id serial PRIMARY KEY);`).join("")} END $$`)
  const [tables, statements] = yield* commits
  expect([tables, statements < 60]).toEqual([300, true])
})
