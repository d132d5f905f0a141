/** Conditions that hold until some rows of the catalog change. */
import { system } from "../connection/names.ts"

/** SQL that is true or false. */
export type Condition = string

/** A row's `xmin` changes when another transaction changes the row, and its `ctid` when the same one does. */
export const versionOf = (rows: string, number = system`c.xmin::text::int8 + hashtid(c.ctid)`): string =>
  system`(SELECT COALESCE(sum(${number}), 0) FROM ${rows})`

export const equals = (version: string, value: string): Condition => system`${version} = '${value}'::numeric`

export const allOf = (conditions: ReadonlyArray<Condition>): Condition => conditions.join(" AND ") || "true"
