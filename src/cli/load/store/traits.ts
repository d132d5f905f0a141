/** What the catalog says of a table that decides how its statements must be written. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { system } from "../../../internal/toolkit.ts"

export interface Traits {
  /** By column, the modifier of each interval that has one. It decides what `5` or `1:30` means. */
  readonly intervals: ReadonlyMap<string, number>
}

const intervalsSql = system`
  WITH RECURSIVE typed (name, type, modifier) AS (
    SELECT attname::text, atttypid, atttypmod FROM pg_attribute WHERE attrelid = $1::regclass
    UNION ALL
    SELECT name, typbasetype, typtypmod FROM typed, pg_type t WHERE (t.oid = type) AND (typtype = 'd')
  )
  SELECT name, modifier FROM typed WHERE (type = 'interval'::regtype) AND (modifier >= 0)`

export const readTraits = Effect.fnUntraced(function*(sql: SqlClient, table: string) {
  const intervals = yield* sql.unsafe<{ name: string; modifier: number }>(intervalsSql, [table])
  return { intervals: new Map(intervals.map(({ modifier, name }) => [name, modifier])) } satisfies Traits
})
