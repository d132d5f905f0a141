/** Finds the modifier of each interval column that has one, which decides what `5` or `1:30` means. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { system } from "../../../internal/toolkit.ts"

const intervalsSql = system`
  WITH RECURSIVE typed (name, type, modifier) AS (
    SELECT attname::text, atttypid, atttypmod FROM pg_attribute WHERE attrelid = $1::regclass
    UNION ALL
    SELECT name, typbasetype, typtypmod FROM typed, pg_type t WHERE (t.oid = type) AND (typtype = 'd')
  )
  SELECT name, modifier FROM typed WHERE (type = 'interval'::regtype) AND (modifier >= 0)`

/** By the column's name. */
export const readIntervals = (sql: SqlClient, table: string) =>
  Effect.map(
    sql.unsafe<{ name: string; modifier: number }>(intervalsSql, [table]),
    (rows): ReadonlyMap<string, number> => new Map(rows.map(({ modifier, name }) => [name, modifier]))
  )
