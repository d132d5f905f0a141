/** The server writes generated rows of every type with COPY TO, and the loader must store the same rows again. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { range } from "../../support/calls.ts"
import { load } from "../../support/cli.ts"
import { dbTest } from "../../support/database.ts"
import { seeded, seeds } from "../../support/random.ts"
import { copyOut } from "./copyOut.ts"

const pieces = [..." \t\n\r\"',;|\\\b\x1a\ufeffaé😀", "\r\n", "\\N", "NULL", "\\.", "\\n", "C:\\temp", "{", "1,5"]

/** For each type, a way to make the SQL of a value. */
const generators = ({ int, pick }) => {
  const text = () => `'${range(int(5)).map(() => pick(pieces)).join("").replaceAll("'", "''")}'::text`
  const oneOf = (...values) => () => `'${pick(values)}'`
  const signed = (below) => int(2 * below) - below
  const instant = () =>
    `'2000-01-01'::timestamptz + ${signed(3000)} * interval '1 year' + ${int(1e9)} * interval '0.031 s'`
  const time = () => pick([instant, instant, oneOf("infinity", "-infinity", "1890-01-01")])()
  const fraction = () => `'${pick([signed(1e6) / 1000, `${signed(99)}e${signed(30)}`, "NaN", "-Infinity", "-0"])}'`
  return {
    "text": text,
    "varchar(40)": text,
    "char(40)": text,
    "name": text,
    '"char"': oneOf("a", " ", "\\", ""),
    "short": text,
    "smallint": () => signed(32_767),
    "integer": () => signed(2e9),
    "bigint": oneOf("9223372036854775807", "-9007199254740993", "0"),
    "oid": () => int(4e9),
    "numeric": fraction,
    "numeric(12,3)": () => signed(1e6) / 1000,
    "real": fraction,
    "float8": fraction,
    "money": () => signed(1e8) / 100,
    "boolean": oneOf("t", "f"),
    "bytea": () => `convert_to(${text()}, 'UTF8') || '\\x${pick(["", "00ff"])}'::bytea`,
    "bit(3)": oneOf("101", "000"),
    "varbit": oneOf("", "1", "0010"),
    "date": time,
    "timestamp": time,
    "timestamptz": time,
    "time": oneOf("24:00", "01:02:03.000004"),
    "timetz": oneOf("10:00+05", "23:59:59.5-03:30"),
    "interval": () => `'${signed(99)} months ${signed(99)} days ${signed(1e6) / 100} seconds'`,
    "uuid": () => `md5(${text()})`,
    "json": () => `${oneOf("", " ")()} || json_build_array(${text()}, 1.50)::text`,
    "jsonb": () => pick([`jsonb_build_object(${text()}, ${text()})`, `to_jsonb(${text()})`, "'null'"]),
    "jsonpath": oneOf(`$."a b"[*] ? (@ > 1)`),
    "xml": oneOf("", ' <a b="c">\n</a> ', "x"),
    "inet": oneOf("10.0.0.1/8", "::1"),
    "cidr": oneOf("10.0.0.0/8"),
    "macaddr": oneOf("08:00:2b:01:02:03"),
    "macaddr8": oneOf("08:00:2b:01:02:03:04:05"),
    "point": () => `point(${signed(99)}, 0.125)`,
    "line": oneOf("{1,2,3}"),
    "lseg": oneOf("[(0,0),(1,1)]"),
    "box": () => `box(point(${signed(99)}, 1), point(2, 3))`,
    "path": oneOf("[(0,0),(1,1)]", "((0,0),(1,1))"),
    "polygon": oneOf("((0,0),(1,1),(1,0))"),
    "circle": oneOf("<(1,2),3>"),
    "tsvector": () => `to_tsvector('simple', ${text()})`,
    "tsquery": oneOf("a & !b", "a"),
    "pg_lsn": oneOf("16/B374D848"),
    "regclass": oneOf("pg_class"),
    "mood": oneOf("ok", " ok ", "", "NULL", 'a"b'),
    "pair": () => `ROW(${pick([signed(9), "NULL"])}, ${text()})`,
    "pair[]": () => `ARRAY[ROW(1, ${text()})::pair, NULL]`,
    "text[]": () => pick([`ARRAY[${text()}, NULL]`, `ARRAY[[${text()}], [${text()}]]`, "'{}'"]),
    "integer[]": oneOf("[0:1]={1,2}", "{{1},{NULL}}"),
    "box[]": oneOf("{(1,1),(0,0);(2,2),(1,1)}"),
    "date[]": () => `ARRAY[(${time()})::date]`,
    "numrange": oneOf("empty", "[1.234,)", "(,2]"),
    "tstzrange": () => `tstzrange((${time()})::timestamptz, NULL)`,
    "int4multirange": oneOf("{}", "{[1,3),[5,9)}")
  }
}

const formats = [
  ["FORMAT text", "--format", "text"],
  ["FORMAT text, HEADER, DELIMITER '|', NULL 'nil'", "--format", "text", "--delimiter", "|", "--null", "nil"],
  ["FORMAT csv, HEADER"],
  ["FORMAT csv, HEADER, DELIMITER ';', QUOTE '''', ESCAPE '\\'", "--quote", "'", "--escape", "\\", "--decimal", "point"]
]

for (const seed of seeds(1)) {
  dbTest(`rows of every type come back from COPY's text and CSV, seed ${seed}`, function*(db) {
    const random = seeded(seed)
    const [hasXml] = yield* Effect.orElseSucceed(db.select("SELECT '<a/>'::xml IS NOT NULL"), () => [false])
    const types = Object.entries(generators(random)).filter(([type]) => hasXml || type !== "xml")
    const row = (id) => `(${id}, ${types.map(([type, make]) => random.chance(0.1) ? "NULL" : `(${make()})::${type}`)})`
    yield* db.run(
      `CREATE TYPE mood AS ENUM ('ok', ' ok ', '', 'NULL', 'a"b')`,
      "CREATE TYPE pair AS (n int, s text)",
      "CREATE DOMAIN short AS varchar(50) CHECK (VALUE <> 'never')",
      `CREATE TABLE source (id int, ${types.map(([type], i) => `c${i} ${type}`)})`,
      "CREATE TABLE t (LIKE source)",
      `INSERT INTO source VALUES ${range(150).map(row)}`
    )
    const rowsOf = (table) => db.select(`SELECT ${types.map((_, i) => `c${i}::text`)} FROM ${table} ORDER BY id`)
    for (const [options, ...flags] of formats) {
      const { status, stderr } = yield* load(db, yield* copyOut(db, options), ...flags)
      expect(status, `${options}\n${stderr}`).toBe(0)
      expect(yield* rowsOf("t"), options).toEqual(yield* rowsOf("source"))
      yield* db.run("TRUNCATE t")
    }
  })
}
