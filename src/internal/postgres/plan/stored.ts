/** For `select`: builds the SQL that finds the stored rows which some new ones conflict with. */
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Key, KeyColumn } from "../catalog/matching.ts"
import { onPurpose, quote, system } from "../connection/names.ts"
import type { Query } from "../connection/session.ts"
import type { ErrorFields } from "../connection/sqlstate.ts"
import { arrayOf, parametersOf, Params } from "./insert.ts"

export const raceMarker = `${onPurpose}: another session has just written this key`

/**
 * Adds the lookup to an INSERT of these rows, which makes one statement that can be prepared. Its snapshot lacks a row
 * that is newer than the statement, and it then fails with `raceMarker`.
 *
 * The snapshot also keeps a row that has since been deleted, which a repeat of a new key would find. So if some rows
 * were skipped, those that were inserted are looked up too, and must find nothing.
 */
export const withLookup = (binding: Binding, rows: ReadonlyArray<Row>, insert: Query): Query => {
  const params = new Params([...insert.params])
  const isOne = rows.length === 1
  // The parameters of one row stay those of its INSERT, so that the plan serves any row of its shape.
  const source = isOne
    ? oneRow(binding, rows[0], (cell) => `$${rows[0].slice(0, cell + 1).filter((value) => value !== undefined).length}`)
    : manyRows(binding, rows, params)
  const hasSkipped = isOne
    ? "NOT EXISTS (SELECT FROM pg_batcher_new)"
    : system`(SELECT count(*) FROM pg_batcher_new) < ${params.add(rows.length)}::int4`
  const isInserted = isOne ? "false" : system`pg_batcher_ordinal = ANY (SELECT ordinal FROM pg_batcher_new)`
  return {
    ...insert,
    sql:
      `WITH /* effect-pg-batcher: inserts or selects */ pg_batcher_new AS (${insert.sql}) SELECT false AS existed, ${
        isOne ? "1 AS ordinal, " : ""
      }* `
      + `FROM pg_batcher_new UNION ALL ${lookupSql(binding, `${source} WHERE ${hasSkipped}`, "LEFT JOIN")} `
      + system`WHERE (CASE WHEN (stored.existed IS NULL) = (${isInserted}) THEN stored.existed::text `
      + system`ELSE '${raceMarker}' END)::bool`,
    params: params.values
  }
}

/** Gives the result and the `ordinal`, from 1, of each row that it finds. */
export const lookupQuery = (binding: Binding, rows: ReadonlyArray<Row>): Query => {
  const params = new Params()
  const only = (cell: number) => rows[0].map((value, other) => other === cell ? value : undefined)
  const source = rows.length === 1
    ? oneRow(binding, rows[0], (cell) => params.add(parametersOf(binding, only(cell))[0]))
    : manyRows(binding, rows, params)
  return {
    sql: lookupSql(binding, source, "JOIN").replace("SELECT", `SELECT ${binding.conditions.tag}`),
    params: params.values
  }
}

/** Whether the key of a row of this shape is known only to its INSERT. */
export const hidesKey = ({ lookup }: Binding, row: Row): boolean =>
  lookup!.isRewritten || lookup!.inputs.some(({ cell, omitted }) => omitted === "unknown" && row[cell] === undefined)

const noteKey = (value: string) => system`set_config('pg_batcher.key', ${value}, true)`
const notedKey = system`NULLIF(current_setting('pg_batcher.key', true), '')`

export const forgetKeySql = `SELECT ${noteKey("''")}`
export const notedKeySql = `SELECT ${notedKey} AS key`

/** DO NOTHING has no place for an expression. So this locks the stored row, notes the new row's key, and updates nothing. */
export const noteKeyAction = ({ lookup, relation }: Binding): string => {
  const { inputs } = lookup!
  const isWritable = ({ generated }: KeyColumn["column"]) => !generated
  const name = quote((inputs.map(({ column }) => column).find(isWritable) ?? relation.columns.find(isWritable)!).name)
  const texts = inputs.map(({ column }) => system`excluded.${quote(column.name)}::text`)
  const noting = noteKey(system`ARRAY[${texts.join(", ")}]::text[]::text`)
  // Under other settings, the text of a time or of a float may not read back as the same value.
  const exactly = under("DateStyle", "ISO", under("extra_float_digits", "3", noting))
  return `DO UPDATE SET ${name} = excluded.${name} WHERE ${exactly} IS NULL`
}

/** Evaluates `sql` under a setting, and puts the old value back. The server evaluates arguments from left to right. */
const under = (name: string, value: string, sql: string): string => {
  const nothing = system`substr(concat(set_config('${name}', '${value}', true), ${sql}), 1, 0)`
  return system`set_config('${name}', concat(current_setting('${name}'), ${nothing}), true)`
}

/** Finds the row with the key that `noteKeyAction` noted. */
export const notedLookupSql = (binding: Binding, key = notedKey): string => {
  const values = binding.lookup!.inputs.map((input, i) =>
    named(input, typed(system`(${key}::text[])[${i + 1}]`, input))
  )
  return lookupSql(
    binding,
    `SELECT ${["1 AS pg_batcher_ordinal", ...values].join(", ")} WHERE ${key} IS NOT NULL`,
    "JOIN"
  )
}

/**
 * Finds the row with the key that a unique violation quotes, as in `Key (a, b)=(1, x)`. `undefined` if the error is
 * about another index, or if its text could stand for more than one key.
 */
export const violationLookup = (
  { lookup, reader, relation }: Binding,
  { code, constraint, detail, where }: ErrorFields & { readonly constraint?: string }
): Query | undefined => {
  const [, columns, text] = /\((.*?)\)=\((.*)\)/s.exec(detail ?? "") ?? []
  if (code !== "23505" || where !== undefined || text === undefined || relation.kind === "v") return undefined
  // A partition's index has a name of its own.
  const index = lookup!.keys.find(({ keys, name }) =>
    name === constraint || keys.map(({ sql }) => sql).join(", ") === columns
  )
  const params = index?.keys.length === 1 ? [text] : text.split(", ")
  if (params.length !== index?.keys.length || (index.nullsMatch && params.includes("null"))) return undefined
  const tests = index.keys.map((key, i) => equalitySql(key, `CASE WHEN false THEN (${key.sql}) ELSE $${i + 1} END`))
  const conditions = [`(${index.predicate ?? "true"}\n)`, ...tests].join(" AND ")
  return {
    sql: `SELECT true AS existed, ${reader!.sql} FROM ${tableSql(relation)} WHERE ${conditions}`,
    params,
    mode: "unprepared"
  }
}

const equalitySql = ({ collation, operator, sql }: Key["keys"][number], other: string): string =>
  `(${sql})${collation === null ? "" : ` COLLATE ${collation}`} OPERATOR(${operator}) ${other}`

const tableSql = ({ kind, sql }: Binding["relation"]): string => kind === "r" ? `ONLY ${sql}` : sql

/** The value as its column would hold it, rounded to its scale. The INSERT has refused any that a cast would cut. */
const typed = (sql: string, { column }: KeyColumn): string =>
  `(${sql})::${column.hasLength ? column.declared : column.typeSql}`

const named = ({ collation, column }: KeyColumn, sql: string): string =>
  `${sql}${collation === null ? "" : ` COLLATE ${collation}`} AS ${quote(column.name)}`

/** The inputs of the key under their columns' names, for rows of one shape. */
const sourceSql = (
  { lookup, relation }: Binding,
  isGiven: (cell: number) => boolean,
  valueOf: (cell: number) => string,
  from: () => string
): string => {
  const values = lookup!.inputs.map((input) => {
    const { cell, column, omitted } = input
    const absent = `(NULL::${relation.rowType}).${quote(column.name)}`
    const sql = isGiven(cell) ? valueOf(cell) : omitted === "default" ? column.default! : undefined
    if (sql === undefined) return named(input, absent)
    // A role that may not name a type can still have it inferred.
    const mayCast = relation.session.maySendArrays || column.hasLength
    return named(input, mayCast ? typed(sql, input) : `COALESCE(${sql}, ${absent})`)
  })
  return `SELECT ${["pg_batcher_ordinal", ...values].join(", ")} FROM (SELECT ${from()}) raw`
}

const oneRow = (binding: Binding, row: Row, parameterFor: (cell: number) => string): string =>
  sourceSql(binding, (cell) => row[cell] !== undefined, parameterFor, () => "1 AS pg_batcher_ordinal")

const manyRows = (binding: Binding, rows: ReadonlyArray<Row>, params: Params): string => {
  const sources = [system`generate_series(1, (SELECT ${params.add(rows.length)}::int4)) AS pg_batcher_ordinal`]
  const valueOf = (cell: number) => {
    sources.push(`${arrayOf(binding, rows, cell, params)} AS v${cell}`)
    return `v${cell}`
  }
  return sourceSql(binding, (cell) => rows.some((row) => row[cell] !== undefined), valueOf, () => sources.join(", "))
}

/** An index's SQL is evaluated twice: on the new row, where it gets a name, and on the table, where it finds the index. */
const lookupSql = ({ isTakenOver, lookup, reader, relation }: Binding, source: string, join: string): string => {
  const { computed, keys } = lookup!
  const parts = ["pg_batcher_ordinal"]
  const ofNewRow = (sql: string) => `pg_batcher.e${parts.push(`${sql} AS e${parts.length}`) - 1}`
  const tests = keys.map(({ keys, nullsMatch, predicate }) => {
    const isIndexed = predicate === null ? undefined : `(${predicate}\n)`
    const equalities = keys.map((key) => {
      const { sql } = key
      // An expression may fail on a row that is not in the index.
      const ours = ofNewRow(isIndexed === undefined ? sql : `CASE WHEN ${isIndexed} THEN ${sql} END`)
      const equal = equalitySql(key, ours)
      return nullsMatch ? `(${equal} OR (${sql}) IS NULL AND ${ours} IS NULL)` : equal
    })
    return [...isIndexed === undefined ? [] : [isIndexed, ofNewRow(isIndexed)], ...equalities].join(" AND ")
  })
  const generated = computed.map((part) => `, ${named(part, typed(part.sql, part))}`).join("")
  const newRows = `(SELECT *${generated} FROM (${source} OFFSET 0) given) ${quote(relation.name)}`
  const wanted = `(SELECT ${parts.join(", ")} FROM ${newRows} OFFSET 0) pg_batcher`
  const select = `SELECT true AS existed, pg_batcher_ordinal AS ordinal, ${reader!.sql} FROM ${tableSql(relation)}`
  const where = `WHERE ${tests.join(" OR ")} LIMIT 1`
  // Such a table looks up one row at a time, and Citus refuses a LIMIT under LATERAL.
  return isTakenOver
    ? `${select}, ${wanted} ${where}`
    : `SELECT stored.* FROM ${wanted} ${join} LATERAL (${select} ${where}) stored ON true`
}
