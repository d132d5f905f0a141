/** Files as databases write them. */
import { expect } from "@effect/vitest"
import { load, startLoad } from "../../../support/cli.ts"
import { dbTest } from "../../../support/database.ts"

const create = "CREATE TABLE t (id int, t text)"
const stored = "SELECT t FROM t ORDER BY id"
const [text, escape] = [["--format", "text"], ["--escape", "\\"]]

dbTest("COPY's text format has the table's columns, and loads as COPY loads it", function*(db) {
  yield* db.run("CREATE TABLE t (id int, twice int GENERATED ALWAYS AS (id * 2) STORED, t text, b bytea)")
  const file = "1\t\\N\t\\\\xdead\n2\ta\\nb\t\\N\n3\t\t\\N\n"
    + `4\t "\\b\\f\\r\\t\\v\\101\\x42\\xc3\\251\\xg\\q\\\\N" \t\n5\t\\xff\t\n6\t\\0\t\n\t\t\n1,000\t\t\n\\.\n7\t\t\n`
  for (const content of [file, file.split("4")[0]]) {
    expect(yield* load(db, content)).toMatchObject({ status: 1, stderr: expect.stringContaining("--format text") })
  }
  const { status, stderr } = yield* load(db, file, ...text)
  expect([status, stderr.match(/line \d/g).sort()]).toEqual([2, [5, 6, 7, 8, 9].map((line) => `line ${line}`)])
  expect(yield* db.select("SELECT t, encode(b, 'hex') FROM t ORDER BY id"))
    .toEqual([[null, "dead"], ["a\nb", null], ["", null], [` "\b\f\r\t\vABéxgq\\N" `, ""]])
})

for (const [name, file, flags, expected] of [
  ["MySQL's line break", "1\tline one\\\nline two\n", text, ["line one\nline two"]],
  ["MySQL's tab and carriage return", "id\tt\n1\ta\\\tb\n2\tc\r\n", text, ["a\tb", "c\r"]],
  ["text that has only an escape", "id\tt\n1\ta\\tb\n", text, ["a\tb"]],
  ["text with NULL beside an empty string", "id\tt\n1\t\n\\N\ta\n", text, ["", "a"]],
  ["text with a quote that never closes", `id\tt\n1\t"a\\nb\n2\tc\n`, text, [`"a\nb`, "c"]],
  ["text with bars", "id|t\n1|a\\|b\n2|\\N\n", [...text, "--delimiter", "|"], ["a|b", null]],
  ["an escaped quote", `id,t\n1,"pipe 5\\""\n2,b\n3,c\n4,"d"\n`, escape, [`pipe 5"`, "b", "c", "d"]],
  ["an escaped quote that seems never to close", `id,t\n1,"5\\""\n2,b\n`, escape, [`5"`, "b"]],
  ["an escaped delimiter", "id,t\n1,a\\,b\n2,c\\\\d\n", escape, ["a,b", "c\\d"]],
  ["MySQL's CSV", `id,t\n1,"a\\\\b"\n2,\\N\n3,"c\\\nd"\n`, escape, ["a\\b", null, "c\nd"]],
  ["PostgreSQL's CSV with an escape", `id,t\n1,"\\"a"\n2,\\\\host\\dir\n`, escape, [`"a`, "\\\\host\\dir"]],
  ["CSV with \\N", "id,t\n1,\\N\n", ["--null", "\\N"], [null]],
  ["single quotes", "id;t\n1;'Ann'\n2;'O''Neil; Bo'\n", ["--quote", "'"], ["Ann", "O'Neil; Bo"]],
  ["single quotes where needed", "id,t\n1,a\n2,'b,c'\n", ["--quote", "'"], ["a", "b,c"]],
  ["TSV that never quotes", `id\tt\n1\t"Heroes"\n2\t"Big" Al\n`, ["--literal-quotes"], [`"Heroes"`, `"Big" Al`]]
]) {
  dbTest(`${name} is refused with the flag that it needs, and then loads`, function*(db) {
    yield* db.run(create)
    expect(yield* load(db, file)).toMatchObject({ status: 1, stderr: expect.stringMatching(`[Gg]ive ${flags[0]}`) })
    expect((yield* load(db, file, ...flags)).status).toBe(0)
    expect(yield* db.select(stored)).toEqual(expected)
  })
}

for (const [name, values, flags = []] of [
  ["Windows paths", ["C:\\new\\table", "D:\\temp\\", "\\\\nas\\backup", "bin\\run.bat"]],
  ["paths that could be escapes, beside one that could not", ["a\\temp", "b\\Users"]],
  ["JSON with its own escapes", [`{"a":"b\\nc"}`]],
  ["apostrophes", ["'tis", "'quoted'", "plain"]],
  ["backslashes, under --format tsv", ["a\\nb", "\\N"], ["--format", "tsv"]],
  ["single quotes, under --literal-quotes", ["'a'"], ["--literal-quotes"]]
]) {
  dbTest(`a TSV of ${name} loads as it is`, function*(db) {
    yield* db.run(create)
    const file = `id\tt\n${values.map((value, i) => `${i}\t${value}\n`).join("")}`
    expect(yield* load(db, file, ...flags)).toMatchObject({ status: 0, stderr: "" })
    expect(yield* db.select(stored)).toEqual(values)
  })
}

dbTest("--null settles a TSV whose only mark is \\N", function*(db) {
  yield* db.run(create)
  expect((yield* load(db, "id\tt\n1\t\\N\n2\t\n", "--null", "\\N")).status).toBe(0)
  expect(yield* db.select(stored)).toEqual([null, null])
})

dbTest(
  "under --format, a row of another dialect is rejected with the flag, and lost quotes get a warning",
  function*(db) {
    yield* db.run(create)
    expect(yield* load(db, `id\tt\n1\t"Heroes"\n2\t"Big" Al\n`, "--format", "tsv")).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/line 2 \(1\\t"Heroes"\).*would lose them.*\nRejected line 3: .*--literal-quotes/)
    })
    expect((yield* load(db, `id,t\n1,"5\\""\n2,"d"\n`, "--format", "csv")).stderr).toContain("use --escape")
  }
)

dbTest("a mark far down a file refuses all of it, and stops a pipe there", function*(db) {
  yield* db.run(create)
  const file = `id\tt\n${`1\t${"x".repeat(500)}\n`.repeat(3000)}2\ta\\nb\n`
  const refusal = { status: 1, stderr: expect.stringMatching(/Line 3002 .*--format text/) }
  expect([yield* load(db, file), yield* db.select(stored)]).toMatchObject([refusal, []])
  const piped = startLoad(db, "-")
  piped.child.stdin.end(file)
  expect([yield* piped.result, yield* db.select("SELECT DISTINCT id FROM t")]).toMatchObject([refusal, [1]])
})
