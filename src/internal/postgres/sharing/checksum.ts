/** Conditions that hold until some rows of the catalog change. */
import { oidsLiteral, system } from "../connection/names.ts"

/** A row's `xmin` changes when another transaction changes the row, and its `ctid` when the same one does. */
export const versionOf = (rows: string, number = system`c.xmin::text::int8 + hashtid(c.ctid)`): string =>
  system`(SELECT COALESCE(sum(${number}), 0) FROM ${rows})`

export const equals = (version: string, value: string | bigint): string =>
  system`${version} = '${String(value)}'::numeric`

/** A sum over some tables' rows in the catalog. Two for different tables add up to one for them all. */
export interface Checksum {
  /** Takes SQL for an array of the tables' OIDs. */
  readonly sumOf: (tables: string) => string
  readonly tables: ReadonlyArray<number>
  readonly value: bigint
  readonly sql: string
}

export const checksum = (sumOf: Checksum["sumOf"], tables: ReadonlyArray<number>, value: bigint): Checksum => ({
  sumOf,
  tables,
  value,
  sql: equals(sumOf(oidsLiteral(tables)), value)
})

export type Condition = string | Checksum

/** SQL that is true if all of them are, with as few subqueries as possible. */
export const merge = (conditions: ReadonlyArray<Condition>): string => {
  const sums: Array<Array<Checksum>> = []
  const tests: Array<string> = []
  for (const condition of conditions) {
    if (typeof condition === "string") {
      tests.push(condition)
      continue
    }
    const addsUp = ({ sumOf, tables }: Checksum) =>
      sumOf === condition.sumOf && !tables.some((oid) => condition.tables.includes(oid))
    const terms = sums.find((others) => others.every(addsUp))
    if (terms === undefined) sums.push([condition])
    else terms.push(condition)
  }
  for (const terms of sums) {
    const total = () => terms.reduce((sum, { value }) => sum + value, 0n)
    tests.push(
      terms.length === 1 ? terms[0].sql : checksum(terms[0].sumOf, terms.flatMap(({ tables }) => tables), total()).sql
    )
  }
  return tests.length === 0 ? "true" : tests.join(" AND ")
}
