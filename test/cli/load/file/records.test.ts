import { expect, it } from "@effect/vitest"
import { parse } from "csv-parse/sync"
import iconv from "iconv-lite"
import { splitRecord } from "../../../../src/cli/load/file/csv.ts"
import { makeDecoder } from "../../../../src/cli/load/file/decode.ts"
import { readRecords } from "../../../../src/cli/load/file/records.ts"
import { range } from "../../../support/calls.ts"
import { seeded } from "../../../support/random.ts"

const csv = { delimiter: ",", quote: `"`, padded: false, nulls: [] }

const read = async (bytes, size, name = "utf-8", dialect = csv) => {
  const chunks = range(Math.ceil(bytes.length / size)).map((i) => bytes.subarray(i * size, (i + 1) * size))
  const decoder = makeDecoder({ name, mayBeWestern: true }, () => {})
  const records = []
  for await (
    const batch of readRecords({ chunks, whole: true }, decoder, { maxBytes: 1e6, firstLine: 1, dialect })
  ) {
    records.push(...batch)
  }
  return { lines: records.map(({ line }) => line), cells: records.map(({ text }) => splitRecord(text, dialect)) }
}

it.each(["utf-8", "utf-16le", "windows-1252"])("every chunking of a file in %s gives the same rows", async (name) => {
  const bytes = iconv.encode(`n,s\r\n1,"é\n€"\r\n2,"""\r\n"\r3,\n4,""`, name, { addBOM: name !== "windows-1252" })
  for (let size = 1; size <= bytes.length; size++) {
    expect(await read(bytes, size, name)).toEqual({
      lines: [1, 2, 4, 6, 7],
      cells: [["n", "s"], ["1", "é\n€"], ["2", `"\r\n`], ["3", null], ["4", ""]]
    })
  }
})

it("random files, in random chunks, read as csv-parse reads them whole", async () => {
  for (const seed of range(500)) {
    const { chance, int, pick } = seeded(seed)
    const text = (pieces) => range(int(4)).map(() => pick(pieces)).join("")
    const cell = () =>
      chance(0.5) ? text(["a", "é", " ", `b"`]) : `"${text(["a", `""`, ",", "\n", "\r\n", "\r", "😀"])}"`
    const file = range(1 + int(6)).map(() => `${cell()},${cell()}${pick(["\n", "\r\n", "\r"])}`).join("")
    const expected = parse(file, {
      record_delimiter: ["\r\n", "\n", "\r"],
      relax_quotes: true,
      cast: (value, { quoting }) => value === "" && !quoting ? null : value
    })
    expect((await read(Buffer.from(file), 1 + int(9))).cells, `seed ${seed}`).toEqual(expected)
  }
})

it.each([
  ["the text format", { delimiter: "\t", textLineEnd: "\n" }, "1\ta\\\nb\\\\\n2\t\\\t\r\n", [1, 3], ["a\nb\\", "\t\r"]],
  [
    "text with CRLF",
    { delimiter: "\t", textLineEnd: "\r\n" },
    "1\ta\\\r\nb\r\n2\tc\nd\r\n",
    [1, 3],
    ["a\r\nb", "c\nd"]
  ],
  [
    "escaped CSV",
    { escape: "\\", escapesUnquoted: true },
    `1,"\\"\n\\\\"\r\n2,a\\,"\\\nb\n`,
    [1, 3],
    [`"\n\\`, `a,"\nb`]
  ]
])("every chunking of %s gives the same rows", async (_, dialect, file, lines, values) => {
  for (let size = 1; size <= file.length; size++) {
    expect(await read(Buffer.from(file), size, "utf-8", { ...csv, ...dialect }))
      .toEqual({ lines, cells: values.map((value, i) => [String(i + 1), value]) })
  }
})
