/** With no flag, a dump is never misread, and an ordinary file is never refused. */
import { expect } from "@effect/vitest"
import { range } from "../../../support/calls.ts"
import { load } from "../../../support/cli.ts"
import { dbTest } from "../../../support/database.ts"
import { seeded, seeds } from "../../../support/random.ts"
import { copyOut } from "../copyOut.ts"

const pieces = [..."\t\n\r\"',;|~\\", "\r\n", "\\N", "\\n", "Q:", "C:\\temp", "Why?", "a b", "é", `"Help"`, "'x'", "{"]
const literal = (text) => text === null ? "NULL" : `'${text.replaceAll("'", "''")}'`

/** The flags that a message names, each as a list of arguments. */
const adviceIn = (message) =>
  Array.from(
    message.matchAll(/(?:give|MySQL,) ((?:--[\w-]+(?: (?:'[^']*'|"[^"]*"|\w+\b))? ?)+)/g),
    ([, flags]) => flags.match(/'[^']*'|"[^"]*"|\S+/g).map((word) => word.replace(/^(['"])(.*)\1$/, "$2"))
  )

for (const seed of seeds(30)) {
  dbTest(`what COPY writes is loaded rightly, or refused with a flag that does so, seed ${seed}`, function*(db) {
    const { chance, int, pick } = seeded(seed)
    const own = range(1 + int(4)).map(() => pick(pieces))
    const text = () => range(int(4)).map(() => pick([...own, "word"])).join("")
    const makers = {
      text,
      bytea: () => `\\x${Buffer.from(text()).toString("hex")}`,
      json: () => JSON.stringify({ k: text() }),
      "text[]": () => `{${JSON.stringify(text().replace(/\s/g, " "))}}`,
      int: () => String(int(99))
    }
    const types = range(1 + int(3)).map(() => chance(0.6) ? "text" : pick(Object.keys(makers)))
    const rows = range(1 + int(6)).map(() => types.map((type) => chance(0.1) ? null : makers[type]()))
    const [format, delimiter] = [pick(["text", "csv"]), pick(["\t", "\t", ",", ";", "|", "~"])]
    yield* db.run(
      `CREATE TABLE source (id int, ${types.map((type, i) => `c${i} ${type}`)})`,
      "CREATE TABLE t (LIKE source)",
      `INSERT INTO source VALUES ${rows.map((row, id) => `(${id}, ${row.map(literal)})`)}`
    )
    const file = yield* copyOut(db, `FORMAT ${format}, HEADER, DELIMITER '${delimiter}'`)
    const columns = types.map((_, i) => `c${i}::text`)
    const expected = JSON.stringify(yield* db.select(`SELECT id, ${columns} FROM source`))

    /** Whether it loads rightly with these flags, or with more that the refusal names. */
    const tries = function*(flags, depth) {
      const { status, stderr } = yield* load(db, file, ...flags)
      const stored = JSON.stringify(yield* db.select(`DELETE FROM t RETURNING id, ${columns}`))
      if (status === 0) return stored === expected || (format === "text" && isAlsoOrdinary(String(file), stderr))
      // Between commas, a quote that starts a cell and is not closed is damage, and its report names the flag.
      if (status === 2) return format === "text" && ",;".includes(delimiter) && stderr.includes("--literal-quotes")
      for (const more of depth > 0 && stored === "[]" ? adviceIn(stderr) : []) {
        if (yield* tries(more.includes(flags[0]) ? more : [...flags, ...more], depth - 1)) return true
      }
      return stderr.includes("never closes. Mend it, or use --literal-quotes") && ",;".includes(delimiter)
    }
    expect(yield* tries([], 2), JSON.stringify(String(file))).toBe(true)
  })
}

/**
 * Only an empty string or a cell in quotes sets it apart from CSV, so the same bytes are an ordinary file. Or it has
 * only what looks like a path, and the loader says so.
 */
const isAlsoOrdinary = (file, stderr) => {
  const bare = file.replace(/(?<=^|[\t,;|~])"(?:[^"]|"")*"(?=$|[\t,;|~])/gm, "")
  return stderr.includes("--format text") || !(bare === file ? /\\/ : /["\\]/).test(bare)
}

const ordinary = [
  `printf("hi\\n");`,
  `s.split("\\t")`,
  "grep -E '^\\d+\\s' log",
  `echo "done\\n"`,
  "s/\\t/ /g",
  "\\frac{a}{b}",
  "\\textbf{a}",
  "if (a) {\n\treturn 'x'\n}",
  `{"p":"C:\\\\Users","q":"say \\"hi\\""}`,
  `{"text":"one\\ntwo"}`,
  `{"p":"C:\\\\temp"}`,
  `["a", "b"]`,
  "C:\\temp",
  "C:\\new folder\\table.txt",
  "C:\\temp;C:\\bin",
  "D:\\",
  "C:\\Users\\Ann\\",
  "\\\\nas\\backup",
  "..\\bin\\run.bat",
  "bin\\run.bat",
  "%TEMP%\\b",
  "O'Neil",
  "'tis",
  "the dogs'",
  "rock 'n' roll",
  `5" disk`,
  `who sang "Help", then?`,
  "¯\\_(ツ)_/¯",
  "plain",
  null
]

for (const seed of seeds(30)) {
  dbTest(`code, JSON, paths and apostrophes load as written, seed ${seed}`, function*(db) {
    const { int, pick } = seeded(seed)
    const [delimiter, quoting] = [pick(["\t", "\t", ",", ";", "|"]), pick(["minimal", "minimal", "all", "never"])]
    const needsQuotes = (cell) => cell.includes(delimiter) || cell.includes("\n")
    const cells = ordinary.filter((cell) => quoting !== "never" || !needsQuotes(cell ?? ""))
    const written = (cell) =>
      cell !== null && (quoting === "all" || (quoting === "minimal" && (needsQuotes(cell) || cell.includes(`"`))))
        ? `"${cell.replaceAll(`"`, `""`)}"`
        : cell
    const names = range(1 + int(3)).map((i) => `c${i}`)
    const rows = range(1 + int(4)).map((id) => [id, ...names.map(() => pick(cells))])
    const lineEnd = pick(["\n", "\r\n"])
    const file = [["id", ...names], ...rows.map(([id, ...row]) => [id, ...row.map(written)])]
      .map((row) => row.join(delimiter) + lineEnd).join("") + pick(["", lineEnd])
    yield* db.run(`CREATE TABLE t (id int, ${names.map((name) => `${name} text`)})`)
    const { status, stderr } = yield* load(db, file)
    expect([status, yield* db.select("TABLE t")], JSON.stringify(file) + stderr).toEqual([0, rows])
  })
}
