/** Builds the query that finds the rows that a table would refuse, or that would wait for a lock. */
import type { Row } from "../../row/value.ts"
import { type Binding, changeOf } from "../catalog/binding.ts"
import { quote, quoteText, system } from "../connection/names.ts"
import type { Query } from "../connection/session.ts"
import { textArray } from "../plan/arrays.ts"
import type { Constraints } from "./constraints.ts"

/** What to look for. Each costs time, so a screen looks only for the kinds that the table has lately shown. */
export type Trouble = "duplicate" | "missing parent" | "check" | "type" | "null" | "lock"

/** Each expression over a row's columns gets a name, under which a subquery on the table itself can use it. */
class Expressions {
  readonly list: Array<string> = []

  add(sql: string): string {
    if (!this.list.includes(sql)) this.list.push(sql)
    return `pg_batcher.e${this.list.indexOf(sql)}`
  }
}

/** Succeeds with the `ordinal`, from 1, of each such row. `undefined` if there is nothing to ask. */
export const screenQuery = (
  binding: Binding,
  constraints: Constraints,
  rows: ReadonlyArray<Row>,
  troubles: ReadonlySet<Trouble>
): Query | undefined => {
  const expressions = new Expressions()
  const tests = testsFor(binding, constraints, troubles, expressions)
  const validates = troubles.has("type") && constraints.validatesInput
  const [sources, values, validities]: [Array<string>, Array<string>, Array<string>] = [[], [], []]
  const params: Array<unknown> = [rows.length]
  for (const column of binding.relation.columns) {
    const cell = binding.columns.indexOf(column)
    const isUsed = expressions.list.some((sql) => sql.includes(column.name) || sql.includes(quote(column.name)))
    const mayBeUnfit = validates && column.declared !== "text"
    if (cell < 0 || !(isUsed || mayBeUnfit)) {
      if (isUsed) values.push(`NULL::${column.type.sql} AS ${quote(column.name)}`)
      continue
    }
    sources.push(system`unnest($${params.push(textArray(rows, cell, column.type))}::text[]) AS v${cell}`)
    const isValid = mayBeUnfit ? system`pg_input_is_valid(v${cell}, ${quoteText(column.declared)})` : "true"
    if (mayBeUnfit) validities.push(`NOT ${isValid}`)
    if (isUsed) values.push(`CASE WHEN ${isValid} THEN v${cell}::${column.declared} END AS ${quote(column.name)}`)
  }
  if (validities.length > 0) {
    values.push(`${validities.join(" OR ")} AS pg_batcher_unfit`)
    tests.unshift(expressions.add("pg_batcher_unfit"))
  }
  if (tests.length === 0) return undefined
  const raw = [system`generate_series(1, $1::int4) AS pg_batcher_ordinal`, ...sources].join(", ")
  const typed = `SELECT ${["pg_batcher_ordinal", ...values].join(", ")} FROM (SELECT ${raw}) raw OFFSET 0`
  const named = ["pg_batcher_ordinal", ...expressions.list.map((sql, i) => `${sql} AS e${i}`)].join(", ")
  return {
    sql: `SELECT pg_batcher_ordinal AS ordinal FROM (SELECT ${named} FROM (${typed}) typed OFFSET 0) pg_batcher
      WHERE ${tests.join(" OR ")}`,
    params
  }
}

const testsFor = (
  binding: Binding,
  { checks, foreignKeys, uniques }: Constraints,
  troubles: ReadonlySet<Trouble>,
  expressions: Expressions
): Array<string> => {
  const { relation, upsert } = binding
  const equal = (theirs: ReadonlyArray<string>, ours = theirs) =>
    theirs.map((key, i) => `(${key}) = ${expressions.add(ours[i])}`).join(" AND ")
  const sameKey = ({ keys, predicate }: Constraints["uniques"][number]) =>
    equal(keys) + (predicate === null ? "" : ` AND ${predicate} AND ${expressions.add(predicate)}`)
  const given = (keys: ReadonlyArray<string>) => keys.map((key) => `${expressions.add(key)} IS NOT NULL`).join(" AND ")
  // Not EXISTS, which the planner may turn into a hash of the whole table.
  const found = (table: string, condition: string, lock = "") =>
    `(SELECT true FROM ${table} WHERE ${condition} LIMIT 1 ${lock}) IS NOT NULL`
  const isLocked = (table: string, condition: string, mode: string) =>
    `(${found(table, condition)} AND NOT ${found(table, condition, `FOR ${mode} SKIP LOCKED`)})`

  const keyed = uniques.filter(({ keys }) => keys.length > 0)
  const arbiters = keyed.filter((unique) => upsert?.arbiters.includes(relation.indexes[uniques.indexOf(unique)]))
  const tests: Array<string> = []
  if (troubles.has("check")) tests.push(...checks.map((check) => `NOT ${expressions.add(check)}`))
  for (const unique of troubles.has("duplicate") ? keyed : []) {
    if (arbiters.includes(unique) || changeOf(binding)) continue
    // An upsert may well meet its own row again.
    const isOtherRow = arbiters.map((arbiter) => ` AND (${sameKey(arbiter)}) IS NOT TRUE`).join("")
    if (upsert === undefined) {
      const partition = [...unique.keys, ...unique.predicate === null ? [] : [unique.predicate]].join(", ")
      const place = system`row_number() OVER (PARTITION BY ${partition} ORDER BY pg_batcher_ordinal)`
      const isIndexed = unique.predicate === null ? "" : ` AND ${expressions.add(unique.predicate)}`
      tests.push(`(${expressions.add(place)} > 1 AND ${given(unique.keys)}${isIndexed})`)
    }
    tests.push(found(relation.sql, sameKey(unique) + isOtherRow))
  }
  for (const { keys, parent, parentKeys } of foreignKeys) {
    if (troubles.has("missing parent")) tests.push(`(${given(keys)} AND NOT ${found(parent, equal(parentKeys, keys))})`)
    if (troubles.has("lock")) tests.push(isLocked(parent, equal(parentKeys, keys), "KEY SHARE"))
  }
  if (troubles.has("lock")) {
    const mode = upsert?.assignments === undefined
      ? "KEY SHARE"
      : changeOf(binding) === "delete"
      ? "UPDATE"
      : "NO KEY UPDATE"
    tests.push(...arbiters.map((arbiter) => isLocked(relation.sql, sameKey(arbiter), mode)))
  }
  return tests
}
