/** Explains an insert into each table of a database. It needs no right but to read the catalog. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Explanation } from "../../../Api.ts"
import type { TableName } from "../../row/tableName.ts"
import { labelled, system } from "../connection/names.ts"
import type { Session } from "../connection/session.ts"
import { readFootprint, readFootprints } from "./footprint.ts"
import { tablesNamedParams, tablesNamedSql } from "./objects.ts"
import { explanationOf } from "./reasons.ts"
import type { Origin } from "./walk.ts"

export interface TableExplanation extends Explanation {
  readonly table: string
}

const listSql = (condition: string) =>
  labelled(
    "lists tables",
    system`SELECT c.oid::int8::text AS oid, concat(nspname, '.', relname) AS name
      FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE ${condition} ORDER BY nspname, relname`
  )

/** A partition is explained with its parent. What belongs to an extension is not the app's to write. */
const isAppsTable = system`relkind = ANY ('{r,p,f}') AND NOT relispartition AND relpersistence <> 't'
  AND nspname <> ALL ('{${"pg_catalog"},information_schema}') AND NOT EXISTS (
    SELECT FROM pg_depend WHERE deptype = 'e'
      AND ((classid = 1259::oid AND objid = c.oid) OR (classid = 2615::oid AND objid = n.oid))
  )`

const originOf = (oid: unknown): Origin => ({ table: { oid: Number(oid), version: "", updates: undefined }, sql: [] })

/** Every table, or the one that is named, if it exists. */
export const explainTables = Effect.fnUntraced(function*(
  session: Session,
  only: TableName | undefined
): Effect.fn.Return<ReadonlyArray<TableExplanation>, SqlError> {
  const { rows } = yield* session.query(
    only === undefined ? { sql: listSql(isAppsTable), params: [] } : {
      sql: listSql(system`c.oid = ANY (SELECT oid FROM (${tablesNamedSql("$1", "$2")}) named)`),
      params: tablesNamedParams([only])
    }
  )
  if (rows.length === 0) return []
  const pooled = yield* readFootprints(session, rows.map(({ oid }) => originOf(oid)), [])
  return yield* Effect.forEach(
    rows,
    Effect.fnUntraced(function*({ name, oid }, i) {
      // Among the others, a table may have looked worse than it is.
      const isSettled = rows.length === 1 || explanationOf(pooled[i]).sharing === "statement"
      const footprint = isSettled ? pooled[i] : yield* readFootprint(session, originOf(oid))
      return { table: name as string, ...explanationOf(footprint) }
    })
  )
})
