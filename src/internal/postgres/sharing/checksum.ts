/** Conditions that hold until some rows of the catalog change. */
import { system } from "../connection/names.ts"

/** A row's `xmin` changes when another transaction changes the row, and its `ctid` when the same one does. */
export const versionOf = (rows: string, number = system`c.xmin::text::int8 + hashtid(c.ctid)`): string =>
  system`(SELECT COALESCE(sum(${number}), 0) FROM ${rows})`

export const columnsSumSql = (tables: string): string =>
  versionOf(system`pg_attribute c WHERE attrelid = ANY (${tables}) AND attnum > 0`)

export const equals = (version: string, value: string | bigint): string => system`${version} = '${String(value)}'`

/** A sum over some tables' rows in the catalog. Two for different tables add up to one for them all. */
export interface Checksum {
  /** Takes SQL for an array of the tables' OIDs. */
  readonly sumOf: (tables: string) => string
  readonly tables: ReadonlyArray<number>
  readonly value: bigint
}

/** A string is SQL that is true or false. */
export type Condition = string | Checksum

/** With as few subqueries as possible, which the server must plan. That gains a half on a flush of 12 tables. */
export const allOf = (conditions: ReadonlyArray<Condition>): string => {
  const sums: Array<Checksum> = []
  for (const term of conditions.filter((condition) => typeof condition !== "string")) {
    const i = sums.findIndex((sum) => sum.sumOf === term.sumOf && !term.tables.some((oid) => sum.tables.includes(oid)))
    if (i < 0) sums.push(term)
    else sums[i] = { ...term, tables: [...sums[i].tables, ...term.tables], value: sums[i].value + term.value }
  }
  const tests = sums.map(({ sumOf, tables, value }) => equals(sumOf(`'{${tables.join()}}'`), value))
  return [...conditions.filter((condition) => typeof condition === "string"), ...tests].join(" AND ") || "true"
}
