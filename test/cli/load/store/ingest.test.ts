/** Whatever refuses a row, and whatever the table, each row ends as its own INSERT would have. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { range } from "../../../support/calls.ts"
import { load, readNdjson, runCli, startLoad, tempFile } from "../../../support/cli.ts"
import { dbTest, deferredTrigger, holding, trigger, until } from "../../../support/database.ts"
import { loadAs } from "../roles.ts"

const isBad = (n) => n % 10 === 3 || n === 2000
const numbers = range(2500)
const file = `n,v\n${numbers.map((n) => `${n},${isBad(n) ? 70_000 : n}`).join("\n")}`
const create = (v, rest = "") => `CREATE TABLE t (seq serial, at timestamptz DEFAULT now(), n int, v ${v}) ${rest}`
const parents = ["CREATE TABLE p (id int PRIMARY KEY)", "INSERT INTO p SELECT generate_series(0, 2500)"]
const raise = (code) => `IF NEW.v = 70000 THEN RAISE 'no %', NEW.n USING ERRCODE = '${code}'; END IF`

const summaryAs = (db, grants) => Effect.map(loadAs(db, grants, file, "--json"), ({ stdout }) => JSON.parse(stdout))

for (const [name, code, ...ddl] of [
  ["its type", "22003", create("smallint")],
  ["a check", "23514", create("int CHECK (v < 70000)")],
  ["a unique key", "23505", create("int UNIQUE"), "INSERT INTO t (v) VALUES (70000)"],
  ["a deferred foreign key", "23503", ...parents, create("int REFERENCES p INITIALLY DEFERRED")],
  ["a trigger, with a code of its own", "ZZ123", create("int"), ...trigger("AFTER INSERT", "t", raise("ZZ123"))],
  ["a deferred trigger", "P0001", create("int"), ...deferredTrigger("t", raise("P0001"))],
  [
    "the lack of a partition",
    "23514",
    create("int", "PARTITION BY RANGE (v)"),
    "CREATE TABLE part PARTITION OF t FOR VALUES FROM (0) TO (5000)"
  ]
]) {
  dbTest(`a tenth of the rows are refused by ${name}, and the rest load in order`, function*(db) {
    yield* db.run(...ddl)
    const rejects = yield* tempFile("")
    expect((yield* load(db, file, "--rejects", rejects)).status).toBe(2)
    expect(readNdjson(rejects).map(({ line, reason }) => [line - 2, reason.includes(code)]))
      .toEqual(numbers.filter(isBad).map((n) => [n, true]))
    expect(yield* db.select("SELECT n FROM t WHERE n >= 0 ORDER BY seq")).toEqual(numbers.filter((n) => !isBad(n)))
    // Not a transaction for each refusal, which is what would make it slow.
    expect(yield* db.select("SELECT count(DISTINCT at) < 200 FROM t")).toEqual([true])
  })
}

for (const [name, flags] of [["each transaction has", []], ["the one transaction keeps", ["--single-transaction"]]]) {
  dbTest(`with many duplicates, ${name} at most 64 subtransactions`, function*(db) {
    yield* db.run(
      "CREATE TABLE t (n int PRIMARY KEY, top xid8 DEFAULT pg_current_xact_id())",
      "INSERT INTO t SELECT generate_series(0, 9999, 50), NULL"
    )
    const { stdout } = yield* load(db, `n\n${range(10_000).join("\n")}`, "--max-rejects", "200", ...flags)
    expect(stdout).toContain("9,800 written, 0 skipped, 200 rejected")
    // Each duplicate between a transaction's rows took one that was undone.
    const counts = yield* db.select(`SELECT count(DISTINCT xmin::text)::int, (max(n) - min(n)) / 50
      FROM t WHERE top IS NOT NULL GROUP BY top`)
    for (const [kept, undone] of counts) expect(kept + (flags.length === 0 ? undone : 0)).toBeLessThanOrEqual(64)
  })
}

dbTest("a load that stops among many rejections is resumed with no row lost or doubled", function*(db) {
  yield* db.run(create("smallint"))
  const mixed = `n,v\n${numbers.map((n) => `${n},${isBad(n) ? 70_000 : n % 10 === 4 ? "x" : n}\n`).join("\n")}`
  const flags = ["--resume", "job", "--rejects", yield* tempFile("")]
  expect((yield* load(db, mixed, ...flags, "--max-rejects", "400")).status).toBe(1)
  expect((yield* load(db, mixed, ...flags)).status).toBe(2)
  const isRejected = (n) => isBad(n) || n % 10 === 4
  expect(readNdjson(flags[3]).map(({ line }) => line / 2 - 1)).toEqual(numbers.filter(isRejected))
  expect(yield* db.select("SELECT n FROM t ORDER BY seq")).toEqual(numbers.filter((n) => !isRejected(n)))
})

dbTest("a policy rejects rows", function*(db) {
  yield* db.run(create("int"), "ALTER TABLE t ENABLE ROW LEVEL SECURITY", "CREATE POLICY p ON t WITH CHECK (v < 70000)")
  expect(yield* summaryAs(db, ["INSERT ON t", "USAGE ON t_seq_seq"])).toMatchObject({ written: 2249, rejected: 251 })
})

for (const [name, code, grants, ...ddl] of [
  ["a missing right", "42501", ["INSERT ON t"]],
  ["a sequence that runs out", "2200H", ["INSERT ON t", "USAGE ON t_seq_seq"], "ALTER SEQUENCE t_seq_seq MAXVALUE 150"]
]) {
  dbTest(`${name} stops the load, and rejects no row`, function*(db) {
    yield* db.run(create("int"), ...ddl)
    expect(yield* summaryAs(db, grants)).toMatchObject({
      status: "stopped",
      rejected: 0,
      error: expect.stringContaining(code)
    })
  })
}

dbTest("a missing right stops the load even after a policy has rejected a row", function*(db) {
  yield* db.run(
    "CREATE TABLE t (n int, v int)",
    "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    "CREATE POLICY p ON t WITH CHECK (v < 70000)",
    ...trigger("BEFORE INSERT", "t", `IF NEW.n >= 30 THEN PERFORM FROM ${db.schema}.t; END IF`)
  )
  expect(yield* summaryAs(db, ["INSERT ON t"])).toMatchObject({ status: "stopped", written: 27, rejected: 3 })
})

dbTest("views and rules take rows too", function*(db) {
  yield* db.run(
    "CREATE TABLE base (id serial, n int CHECK (n > 0), s text DEFAULT 'default')",
    "CREATE VIEW t AS SELECT n, s FROM base"
  )
  const rows = `{"n":1,"s":"a"}\n{"n":0}\n{"n":2}\n`
  expect((yield* load(db, rows)).status).toBe(2)
  yield* db.run(
    "DROP VIEW t",
    "CREATE TABLE t (n int, s text)",
    "CREATE RULE r AS ON INSERT TO t DO INSTEAD INSERT INTO base (n) VALUES (NEW.n * 10)"
  )
  expect((yield* load(db, rows)).status).toBe(2)
  expect(yield* db.select("SELECT n, s FROM base ORDER BY id"))
    .toEqual([[1, "a"], [2, "default"], [10, "default"], [20, "default"]])
})

dbTest("NDJSON with any mix of keys takes defaults, and an update keeps what a row leaves out", function*(db) {
  const names = ["at", "last", "low", "high", "i", "run", "v0", "errors", "found"]
  yield* db.run(`CREATE TABLE t (written int PRIMARY KEY, ${names.map((name) => `${name} int DEFAULT 0`)})`)
  const rows = (value, has) =>
    range(600).map((n) =>
      JSON.stringify({
        written: n,
        ...Object.fromEntries(names.filter((_, i) => has(n >> i & 1)).map((k) => [k, value]))
      })
    ).join("\n")
  const isRight = (set, unset) =>
    `SELECT DISTINCT ${
      names.map((name, i) => `${name} = (ARRAY[${unset}, ${set}])[1 + (written >> ${i} & 1)]`).join(" AND ")
    } FROM t`
  expect((yield* load(db, rows(1, Boolean))).status).toBe(0)
  expect(yield* db.select(isRight(1, 0))).toEqual([true])
  expect((yield* load(db, rows(5, (bit) => !bit), "--on-conflict", "update")).status).toBe(0)
  expect(yield* db.select(isRight(1, 5))).toEqual([true])
})

dbTest("batches shrink to fit a statement_timeout", function*(db) {
  yield* db.run("CREATE TABLE t (n int CHECK (pg_sleep(0.02) IS NOT NULL))")
  const args = ["load", yield* tempFile(`n\n${range(60).join("\n")}`), "--table", `${db.schema}.t`, "--url", db.url]
  expect((yield* runCli(args, { PGOPTIONS: "-c statement_timeout=1000" })).status).toBe(0)
  expect(yield* db.select("SELECT count(DISTINCT n)::int, count(*)::int FROM t")).toEqual([[60, 60]])
})

const killWaiter = (db) =>
  until(db, "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE NOT granted AND relation = 'gate'::regclass")

dbTest("a batch whose connection is lost before its commit is written again", function*(db) {
  yield* db.run("CREATE TABLE gate ()", create("smallint"), ...trigger("AFTER INSERT", "t", "PERFORM FROM gate"))
  const [gate, rejects] = [yield* holding(db, "LOCK gate"), yield* tempFile("")]
  const run = startLoad(db, yield* tempFile("n,v\n1,1\n2,70000\n3,3\n"), "--rejects", rejects)
  yield* killWaiter(db)
  yield* gate.release
  expect([(yield* run.result).status, yield* db.select("SELECT n FROM t"), readNdjson(rejects).length])
    .toEqual([2, [1, 3], 1])
})

dbTest("--single-transaction loads everything or nothing", function*(db) {
  yield* db.run("CREATE TABLE t (n serial PRIMARY KEY, v smallint REFERENCES t INITIALLY DEFERRED)")
  const rows = `n,v\n${range(12_000).map((n) => `${n + 1},12000\n`).join("")}`
  const state = db.select("SELECT (SELECT count(*)::int FROM t), last_value::int FROM t_n_seq")
  for (const [last, cause] of [
    ["0,x", "line 12002"],
    ["5,", "23505"],
    ["0,20000", "23503"],
    [`${"\n".repeat(300_000)}0,"`, "never closes"]
  ]) {
    const { status, stderr, stdout } = yield* load(db, rows + last, "--single-transaction")
    expect([status, stderr, stdout, yield* state])
      .toEqual([1, expect.stringContaining(cause), expect.stringMatching(/ 0 written[^]*rolled back/), [[0, 1]]])
  }
  expect((yield* load(db, `${rows}5,`, "--single-transaction", "--max-rejects", "1")).status).toBe(2)
  expect(yield* state).toEqual([[12_000, 12_000]])
})

dbTest("a row that a rule multiplies counts once", function*(db) {
  yield* db.run(
    "CREATE TABLE base (n int)",
    "CREATE TABLE t (n int)",
    "CREATE RULE r AS ON INSERT TO t DO INSTEAD INSERT INTO base SELECT generate_series(1, NEW.n)"
  )
  expect((yield* load(db, "n\n3\n0\n2\n")).stdout).toContain("3 read: 2 written, 1 skipped")
})

dbTest("a row is not rejected for sharing its transaction", function*(db) {
  yield* db.run(
    "CREATE TABLE t (id int PRIMARY KEY, v int UNIQUE)",
    "CREATE TABLE history (id int, v int, at timestamptz DEFAULT now(), PRIMARY KEY (id, at))",
    ...trigger("BEFORE UPDATE", "t", "INSERT INTO history VALUES (OLD.id, OLD.v)")
  )
  const { stdout } = yield* load(db, "id,v\n8,0\n9,0\n1,1\n1,2\n1,3\n1,4\n", "--on-conflict", "update")
  expect([stdout, yield* db.select("SELECT v FROM history ORDER BY at")])
    .toEqual([expect.stringContaining("5 written, 0 skipped, 1 rejected"), [1, 2, 3]])
})

dbTest("a deferred key may refer to a later row, whatever keys the rows have and though one is bad", function*(db) {
  yield* db.run("CREATE TABLE t (id smallint PRIMARY KEY, up int REFERENCES t INITIALLY DEFERRED, v int DEFAULT 0)")
  const rows = [70_000, ...range(30)].map((id) => JSON.stringify({ id, up: 29, ...id % 2 && { v: 1 } }))
  expect((yield* load(db, rows.join("\n"))).stdout).toContain("30 written, 0 skipped, 1 rejected")
})

dbTest("a key that is only deferrable is not deferred", function*(db) {
  const tolerant = "BEGIN INSERT INTO child VALUES (NEW.n); EXCEPTION WHEN foreign_key_violation THEN END"
  yield* db.run(
    "CREATE TABLE p (id int PRIMARY KEY)",
    "CREATE TABLE child (id int REFERENCES p DEFERRABLE)",
    "CREATE TABLE t (n smallint, p int REFERENCES p INITIALLY DEFERRED)",
    ...trigger("BEFORE INSERT", "t", tolerant)
  )
  yield* load(db, "n,p\n1,\n70000,\n2,5\n3,\n4,\n")
  expect(yield* db.select("SELECT n FROM t ORDER BY n")).toEqual([1, 3, 4])
})

dbTest("a cell is read by its type, and not by a cast from text", function*(db) {
  yield* db.run(
    "CREATE TYPE mood AS ENUM ('other', 'glad ')",
    "CREATE FUNCTION guess(text) RETURNS mood RETURN 'other'::mood",
    "CREATE CAST (text AS mood) WITH FUNCTION guess",
    "CREATE TABLE t (m mood)"
  )
  expect((yield* load(db, "m\nglad \nsad\n", "--dry-run")).stdout).toContain("1 would be rejected")
  yield* load(db, "m\nglad \nsad\n")
  expect(yield* db.select("SELECT m::text FROM t")).toEqual(["glad "])
})

dbTest("an interval is read by its column's fields, alone, in a batch and beside a bad row", function*(db) {
  yield* db.run(
    "CREATE DOMAIN hours AS interval day to hour",
    "CREATE TABLE t (a interval day, b interval minute to second, c hours)"
  )
  const row = "5,1:30,1 2\n"
  for (const rows of [row, row + row, `${row}x,,\n`]) yield* load(db, `a,b,c\n${rows}`)
  expect(yield* db.select("SELECT concat_ws(', ', a, b, c) FROM t"))
    .toEqual(range(4).map(() => "5 days, 00:01:30, 1 day 02:00:00"))
  expect((yield* load(db, `a,b,c\n${row}`, "--dry-run")).stdout).toContain("0 would be rejected")
})

dbTest("--single-transaction names the cause when its session ends", function*(db) {
  // Before PostgreSQL 17 there is no such timeout.
  const [hasTimeout] = yield* db.select("SELECT current_setting('transaction_timeout', true) IS NOT NULL")
  const end = hasTimeout ? "set_config('transaction_timeout', '1', true)" : "pg_terminate_backend(pg_backend_pid())"
  yield* db.run("CREATE TABLE t (n int)", ...trigger("BEFORE INSERT", "t", `PERFORM ${end}; PERFORM pg_sleep(30)`))
  expect(yield* load(db, "n\n1\n2\n", "--single-transaction")).toMatchObject({
    stderr: expect.stringContaining(hasTimeout ? "25P04" : "57P01"),
    stdout: expect.stringContaining("rolled back")
  })
})
