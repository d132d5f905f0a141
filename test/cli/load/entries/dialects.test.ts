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
  ["text whose first cell looks like a drive", "id\tt\n1\tQ:\\nWhy?\n2\tone\\ntwo\n", text, ["Q:\nWhy?", "one\ntwo"]],
  ["text whose only escape follows a drive", "id\tt\n1\tQ:\\nWhy?\n", text, ["Q:\nWhy?"]],
  ["text with a cell that is a path", "id\tt\n1\tC:\\temp\n2\ta\\\\b\n", text, ["C:\temp", "a\\b"]],
  ["text with a cell that looks quoted", `id\tt\n1\t"a""b"\n2\tc\\nd\n`, text, [`"a""b"`, "c\nd"]],
  ["text with commas", "id,t\n1,a\\nb\n", [...text, "--delimiter", ","], ["a\nb"]],
  ["text with commas and CRLF", "id,t\r\n1,a\\nb\r\n", [...text, "--delimiter", ","], ["a\nb"]],
  [
    "text whose lines could be folders",
    "id|t\n1|yes\\nor\\nabout\n",
    [...text, "--delimiter", "|"],
    ["yes\nor\nabout"]
  ],
  ["text with a line break in quoted speech", `id\tt\n1\tsay "a\\nb" x\n`, text, [`say "a\nb" x`]],
  ["text with JSON", `id\tt\n1\t{"a":"b\\\\nc"}\n`, text, [`{"a":"b\\nc"}`]],
  ["text with nothing for NULL", "id\tt\n1\ta\\nb\n\t\n", [...text, "--null", ""], ["a\nb", null]],
  ["MySQL's CRLF in a cell", "id\tt\n1\ta\r\\\nb\n2\tc\n", text, ["a\r\nb", "c"]],
  [
    "TSV whose stray quote swallows rows",
    `id\tt\n1\t"rvajn\n2\tb\n3\tc\n4\tSanta "Ana" x\n5\te\n`,
    ["--literal-quotes"],
    [`"rvajn`, "b", "c", `Santa "Ana" x`, "e"]
  ],
  ["bars whose stray quotes pair up", `id|t\n1|"a\n2|5"\n`, ["--literal-quotes"], [`"a`, `5"`]],
  [
    "a quoted title beside a bare quote",
    `id\tt\n1\tsay "Hi" x\n2\t"Hi"\n`,
    ["--literal-quotes"],
    [`say "Hi" x`, `"Hi"`]
  ],
  ["the same with commas", `id,t\n1,say "Hi" x\n2,"Hi"\n`, ["--literal-quotes"], [`say "Hi" x`, `"Hi"`]],
  ["single quotes round every text", "id,t\n1,'Ann'\n2,'Bo'\n", ["--quote", "'"], ["Ann", "Bo"]],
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

for (const [name, columns, file, expected] of [
  ["PostgreSQL's CSV with tabs", "s text", `id\ts\n1\t"printf(""hi\\n"");"\n`, [`printf("hi\\n");`]],
  ["JSON that is valid only as it stands", "s json", `id\ts\n1\t{"p":"C:\\\\Users"}\n`, [`{"p":"C:\\\\Users"}`]],
  ["a path in JSON that is valid either way", "s json", `id\ts\n1\t{"p":"C:\\\\temp"}\n`, [`{"p":"C:\\\\temp"}`]],
  ["a folder before a blank line", "s text", "id,s\n1,C:\\temp\\\n\n", ["C:\\temp\\"]],
  ["a folder at the file's end", "s text", "id\ts\n1\tdocs\\\n", ["docs\\"]],
  ["one cell in apostrophes", "s text, n int", "id,s,n\n1,'Big Al',5\n2,,6\n", ["'Big Al'", null]],
  ["apostrophes beside bare text", "s text, u text", "id,s,u\n1,'Big Al',a\n2,'Bo',b\n", ["'Big Al'", "'Bo'"]],
  ["an inch mark beside needed quotes", "s text", `id,s\n1,5" disk\n2,"a, b"\n3,"c"\n`, [`5" disk`, "a, b", "c"]],
  ["an escape under a quoted header", "s text", `"id"\t"s"\n1\t"a\\nb"\n`, ["a\\nb"]],
  ["a cell of lines with tabs", "s text", `id\ts\n1\t"a\nb\tc"\n`, ["a\nb\tc"]],
  ["MySQL's NULL outside text", "s text, n int", `id,s,n\n1,"Ann",\\N\n`, ["Ann"]],
  ["a delimiter at each line's end", "s text", `id,s,\n1,"a, b",\n2,"c, d"\n`, ["a, b", "c, d"]],
  ["a quoted delimiter before an empty cell", "s text, u text", `id,s,u\n1,"a,b",\n`, ["a,b"]],
  ["SQL's quotes beside CSV's", "s text", `id,s\n1,'it''s'\n2,"a ""b"""\n`, ["'it''s'", `a "b"`]],
  ["a folder before a last delimiter", "s text", "id,s,\n1,docs\\,\n", ["docs\\"]],
  ["TeX", "s text", "id,s\n1,\\frac{a}{b}\n", ["\\frac{a}{b}"]],
  ["bytea", "s bytea", "id|s\n1|\\x6162\n", ["\\x6162"]]
]) {
  dbTest(`${name} loads with no flag`, function*(db) {
    yield* db.run(`CREATE TABLE t (id int, ${columns})`)
    expect((yield* load(db, file)).status).toBe(0)
    expect(yield* db.select("SELECT s::text FROM t ORDER BY id")).toEqual(expected)
  })
}

dbTest("a dump's bytea is not stored as the text of its escape, whatever the delimiter", function*(db) {
  yield* db.run("CREATE TABLE t (id int, b bytea)")
  const file = "id|b\n1|\\\\x6162\n"
  expect(yield* load(db, file))
    .toMatchObject({ status: 1, stderr: expect.stringContaining("give --format text --delimiter '|'.") })
  yield* load(db, file, ...text, "--delimiter", "|")
  expect(yield* db.select("SELECT encode(b, 'escape') FROM t")).toEqual(["ab"])
})

for (const [file, readings] of [
  ["id\tt\n1\tCORP\\tom\n", [[text, ["CORP\tom"]], [["--format", "tsv"], ["CORP\\tom"]]]],
  [`id\tt\n1\t"a\n2\tb"\n`, [[["--literal-quotes"], [`"a`, `b"`]], [["--quote", `"`], ["a\n2\tb"]]]]
]) {
  dbTest(`${JSON.stringify(file)} has two readings, and the refusal names the flag for each`, function*(db) {
    yield* db.run(create)
    const { status, stderr } = yield* load(db, file)
    expect(status).toBe(1)
    for (const [flags, expected] of readings) {
      expect(stderr.replaceAll("'", "")).toContain(`give ${flags.join(" ")}`)
      expect((yield* load(db, file, ...flags)).status).toBe(0)
      expect(yield* db.select("DELETE FROM t RETURNING t")).toEqual(expected)
    }
  })
}

dbTest("a path or code that could be an escape loads as it is, with a notice", function*(db) {
  yield* db.run(create)
  const paths = ["C:\\temp", "C:\\temp;D:\\new", "C:\\temp: not found"]
  const cells = [...paths, `puts("a\\n")`, `echo "a\\n"`, "[^\\t]+", "s/\\t/ /g", "\\textbf{a}"]
  expect(yield* load(db, `id\tt\n${cells.map((cell, i) => `${i}\t${cell}\n`).join("")}`))
    .toMatchObject({ status: 0, stderr: expect.stringMatching(/^Line 2 .*--format text/) })
  expect(yield* db.select(stored)).toEqual(cells)
})

dbTest("one row far down a file can rule a dialect out, or show that it matters", function*(db) {
  yield* db.run(create)
  const rows = (row) => row.repeat(500)
  expect((yield* load(db, `id,t\n${rows(`1,"a"\n`)}2,"b,c"\n${rows(`1,"a"\n`)}3,5" disk\n`)).status).toBe(0)
  expect((yield* load(db, `id\tt\n${rows("\\N\ta\n")}`)).status).toBe(0)
  expect((yield* load(db, `id\tt\n${rows("\\N\ta\n")}2\t\n`)).stderr).toContain("give --format text")
})

dbTest("many paths hide neither an escape nor a path that no dump could hold", function*(db) {
  yield* db.run(create)
  const file = `id\tt\n${"1\tC:\\new\n".repeat(500)}2\tone\\ntwo\n`
  expect(yield* load(db, file)).toMatchObject({ status: 1, stderr: expect.stringMatching(/Line 502 .*--format text/) })
  expect(yield* load(db, `${file}3\tC:\\old\n`)).toMatchObject({ status: 0, stderr: "" })
})

dbTest("a bad row does not hide a dump", function*(db) {
  yield* db.run(create)
  for (const rows of ["x\tc\n3\n", "\tc\n\\N\td\n"]) {
    expect((yield* load(db, `id\tt\n1\ta\\nb\n${rows}`)).stderr).toContain("give --format text.")
  }
})

dbTest("--null settles a TSV whose only escape is \\N", function*(db) {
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
      stderr: expect.stringMatching(/^Line 3 .*give --literal-quotes.*\nRejected line 3: .*--literal-quotes/)
    })
    expect((yield* load(db, `id,t\n1,"5\\""\n2,"d"\n`, "--format", "csv")).stderr).toContain("use --escape")
  }
)

dbTest("a sign far down a file refuses all of it, and stops a pipe there", function*(db) {
  yield* db.run(create)
  const file = `id\tt\n${`1\t${"x".repeat(500)}\n`.repeat(3000)}2\ta\\nb\n`
  const refusal = { status: 1, stderr: expect.stringMatching(/Line 3002 .*--format text/) }
  expect([yield* load(db, file), yield* db.select(stored)]).toMatchObject([refusal, []])
  const piped = startLoad(db, "-")
  piped.child.stdin.end(file)
  expect([yield* piped.result, yield* db.select("SELECT DISTINCT id FROM t")]).toMatchObject([refusal, [1]])
})
