import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import * as fs from "node:fs"
import { describeProgress } from "../../../src/cli/load/run/progress.ts"
import { range } from "../../support/calls.ts"
import { load, readNdjson, runLoad, startCli, startLoad, tempFile } from "../../support/cli.ts"
import { dbTest, usersSql } from "../../support/database.ts"
import { freePort } from "../../support/server.ts"

const count = "SELECT count(*)::int FROM t"

dbTest("five rows, two bad: three stored, two reported with their lines, status 2", function*(db) {
  yield* db.run("CREATE TABLE t (id int PRIMARY KEY, up int REFERENCES t, s text)")
  const rejects = yield* tempFile("stale", "rejects.ndjson")
  const { status, stderr, stdout } = yield* load(
    db,
    `id,up,s\n1,,"two\nlines"\nx,1,\n3,1,\n4,99,"q"\n5,3,\n`,
    "--rejects",
    rejects,
    "--json"
  )
  expect([status, JSON.parse(stdout)]).toMatchObject([2, {
    status: "finished",
    read: 5,
    written: 3,
    skipped: 0,
    rejected: 2
  }])
  expect(readNdjson(rejects)).toEqual([
    { line: 4, reason: `id: "x" is not a number`, text: "x,1," },
    { line: 6, reason: expect.stringMatching(/foreign key.*23503.*\(up\)=\(99\)/), text: `4,99,"q"` }
  ])
  expect(stderr).toMatch(/line 4: .*x,1,\n.*line 6: /)
  expect(yield* db.select("SELECT id FROM t ORDER BY id")).toEqual([1, 3, 5])
})

dbTest("parents before children all load, in the file's order", function*(db) {
  yield* db.run("CREATE TABLE t (seq serial, id int PRIMARY KEY, up int REFERENCES t)")
  const { status } = yield* load(
    db,
    `id,up\n${range(30_000).map((i) => `${-i},${i === 0 ? "" : 1 - i}`).join("\n")}`,
    "--on-conflict",
    "ignore"
  )
  expect([status, yield* db.select(`${count} WHERE seq = 1 - id`)]).toEqual([0, [30_000]])
})

dbTest("the README's sample loads, with the connection from the PG variables", function*(db) {
  yield* db.run(usersSql)
  const { hostname, password, pathname, port, username } = new URL(db.url)
  const env = { PGHOST: hostname, PGPORT: port, PGUSER: username, PGPASSWORD: password, PGDATABASE: pathname.slice(1) }
  const { status, stdout } = yield* startCli(["load", "examples/users.csv", "--table", `${db.schema}.users`], env)
    .result
  expect([status, stdout]).toEqual([2, expect.stringContaining("5 read: 4 written, 0 skipped, 1 rejected")])
  expect(yield* db.select("SELECT name, balance, created_date FROM users ORDER BY id LIMIT 2"))
    .toEqual([["Jai", "4000.00", "2025-03-09"], ["Zoë", "12.50", "2024-12-25"]])
})

dbTest("flags map and skip headers, and absent columns take their defaults", function*(db) {
  yield* db.run(`CREATE TABLE t (name text, "Name" text, total int, kind text DEFAULT 'plain')`)
  const file = "Name,name,Sum (€),Notes\nupper,lower,3,x\n"
  const flags = ["--map", "Sum (€)=total", "--skip", "notes"]
  const plan = yield* load(db, file, ...flags, "--dry-run")
  expect(plan.stdout).toMatch(
    /format: +csv[^]*Sum \(€\) -> total integer\n.*Notes -> \(skipped\)\n.*\(default\) -> kind/
  )
  expect([plan.status, yield* db.select(count)]).toEqual([0, [0]])
  expect((yield* load(db, file, ...flags)).status).toBe(0)
  expect((yield* load(db, "a,1\n", "--columns", "name,total")).status).toBe(0)
  expect(yield* db.select("SELECT * FROM t ORDER BY total")).toEqual([
    ["a", null, 1, "plain"],
    ["lower", "upper", 3, "plain"]
  ])
})

dbTest("--on-conflict skips or updates", function*(db) {
  yield* db.run("CREATE TABLE t (id serial PRIMARY KEY, k text UNIQUE, v int)", "INSERT INTO t (k, v) VALUES ('a', 0)")
  const file = "k,v\na,1\nb,2\nb,3\n"
  const summary = (...flags) => Effect.map(load(db, file, "--json", ...flags), ({ stdout }) => JSON.parse(stdout))
  expect(yield* summary("--on-conflict", "ignore")).toMatchObject({ read: 3, written: 1, skipped: 2 })
  expect(yield* db.select("SELECT v FROM t ORDER BY k")).toEqual([0, 2])
  expect(yield* summary("--on-conflict", "update")).toMatchObject({ read: 3, written: 3 })
  expect(yield* db.select("SELECT v FROM t ORDER BY k")).toEqual([1, 3])
  expect(yield* summary("--on-conflict", "update", "--key", "v")).toMatchObject({
    status: "refused",
    error: expect.stringContaining("no unique index")
  })
})

dbTest("--max-rejects stops early, and the counts still add up", function*(db) {
  yield* db.run("CREATE TABLE t (n int CHECK (n % 2 = 0))")
  const { status, stderr, stdout } = yield* load(db, `n\n${range(100).join("\n")}`, "--max-rejects", "12", "--json")
  expect([status, JSON.parse(stdout)]).toMatchObject([1, {
    status: "stopped",
    read: 26,
    written: 13,
    rejected: 13,
    line: 27
  }])
  expect([stderr.match(/Rejected line/g).length, yield* db.select(count)]).toEqual([10, [13]])
})

for (const [content, flags, message] of [
  ["n,nmae\n1,a\n", [], `no column for "nmae". Did you mean "name"? Use --map`],
  ["n,n\n1,2\n", [], `"n" is repeated`],
  ["n,\n1,2\n", [], `--skip "#2"`],
  ["name\na\n", [], `lacks the column "n"`],
  ["n,twice\n1,2\n", [], `generates "twice" itself`],
  ["n,nmae,colour\n1,a,b\n", [], `no column for "nmae" (did you mean "name"?), "colour". Use --map`],
  ["n,zip\n1,a\n", [], `no column for "zip". Use --map "zip=COLUMN", --skip "zip" or --skip-unknown`],
  ["a,b\n1,2\n", ["--skip-unknown"], "None of the headers"],
  ["n\n1\n", ["--quote", "''"], "--quote must be one character"],
  ["n\n1\n", ["--format", "text", "--escape", "x"], "are for CSV"],
  ["n\n1\n", ["--skip", "m"], `the header "m", which the file does not have`],
  ["n\n1\n", ["--map", "n=z"], `--map names "z"`],
  ["n\n1\n", ["--encoding", "klingon"], `no encoding "klingon"`],
  [`{"n":1}\n{"n":2,"nmae":"a"}\n`, [], `Did you mean "name"?`],
  [`[{"n":1}]`, [], "one JSON document"],
  ["n,nmae\n1,a\nn,name\n2,b\n", [], `no column for "nmae"`],
  ["1,a\n2,b\nn,name\n3,c\n", [], "--header-line or --columns"],
  ["n~name\n1~a\n", [], "give --delimiter '~'"],
  ["1|name|a\n", [], "give --format text --delimiter '|'"],
  ["1;2,50\n2;3,99\n", ["--columns", "n,name"], "Give --delimiter"],
  [`n\tname\n1\t"Al\n2\tb\n3\t12"\n`, [], "--literal-quotes"],
  [Buffer.from("n,name\n1,Zo\xc3\xab\n2,ab\xe9\n", "latin1"), [], "Line 3: the text is not UTF-8"],
  [Buffer.from("n,name\n1,Zo\xc3\xab\n2,ab\xff\n", "latin1"), [], "--encoding utf-8 rejects just those rows"],
  [Buffer.from("PAR1\x15\x04\x15\xf0\x01", "latin1"), [], "is in the Parquet format"],
  [Buffer.from("ARROW1\0\0\xff\xff\xff\xff", "latin1"), [], "is in the Arrow format"],
  [Buffer.from("PGCOPY\n\xff\r\n\0\0\0\0\0", "latin1"), ["--format", "text"], "is in COPY's binary format"],
  ["--\n-- PostgreSQL database dump\n--\n", [], "is an SQL dump"],
  ["n\n1\n", ["--on-conflict", "update", "--key", "name"], "which the file does not have"],
  ["n\n1\n", ["--rejects", "package.json/x"], "Cannot write to the --rejects file"],
  [Buffer.from("fd377a585a00", "hex"), [], "not with gzip"],
  ["", [], "empty"],
  ["PK\x03\x04", [], "spreadsheet"],
  [Buffer.from("1f8b0800000000000003ff", "hex"), [], "gzip data is damaged"]
]) {
  dbTest(`refused in a sentence, before anything is written: ${message}`, function*(db) {
    yield* db.run(`CREATE TABLE t (
      id int GENERATED ALWAYS AS IDENTITY, n int NOT NULL, name text, twice int GENERATED ALWAYS AS (n * 2) STORED)`)
    const { status, stderr } = yield* load(db, content, ...flags)
    expect([status, stderr.split("\n").length, yield* db.select(count)]).toEqual([1, 2, [0]])
    expect(stderr).toContain(message)
  })
}

dbTest("a missing table is refused with what to do", function*(db) {
  expect(yield* load(db, "n\n1\n"))
    .toMatchObject({ status: 1, stderr: expect.stringMatching(/no table or view "t".*create the table first/) })
})

dbTest("--rejects never overwrites the input", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const file = yield* tempFile("n\n1\n")
  expect((yield* runLoad(db, file, "--rejects", file)).status).toBe(1)
  expect(fs.readFileSync(file, "utf8")).toBe("n\n1\n")
})

dbTest("a rejected row is counted and shown even if its --rejects pipe has closed", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const pipe = `${yield* tempFile("")}.pipe`
  execFileSync("mkfifo", [pipe])
  const run = startLoad(db, "-", "--rejects", pipe)
  run.child.stdin.write("n\n1\n")
  yield* Effect.promise(async () => (await fs.promises.open(pipe, "r")).close())
  run.child.stdin.end("x\n")
  expect(yield* run.result).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/Rejected line 3[^]*Cannot write to the --rejects file/),
    stdout: expect.stringContaining("2 read: 1 written, 0 skipped, 1 rejected")
  })
})

dbTest("control characters from a file never reach the terminal raw", function*(db) {
  yield* db.run("CREATE TABLE t (n int, u uuid)")
  const nasty = "\x1b[2J\x9b\x07\u202e"
  const runs = [yield* load(db, `n,u\n${nasty},\n1,${nasty}\n`), yield* load(db, `n,x${nasty}\n`, "--json")]
  for (const { stderr, stdout } of runs) {
    expect(stderr).toContain("\\u001b")
    expect([...stdout + stderr].filter((char) => nasty.replace("[2J", "").includes(char))).toEqual([])
  }
})

dbTest("a suggested flag can be pasted into a shell, whatever the header", function*(db) {
  yield* db.run("CREATE TABLE t (n int, s text)")
  for (
    const header of ["Cost ($USD)", "$(echo X)", "`id`!", `it's "x" \\`, "-x", "password", "password='$x", "a\n\x1b'b"]
  ) {
    const file = `n,"${header.replaceAll(`"`, `""`)}"\n1,a\n`
    const [, map, skip] = /Use (--map.*), (--skip.*) or --skip-unknown/.exec((yield* load(db, file)).stderr)
    for (const [flag, value] of [[map.replace("COLUMN", "s"), `${header}=s`], [skip, header]]) {
      const words = execFileSync("bash", ["-c", `printf '%s\\0' ${flag}`], { encoding: "utf8" }).split("\0").slice(
        0,
        -1
      )
      expect(words.join("=").replace(/^--\w+=/, "")).toBe(value)
      expect((yield* load(db, file, ...words)).status, flag).toBe(0)
    }
  }
})

dbTest("the JSON stays valid whatever is masked in it", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const { stdout } = yield* load(db, "n\n?password=abc\npostgres://me:\nx@y\n", "--dry-run", "--json")
  expect(JSON.parse(stdout).problems.map(({ reason }) => reason))
    .toEqual(["?password=***", "postgres://me:", "x@y"].map((cell) => `n: "${cell}" is not a number`))
  expect(JSON.parse((yield* load(db, "password=abc\n1\n", "--json")).stdout).status).toBe("refused")
})

it.live("passwords are never printed", () =>
  Effect.gen(function*() {
    const url = `postgres://me:hunter2@127.0.0.1:${yield* Effect.promise(freePort)}/db`
    for (const args of [["--url", url], ["--url", url.replace("127.0.0.1", "[")], [url], ["--max-rejects", url]]) {
      const { status, stderr, stdout } = yield* startCli(["load", "examples/users.csv", "--table", "t", ...args]).result
      expect([status, stderr === ""]).toEqual([1, false])
      expect(stdout + stderr).not.toMatch(/hunter2|\n +at /)
    }
  }))

dbTest("--header-line passes over anything above it", function*(db) {
  yield* db.run("CREATE TABLE t (n int, s text)")
  expect((yield* load(db, "a,b\nc,d\nn,s\n1,x\n", "--header-line", "3")).status).toBe(0)
  expect(yield* db.select("SELECT * FROM t")).toEqual([[1, "x"]])
})

dbTest("--skip-unknown leaves out the headers and keys that name no column, and says which", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  expect(yield* load(db, "a,n,,b\nx,1,y,z\n", "--skip-unknown"))
    .toMatchObject({ status: 0, stderr: `Left out: "a", "b".\n` })
  expect((yield* load(db, `{"n":2,"a":1}\n`, "--skip-unknown")).status).toBe(0)
  expect(yield* db.select("SELECT n FROM t")).toEqual([1, 2])
})

dbTest("--dry-run reads to the end, and reports by line each cell that would not parse", function*(db) {
  yield* db.run(
    "CREATE TYPE mood AS ENUM ('ok')",
    "CREATE DOMAIN even AS int NOT NULL CHECK (VALUE % 2 = 0)",
    "CREATE TABLE t (id serial, n smallint NOT NULL, s varchar(3), m mood, j json, e even, d date)"
  )
  const filler = "1,a,ok,{},2,\n".repeat(25_000)
  const file = `n,s,m,j,e,d\n${filler}x,long,ok,{},2,never\n\n99999,a,sad,{,3,\n,a,ok,{},2,\n1,a\n`
  const { status, stdout } = yield* load(db, file, "--dry-run")
  expect([status, ...stdout.split("\n").slice(-6)]).toEqual([
    0,
    expect.stringMatching(/^Line 25002: n: "x" is not a number; d: "never" is not a date; s: value too long/),
    expect.stringMatching(/^Line 25004: n: .*out of range.*; m: .*enum.*; j: .*json.*; e: .*domain/),
    "Line 25005: n: it has no value, and the column is NOT NULL",
    "Line 25006: it has 2 cell(s), and the header 6",
    "25,004 read: 4 would be rejected. Passed over 1 blank row. Dry run: nothing was written.",
    ""
  ])
  const strict = yield* load(db, "n,e\n1,2\nx,2\n", "--dry-run", "--json", "--max-rejects", "0")
  expect([strict.status, JSON.parse(strict.stdout)])
    .toMatchObject([1, { status: "dry-run", format: "csv", read: 2, wouldReject: 1, problems: [{ line: 3 }] }])
  expect(yield* db.select(`SELECT (${count}), is_called FROM t_id_seq`)).toEqual([[0, false]])
})

dbTest("--dry-run asks a domain about NULL", function*(db) {
  yield* db.run("CREATE DOMAIN needed AS int NOT NULL", "CREATE TABLE t (n int, d needed)")
  const { problems } = JSON.parse((yield* load(db, "n,d\n1,x\n,2\n3,\n", "--dry-run", "--json")).stdout)
  expect(problems).toEqual([
    { line: 2, reason: `d: "x" is not a number` },
    { line: 4, reason: expect.stringContaining("does not allow null") }
  ])
})

it("progress has a rate and the time left, and a bar on a terminal", () => {
  const progress = { rows: 50_000, fraction: 0.25 }
  expect(describeProgress(progress, 0, 25, true)).toBe(
    "[######------------------] 25%, 50,000 rows, 2,000 rows/s, 1:15 left"
  )
  expect(describeProgress({ ...progress, fraction: undefined }, 0, 25, false)).toBe("50,000 rows, 2,000 rows/s")
})
