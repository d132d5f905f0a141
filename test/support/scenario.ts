/** Random tables, calls and options, and the same calls as plain SQL that owes nothing to the library. */
import { range } from "./calls.ts"
import { trigger } from "./database.ts"
import { seeded } from "./random.ts"

const text = (value) => `'${value.replaceAll("'", "''")}'`
const same = (...values) => values.map((value) => [value, text(String(value))])

/** For each type: values as JavaScript and as an SQL literal. `bad` ones are refused. */
const types = [
  { sql: "int", good: same(0, 1, 2, 3, "04", -5), bad: same("x", 2 ** 40) },
  { sql: "bigint", good: same(1, 2n, 9007199254740993n), bad: same(1.5) },
  { sql: "numeric(4,1)", good: same(1, "1.0", 1.04, 2.55, "-3"), bad: same(1000, "one") },
  { sql: "float8", good: same(0.1, 1e300, NaN, -Infinity, 2), bad: same("1e999") },
  { sql: "text", good: same("a", "A", "", "NULL", `"{,\\'`, "é😀"), bad: [] },
  { sql: "varchar(3)", good: same("a", "b", "abc", "ab   "), bad: same("abcd") },
  { sql: "char(2)", good: same("a", "a ", "NZ"), bad: same("NZL") },
  { sql: "bool", good: same(true, false, "yes"), bad: same("perhaps") },
  { sql: "uuid", good: same(...["a", "A", "b"].map((c) => c.repeat(32))), bad: same("a") },
  { sql: "mood", good: same("sad", "glad"), bad: same("mad") },
  { sql: "positive", good: same(1, 2, 3), bad: same(-1) },
  {
    sql: "date",
    good: [[new Date("2025-03-09T23:30Z"), "'2025-03-09'"], ...same("2025-03-09", "2024-01-01")],
    bad: same("2025-02-30")
  },
  {
    sql: "timestamp(0)",
    good: [[new Date("2024-11-03T05:30:00.4Z"), "'2024-11-03 05:30:00.4'"], ...same("2024-11-03 05:30")],
    bad: []
  },
  {
    sql: "int[]",
    good: [[[], "'{}'"], [[1, null], "'{1,NULL}'"], [[[1], [2]], "'{{1},{2}}'"]],
    bad: [[["x"], "'{x}'"]]
  },
  { sql: "jsonb", good: [[[], "'[]'"], [{ a: `"` }, `'{"a":"\\""}'`], ...same("1", "1.0")], bad: same("{") },
  { sql: "bytea", good: [[new Uint8Array([0, 255]), "'\\x00ff'"], ...same("a")], bad: same("\\xz") },
  { sql: "int4range", good: same("[1,3)", "[1,2]", "empty"), bad: same("[3,1)") }
]

export const prelude = [
  "CREATE TYPE mood AS ENUM ('sad', 'glad')",
  "CREATE DOMAIN positive AS int DEFAULT 2 CHECK (VALUE > 0)"
]

const makeTable = ({ chance, int, pick }, name, parent) => {
  const columns = range(1 + int(4)).map((i) => {
    const type = pick(types)
    const clauses = `${chance(0.4) ? ` DEFAULT ${pick(type.good)[1]}` : ""}${chance(0.1) ? " NOT NULL" : ""}`
    return { name: `c${i}`, type, sql: `c${i} ${type.sql}${clauses}` }
  })
  const small = (values) => ({ good: same(...values), bad: [] })
  const deferral = () => chance(0.4) ? " DEFERRABLE INITIALLY DEFERRED" : ""
  columns.push({
    name: "n",
    type: small(range(14)),
    sql: `n int DEFAULT 1 CHECK (n <> 13)${chance(0.2) ? " UNIQUE" : ""}`
  })
  const partitioned = chance(0.15) && !columns.at(-1).sql.includes("UNIQUE")
  const keyed = !partitioned && chance(0.5)
  if (keyed) columns.push({ name: "id", type: small(range(25)), sql: "id int UNIQUE" })
  const referred = keyed && chance(0.3) ? name : parent?.keyed && chance(0.6) ? parent.name : undefined
  if (referred) {
    columns.push({ name: "up", type: small(range(8)), sql: `up int REFERENCES ${referred} (id)${deferral()}` })
  }

  const key = chance(0.75) ? (chance(0.7) ? ["c0"] : ["c0", "n"]) : undefined
  const where = key && chance(0.2) ? "n > 3" : undefined
  const ddl = [
    `CREATE TABLE ${name} (${columns.map(({ sql }) => sql)})${partitioned ? " PARTITION BY HASH (c0)" : ""}`,
    ...partitioned
      ? [0, 1].map((r) => `CREATE TABLE ${name}${r} PARTITION OF ${name} FOR VALUES WITH (MODULUS 2, REMAINDER ${r})`)
      : [],
    ...key ? [`CREATE UNIQUE INDEX ON ${name} (${key})${where ? ` WHERE ${where}` : ""}`] : [],
    ...[
      ["BEFORE INSERT", "IF NEW.n = 5 THEN RETURN NULL; END IF"],
      ["BEFORE INSERT", "NEW.n := NEW.n / 2"],
      ["BEFORE INSERT", "IF NEW.n = 6 THEN RAISE 'no'; END IF"],
      ["BEFORE UPDATE", "IF OLD.n = NEW.n THEN RETURN NULL; END IF"],
      ["AFTER INSERT OR UPDATE", `INSERT INTO audit SELECT NEW.n, count(*) FROM ${name}`]
    ].flatMap(([when, body], i) => chance(0.1) ? trigger(when, name, body, `${name}_trigger${i}`) : [])
  ]
  const viewed = chance(0.1)
  if (viewed) ddl.push(`CREATE VIEW ${name}_view AS SELECT * FROM ${name}`)

  const names = columns.map((column) => column.name)
  const conflicts = [undefined, { ignore: true }]
  const target = viewed ? `${name}_view` : name
  if (key) {
    conflicts.push(
      { target: key, where, ignore: true },
      { target: key, where, update: [...new Set([pick(names), pick(names)])] },
      { target: key, where, update: { n: `(${target}.n + excluded.n) % 20` } }
    )
  }
  const uses = range(1 + int(2)).map(() => ({
    target,
    columns,
    names,
    onConflict: pick(conflicts),
    returning: chance(0.5) ? ["n"] : undefined
  }))
  return { name, keyed, ddl, uses }
}

/** At most one value of a call is bad for its type, so that there is one right error. */
const makeRows = ({ chance, int, pick }, { columns }) => {
  const rows = range(chance(0.8) ? 1 : 2 + int(3)).map(() =>
    Object.fromEntries(
      columns.flatMap(({ name, type }) =>
        chance(name === "up" ? 0.6 : 0.15) ? [] : [[name, chance(0.07) ? [null, "NULL"] : pick(type.good)]]
      )
    )
  )
  const { name, type } = pick(columns)
  if (type.bad.length > 0 && chance(0.08)) rows[0][name] = pick(type.bad)
  // One INSERT of several rows lets a child come before its parent, where an INSERT for each row does not.
  rows.forEach((row, i) => rows.slice(i + 1).some(({ id }) => id && id[0] === row.up?.[0]) && delete row.up)
  return rows
}

export const makeScenario = (seed) => {
  const random = seeded(seed)
  const { chance, int, pick } = random
  const tables = [makeTable(random, "a")]
  if (chance(0.4)) tables.push(makeTable(random, "b", tables[0]))
  const uses = tables.flatMap((table) => table.uses)
  const calls = range(2 + int(40)).map(() => {
    const use = pick(uses)
    return chance(0.04) ? { bump: pick(tables).name, n: int(14) } : { use, rows: makeRows(random, use) }
  })
  const options = { maxRows: pick([2, 5, 2000, 2000]), concurrency: pick([1, 2]), exactlyOnce: chance(0.2) }
  return { tables, uses, calls, options, prepare: chance(0.8) }
}

/** One row as the INSERT that a person would write. */
export const plainInsert = ({ onConflict, target }, row) => {
  const names = Object.keys(row)
  const values = names.length === 0 ? "DEFAULT VALUES" : `(${names}) VALUES (${names.map((name) => row[name][1])})`
  if (onConflict === undefined) return `INSERT INTO ${target} ${values} RETURNING n`
  const { ignore, update, where } = onConflict
  const arbiter = onConflict.target ? `(${onConflict.target})${where ? ` WHERE ${where}` : ""}` : ""
  const sets = Array.isArray(update)
    ? update.map((name) => `${name} = ${name in row ? "excluded" : target}.${name}`)
    : Object.entries(update ?? {}).map((pair) => pair.join(" = "))
  return `INSERT INTO ${target} ${values} ON CONFLICT ${arbiter} DO ${
    ignore ? "NOTHING" : `UPDATE SET ${sets}`
  } RETURNING n`
}
