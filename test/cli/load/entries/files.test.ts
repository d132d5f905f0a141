/** Files as people really save them. */
import { expect } from "@effect/vitest"
import iconv from "iconv-lite"
import { gzipSync } from "node:zlib"
import { range } from "../../../support/calls.ts"
import { load, startCli, startLoad, tempFile, urlOf } from "../../../support/cli.ts"
import { dbTest } from "../../../support/database.ts"

const create = "CREATE TABLE t (id serial, name text, sum numeric, day date, ok bool)"
const stored = "SELECT name, sum::float8, day, ok FROM t ORDER BY id"
const rows = [["Zoë €", 1234.5, "2025-04-03", true], ["a, b", -7, "2024-12-25", false]]
const clean = `name,sum,day,ok\nZoë €,1234.5,2025-04-03,true\n"a, b",-7,2024-12-25,false\n`
const withCells = (sums, days, oks = ["true", "false"], d = ",") =>
  ["name", "sum", "day", "ok"].join(d) + "\n"
  + ["Zoë €", `"a, b"`].map((name, i) => [name, sums[i], days[i], oks[i]].join(d)).join("\n")
const [sums, days] = [["1234.5", "-7"], ["2025-04-03", "2024-12-25"]]
const ndjson = rows.map(([name, sum, day, ok]) => JSON.stringify({ name, sum, day, ok })).join("\r\n")

for (const [name, content] of Object.entries({
  "a BOM before a quoted header": `\ufeff${clean.replace("name", `"name"`)}`,
  "UTF-16LE with tabs": iconv.encode(withCells(sums, days, undefined, "\t"), "utf-16le", { addBOM: true }),
  "UTF-16BE without a mark": iconv.encode(clean, "utf-16be"),
  "Windows-1252": iconv.encode(clean, "windows-1252"),
  gzip: gzipSync(clean),
  "mixed line ends and blank lines": clean.replace("\n", "\r\r\n  \n").replace("true\n", "true\r") + ",,,\n\n",
  "a title and sep= above the header": `sep=,\n"Report, 2025\n\nname\n${clean}`,
  "headers in other words": clean.replace("name,sum,day,ok", " Name ,S.U.M.,DAY,OK?"),
  "a space after each delimiter": withCells(sums, days, undefined, ", "),
  "an empty last column": clean.replaceAll("\n", ",\n"),
  "semicolons and decimal commas": withCells(["1.234,5", "-7,00"], ["03.04.2025", "25.12.24"], ["WAHR", "FALSCH"], ";"),
  "thousands, brackets and day-first dates": withCells(
    [`"1,234.50"`, "(7)"],
    ["03/04/2025", "25/12/2024"],
    ["Y", "no"]
  ),
  "spaces in numbers and month-first dates": withCells(["1\u202f234.5", "7-"], ["4/3/25", "12/25/2024"], ["1", "0"]),
  "padded cells and month names": withCells([" 1.2345e3 ", " −7"], [`" April 3, 2025"`, "25-Dec-24 "], [" T", "f "]),
  "currency, padded quotes and Ctrl-Z": `${
    withCells([`"$1,234.50" `, ` "-7"`], ["Thu Apr 3 10:30:00 2025", "12/25/2024 3 PM"])
  }\n\x1a`,
  "a title with a comma straight above the header": `Export, of, all, users\n${clean}`,
  NDJSON: ndjson,
  "gzipped NDJSON with a BOM": gzipSync(`\ufeff${ndjson}`)
})) {
  dbTest(`${name} gives the rows of a clean file`, function*(db) {
    yield* db.run(create)
    expect(yield* load(db, content)).toMatchObject({ status: 0 })
    expect(yield* db.select(stored)).toEqual(rows)
  })
}

for (const [content, flag, value, column, expected] of [
  ["day\n03/04/2025\n", "--date-order", "mdy", "day", "2025-03-04"],
  [`sum,ok\n"1,234",t\n`, "--decimal", "comma", "sum", "1.234"],
  ["sum;ok\n1.234;t\n", "--decimal", "comma", "sum", "1234"],
  ["sum;id\n1,250;52.0\n", "--decimal", "point", "sum", "1250"],
  [`\n{"sum":"1.234"}\n{"sum":"1.234,0"}\n`, "--decimal", "comma", "DISTINCT sum::int", "1234"],
  [iconv.encode("name\nDvořák\n", "cp1250"), "--encoding", "cp1250", "name", "Dvořák"],
  [iconv.encode("name\nПривет\n", "cp1251"), "--encoding", "windows-1251", "name", "Привет"],
  [iconv.encode("name\nMałgorzata\n", "cp1250"), "--encoding", "cp1250", "name", "Małgorzata"],
  [iconv.encode("name\n表示\n", "cp932"), "--encoding", "shift_jis", "name", "表示"]
]) {
  dbTest(`an ambiguous file stops and names ${flag}, which makes it ${expected}`, function*(db) {
    yield* db.run(create)
    expect(yield* load(db, content)).toMatchObject({ status: 1, stderr: expect.stringMatching(`Line 2: .*${flag}`) })
    expect((yield* load(db, content, flag, value)).status).toBe(0)
    expect(yield* db.select(`SELECT ${column}::text FROM t`)).toEqual([expected])
  })
}

dbTest("a date far down the file settles the order of the first", function*(db) {
  yield* db.run(create)
  expect((yield* load(db, `day\n${"03/04/2025\n".repeat(150_000)}04/25/2025\n`)).status).toBe(0)
  expect(yield* db.select("SELECT DISTINCT day FROM t ORDER BY 1")).toEqual(["2025-03-04", "2025-04-25"])
})

dbTest("dates that contradict each other settle nothing", function*(db) {
  yield* db.run(create)
  expect(yield* load(db, "day\n13/04/2025\n04/13/2025\n03/04/2025\n")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("Line 4")
  })
})

dbTest("an empty cell is NULL, a quoted one is empty text, and text keeps its spaces", function*(db) {
  yield* db.run("CREATE TABLE t (n int, s text DEFAULT 'default', m int)")
  expect((yield* load(db, `n,s,m\n1,,\n2,"",""\n3, a ,NULL\n4,"NA",1\n5,NA,NA\n6,5" disk,2.0`, "--null", "NA")).status)
    .toBe(0)
  expect(yield* db.select("SELECT s, m FROM t ORDER BY n"))
    .toEqual([[null, null], ["", null], [" a ", null], ["NA", 1], [null, null], [`5" disk`, 2]])
})

dbTest("an offset is honoured in timestamp columns too", function*(db) {
  yield* db.run("CREATE TABLE t (a timestamp, b timestamptz)")
  expect((yield* load(db, "a,b\n2025-01-01T02:00:01.123456+05:30,Wed Jan 1 2025 02:00:00 GMT+0530\n")).status).toBe(0)
  expect(yield* db.select("SELECT a::text, (b AT TIME ZONE 'UTC')::text FROM t"))
    .toEqual([["2024-12-31 20:30:01.123456", "2024-12-31 20:30:00"]])
})

dbTest("NDJSON keeps every digit, and a missing key takes the default", function*(db) {
  yield* db.run("CREATE TABLE t (id bigint, j jsonb DEFAULT '0', a numeric[], s text)")
  const lines = [
    `{"id":9007199254740993,"j":{"n":9007199254740993},"a":[[0.12345678901234567891],[null]]}`,
    `{"id":2e0,"j":"a \\"{,:","s":{"k":[1]}}`,
    `{"id":3}`
  ]
  expect((yield* load(db, lines.join("\n"))).status).toBe(0)
  expect(yield* db.select("SELECT id::text, j::text, a::text, s FROM t ORDER BY t.id")).toEqual([
    ["2", `"a \\"{,:"`, null, `{"k":[1]}`],
    ["3", "0", null, null],
    ["9007199254740993", `{"n": 9007199254740993}`, "{{0.12345678901234567891},{NULL}}", null]
  ])
})

for (const [content, reason] of [
  ["name,sum\na,1\nb\n", "it has 1 cell(s), and the header 2"],
  [`sum,name,id\n1,a,1\n2,"b, 2"\n`, "it has 2 cell(s), and the header 3"],
  ["name,sum\na,1\nb,2,3\n", "it has 3 cell(s), and the header 2"],
  [`name,sum\na,1\n"b,2\n"c",3\n`, "out of place (the record runs from line 3 to 4)"],
  ["name,sum\na,1\nb\0,2\n", "U+0000"],
  ["name,sum\na,1\nTotal,1\n", "--keep-total"],
  ["name,sum\na,1\n\ufeffname,sum\n", "repeats the header"],
  [`name, sum\n"a", 1\nb,\t"2, 3\n`, "out of place"],
  ["name,id\na,1\nb,1.23457E+15\n", "lost digits"],
  ["name,day\na,2025-01-01\nb,45725\n", "serial number"],
  ["name,day\na,2025-01-01\nb,today\n", "is not a date"],
  ["name,id\na,1\nb,1.5\n", "is not a whole number"],
  [`\n{"name":"a"}\n{"name":"b","name":"c"}\n`, "repeated"],
  [`\n{"name":"a"}\n{"name":"b",}\n`, "not valid JSON"],
  [`\n{"name":"a"}\n{"name":${"[".repeat(200_000)}${"]".repeat(200_000)}}\n`, "nested over 500 levels"]
]) {
  dbTest(`only line 3 is rejected: ${reason}`, function*(db) {
    yield* db.run(create)
    const { status, stderr } = yield* load(db, content)
    expect([status, yield* db.select("SELECT name FROM t")]).toEqual([2, ["a"]])
    expect(stderr).toMatch(/^Rejected line 3: /)
    expect(stderr).toContain(reason)
  })
}

dbTest("a quote that never closes is refused by its line", function*(db) {
  yield* db.run(create)
  expect(yield* load(db, `name\na\n"b\nc\n`)).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/line 3 never closes/)
  })
  expect((yield* load(db, `name\na\n"b\nc\n`, "--literal-quotes")).status).toBe(0)
})

for (const [name, filler] of [["lines", "more,text\n"], ["one line", "é"]]) {
  dbTest(`an endless record of ${name} is refused at 16 MiB, without waiting for its end`, function*(db) {
    yield* db.run(create)
    const run = startLoad(db, "-")
    run.child.stdin.write(`name,sum\n"open`)
    for (const _ of range(20)) run.child.stdin.write(filler.repeat(2 ** 20 / Buffer.byteLength(filler)))
    expect(yield* run.result).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/line 2 is over 16,777,216 bytes/)
    })
  })
}

dbTest("an ambiguous cell far down the file is settled by one further still", function*(db) {
  yield* db.run(create)
  const filler = "a,1,\n".repeat(70_000)
  expect((yield* load(db, `name,sum,day\n${filler}b,1,03/04/2025\n${filler}c,1,25/04/2025\n`)).status).toBe(0)
  expect(yield* db.select("SELECT day FROM t WHERE name = 'b'")).toEqual(["2025-04-03"])
})

dbTest("an integer column takes its thousands separator from the other columns", function*(db) {
  yield* db.run("CREATE TABLE t (price numeric, count int)")
  expect((yield* load(db, "price\tcount\n2,5\t1.500\n")).status).toBe(0)
  expect(yield* db.select("SELECT * FROM t")).toEqual([["2.5", 1500]])
})

dbTest("each column has its own decimal mark", function*(db) {
  yield* db.run("CREATE TABLE t (price numeric, lat numeric)")
  expect((yield* load(db, "price;lat\n1,250;52.52\n3,5;13.405\n")).status).toBe(0)
  expect(yield* db.select("SELECT * FROM t ORDER BY price")).toEqual([["1.250", "52.52"], ["3.5", "13.405"]])
})

for (const [type, cell, expected] of [
  ["timestamptz", "2025-03-04 10:00:00 GMT+2", "2025-03-04 08:00:00+00"],
  ["timestamptz", "2025/03/04 10:00:00,5 utc+02:00", "2025-03-04 08:00:00.5+00"],
  ["timestamp", "20250304T100000+0200", "2025-03-04 08:00:00"],
  ["timestamp", "March 4, 2025 at 3:00 PM", "2025-03-04 15:00:00"],
  ["timestamp", "2025-03-04 10:00 EST", undefined],
  ["timestamp", "2025-03-04 10:00+99", undefined],
  ["timestamptz", "2025-03-09 14:30:00 +0000 UTC", "2025-03-09 14:30:00+00"],
  ["timestamp", "2025-03-09 15:30:00.5 +0100 CET m=+0.01", "2025-03-09 14:30:00.5"],
  ["timestamptz", "2025-03-09 11:30:00 -0300 -03", "2025-03-09 14:30:00+00"],
  ["timestamptz", "2025-03-09T15:30+01:00[Europe/Paris]", "2025-03-09 14:30:00+00"],
  ["timestamp", "2025-03-09T14:30Z[UTC]", "2025-03-09 14:30:00"],
  ["timestamptz", "2025-03-09T15:30[Europe/Paris]", "2025-03-09 14:30:00+00"],
  ["timestamp", "2025-03-09T15:30[Europe/Paris]", undefined],
  ["timestamp", "09-MAR-25 02.30.00.000000 PM", "2025-03-09 14:30:00"],
  ["timestamp", "09-MAR-25 12.30.00.250000000 AM +01:00", "2025-03-08 23:30:00.25"],
  ["timestamp", "2025-03-09-14.30.00.000000", "2025-03-09 14:30:00"],
  ["timestamp", "2025-03-09 14.30", "2025-03-09 14:30:00"],
  ["timestamptz", "09/Mar/2025:15:30:00 +0100", "2025-03-09 14:30:00+00"],
  ["time", "2:30 pm UTC", "14:30:00"],
  ["time", "14:30:00Z", "14:30:00"],
  ["time", "14:30:00.5+00:00", "14:30:00.5"],
  ["time", "14:30:00+00:30", undefined],
  ["numeric", "+$5.00", "5.00"],
  ["numeric", "- $10.00", "-10.00"],
  ["numeric", "$ (1,000.50)", "-1000.50"],
  ["numeric", "5.00 €-", "-5.00"],
  ["numeric", "-$-5", undefined],
  ["numeric", "5 $ 5", undefined],
  ["money", "12,50", undefined],
  ["time", "10:00+05", undefined],
  ["time", "10:00:00.5 PM EST", undefined],
  ["time", "10:00 PM", "22:00:00"],
  ["daterange", "[03/04/2025,05/04/2025)", undefined],
  ["daterange", "[2025-03-04,2025-05-04)", "[2025-03-04,2025-05-04)"],
  ["date[]", ["03/04/2025"], "{2025-04-03}"]
]) {
  dbTest(`${cell} as ${type} is ${expected ?? "rejected, not misread"}`, function*(db) {
    yield* db.run(`CREATE TABLE t (v ${type})`)
    const { status } = yield* load(db, JSON.stringify({ v: cell }), "--date-order", "dmy")
    expect([status, ...yield* db.select("SELECT v::text FROM t")]).toEqual(expected ? [0, expected] : [2])
  }, { startupOptions: "-c TimeZone=UTC" })
}

dbTest("spaces and emptiness are kept where they are part of a value, as COPY keeps them", function*(db) {
  yield* db.run(
    "CREATE TYPE mood AS ENUM ('ok', ' ok ', '')",
    "CREATE TYPE size AS ENUM ('big')",
    "CREATE TABLE t (m mood, s size, v varbit, b bytea, j json)"
  )
  const file = `m,s,v,b,j\n ok ,big,"", a , [ ] \n"","",1,"",1\nok, big,1,a,1\n`
  const contents = db.select("DELETE FROM t RETURNING m::text, s::text, v::text, encode(b, 'escape'), j::text")
  expect([(yield* load(db, file)).status, ...yield* contents])
    .toEqual([0, [" ok ", "big", "", " a ", " [ ] "], ["", null, "1", "", "1"], ["ok", "big", "1", "a", "1"]])
  expect([(yield* load(db, file, "--trim")).status, (yield* contents)[0]]).toEqual([0, ["ok", "big", "", "a", "[ ]"]])
})

dbTest("padding is taken off, and an empty cell is NULL, where the type has no such value", function*(db) {
  yield* db.run(
    "CREATE TYPE state AS ENUM ('active')",
    // As an extension's types are, these are neither built in nor text.
    ...[["serial_no", "int4"], ["blob", "bytea"]].flatMap(([name, like]) => [
      `CREATE TYPE ${name}`,
      `CREATE FUNCTION ${name}_in(cstring) RETURNS ${name} LANGUAGE internal STRICT IMMUTABLE AS '${like}in'`,
      `CREATE FUNCTION ${name}_out(${name}) RETURNS cstring LANGUAGE internal STRICT IMMUTABLE AS '${like}out'`,
      `CREATE TYPE ${name} (INPUT = ${name}_in, OUTPUT = ${name}_out, LIKE = ${like})`
    ]),
    "CREATE TABLE t (e state, n serial_no, x blob, v varbit, b bytea)"
  )
  expect((yield* load(db, `e,n,x,v,b\nactive  ,"","", 10 , \\x61 \n \\N , 7 ,a,1,\n  ,  ,a,1,\n`)).status).toBe(0)
  expect(yield* db.select("SELECT e::text, n::text, x::text, v::text, b::text FROM t")).toEqual([
    ["active", null, "\\x", "10", "\\x61"],
    [null, "7", "\\x61", "1", null],
    [null, null, "\\x61", "1", null]
  ])
})

dbTest("--null holds in quotes too, unless the text is a value of a type that is like text", function*(db) {
  yield* db.run("CREATE TYPE region AS ENUM ('NA')", "CREATE TABLE t (d date, n int, r region, s text)")
  const file = `d,n,r,s\n"0000-00-00", NA ,"NA","NA"\n"NA","NA","0000-00-00",NA\n`
  expect((yield* load(db, file, "--null", "0000-00-00", "--null", "NA")).status).toBe(0)
  expect(yield* db.select("SELECT d, n, r::text, s FROM t")).toEqual([
    [null, null, "NA", "NA"],
    [null, null, null, null]
  ])
})

dbTest("a cell of spaces is stored, and blank rows are counted", function*(db) {
  yield* db.run("CREATE TABLE t (n int, a text)")
  expect((yield* load(db, "a\nx\n\n \ny\n")).stdout).toMatch(/^3 read: 3 written.* Passed over 1 blank row\.\n$/)
  expect(JSON.parse((yield* load(db, "n,a\n1,x\n,\n , \n ,\n2,y\nTotal,3\n\n", "--json")).stdout))
    .toMatchObject({ written: 3, rejected: 1, passedOver: 3 })
  expect(yield* db.select("SELECT a FROM t")).toEqual(["x", " ", "y", "x", " ", "y"])
})

// At the sizes here, work that grows faster than the file outlasts the test's timeout or its heap.
dbTest("a spreadsheet's 16,384 columns load", function*(db) {
  yield* db.run("CREATE TABLE t (n int, a text)")
  const file = ["n,a", ...range(100).map((n) => `${n},x`)].map((line) => `${line}${",".repeat(16_382)}\n`).join("")
  expect([(yield* load(db, file)).status, yield* db.select("SELECT count(*)::int FROM t")]).toEqual([0, [100]])
})

for (const [name, cell, flags] of [
  ["doubled quotes", `"${`a""`.repeat(5e6)}"`, []],
  ["quotes and line breaks", `"${`""\n`.repeat(5e6)}"`, []],
  ["escapes", "a\\n".repeat(5e6), ["--format", "text"]]
]) {
  dbTest(`a cell of 15 MB, full of ${name}, loads in a heap of 256 MB`, function*(db) {
    yield* db.run("CREATE TABLE t (a text)")
    const args = ["load", yield* tempFile(`a\nx\n${cell}\ny\n`), "--table", "t", "--url", urlOf(db), ...flags]
    expect((yield* startCli(args, { NODE_OPTIONS: "--max-old-space-size=256" }).result).status).toBe(0)
    expect(yield* db.select("SELECT length(a) FROM t ORDER BY 1")).toEqual([1, 1, 1e7])
  })
}
