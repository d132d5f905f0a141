/**
 * Column types. A value is a pair: what the batcher is given, and the text that a plain statement is given.
 * `bad` values are refused. A type with `read` comes back in a form that both drivers agree on.
 */
export const literal = (text) => `'${text.replaceAll("'", "''")}'`

export const same = (...values) => values.map((value) => [value, String(value)])

const read = String

/** Types in which the server finds keys equal that are spelt differently. */
const spelt = [
  { sql: "public.citext", good: same("a", "A", "a", "b", "B"), read },
  { sql: "text COLLATE public.caseless", good: same("a", "A", "a", "b", "B"), read },
  { sql: "numeric", good: same(1, "1.0", "1.00", "1e0", 2), bad: same("one"), read },
  { sql: "numeric(4,1)", good: same(1, "1.0", 1.04, 2.55, "-3"), bad: same(1000, "one"), read },
  { sql: "int", good: same(0, 1, 2, 4, "04", -5), bad: same("x", 2 ** 40), read },
  { sql: "char(2)", good: same("a", "a ", "NZ"), bad: same("NZL") },
  { sql: "uuid", good: same(...["a", "A", "b"].map((c) => c.repeat(32))), bad: same("a"), read },
  { sql: "jsonb", good: [[[], "[]"], [{ a: `"` }, `{"a":"\\""}`], ...same("1", "1.0")], bad: same("{") },
  { sql: "int4range", good: same("[1,3)", "[1,2]", "empty"), bad: same("[3,1)") }
]

/** Types whose text depends on the session's settings. */
const sensitive = [
  { sql: "float8", good: same(0.1, 0.12345678901234566, 1e300, NaN, -Infinity, 0, "-0"), bad: same("1e999") },
  { sql: "text", good: same("a", "A", "", "NULL", `"{,\\'`, "a\\b", "é😀"), read },
  {
    sql: "date",
    good: [[new Date("2025-03-09T23:30Z"), "2025-03-09"], ...same("2025-03-09", "2024-01-02", "01/02/2024")],
    bad: same("2025-02-30")
  },
  {
    sql: "timestamp(0)",
    good: [[new Date("2024-11-03T05:30:00.4Z"), "2024-11-03 05:30:00.4"], ...same("2024-11-03 05:30")]
  },
  {
    sql: "timestamptz",
    good: [[new Date("2024-11-03T05:30Z"), "2024-11-03 05:30+00"], ...same("2024-11-03 05:30", "2024-11-03 06:30+01")]
  },
  { sql: "interval", good: same("1 day", "24 hours", "-1 2:03:04", "-1 day -2 hours"), bad: same("soon") },
  { sql: "int[]", good: [[[], "{}"], [[1, null], "{1,NULL}"], [[[1], [2]], "{{1},{2}}"]], bad: [[["x"], "{x}"]] },
  { sql: "bytea", good: [[new Uint8Array([0, 255]), "\\x00ff"], ...same("a")], bad: same("\\xz") }
]

const others = [
  { sql: "bigint", good: same(1, 2n, 9007199254740993n), bad: same(1.5), read },
  { sql: "varchar(3)", good: same("a", "b", "abc", "ab   "), bad: same("abcd"), read },
  { sql: "bool", good: same(true, false, "yes"), bad: same("perhaps") }
]

/** Types that are not used as keys. The values of `regclass` depend on the search path. */
const unordered = [
  { sql: "box", good: same("(1,1),(0,0)", "(2,2),(0,0)"), bad: same("(1)") },
  { sql: "bit(3)", good: same("101", "011"), bad: same("10") },
  { sql: "json", good: [[{ b: 1, a: [null] }, `{"b":1,"a":[null]}`], ...same("null", ` "a" `)], bad: same("{") },
  { sql: "regclass", good: same("audit"), bad: same("nowhere") },
  { sql: "pair", good: [[{ x: 1, y: null }, "(1,)"], ...same(`(2,"a b")`, "(,)")], bad: same("(1)") },
  { sql: "required", good: same(1, 2), read }
]

/** Made afresh for each scenario, since its migrations change them. */
export const makeTypes = ({ hidden }) => {
  const mood = { sql: "mood", good: same("sad", "glad"), bad: same("mad"), read, isEnum: true }
  const positive = { sql: "positive", good: same(1, 2, 3), bad: same(-1), read }
  const grade = { sql: `${hidden}.grade`, good: same("low", "high"), bad: same("mid"), read, isEnum: true }
  return {
    mood,
    positive,
    keys: [...spelt.slice(0, 2), ...spelt.slice(0, 2), ...spelt, ...spelt, ...sensitive, ...others, mood, positive],
    all: [
      ...spelt,
      ...sensitive,
      ...sensitive,
      ...others,
      ...unordered,
      ...Array(8).fill(mood),
      positive,
      positive,
      grade,
      grade
    ]
  }
}

/** Sequence values may differ, but not their sequence: each has a million numbers of its own. */
export const sequenceSpan = 1_000_000

export const sequenceOf = (value) =>
  value < sequenceSpan ? String(value) : `sequence ${Math.floor(Number(value) / sequenceSpan)}`

export const startSequence = (sequence, index) =>
  `SELECT setval(${sequence}, ${sequenceSpan} * (${index} + 100 * (current_schema() LIKE '%twin')::int))`
