/** What the catalog says of a table that decides how its statements must be written. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { system } from "../../../internal/toolkit.ts"

export interface Traits {
  /** By column, the modifier of each interval that has one. It decides what `5` or `1:30` means. */
  readonly intervals: ReadonlyMap<string, number>
  /** Within one statement, the table's code would see a later row or miss an earlier one. */
  readonly needsStatementPerRow: boolean
}

const intervalsSql = system`
  WITH RECURSIVE typed (name, type, modifier) AS (
    SELECT attname::text, atttypid, atttypmod FROM pg_attribute WHERE attrelid = $1::regclass
    UNION ALL
    SELECT name, typbasetype, typtypmod FROM typed, pg_type t WHERE (t.oid = type) AND (typtype = 'd')
  )
  SELECT name, modifier FROM typed WHERE (type = 'interval'::regtype) AND (modifier >= 0)`

/** Of `pg_trigger.tgtype`. */
const bit = { row: 1, before: 2, insert: 4, update: 16, insteadOf: 64 }
const relations = system`'${"pg_catalog.pg_class"}'::regclass`

/**
 * Looks in the table, its partitions and a view's sources. A row's AFTER trigger waits for the statement's end. A
 * STABLE function, or a subquery in a policy or a check option, sees the table as it was at the statement's start.
 */
const perRowSql = system`
  WITH RECURSIVE family (id) AS (
    SELECT $1::regclass::oid
    UNION
    SELECT member FROM family, LATERAL (
      SELECT inhrelid FROM pg_inherits WHERE inhparent = id
      UNION
      SELECT refobjid FROM pg_rewrite r, pg_depend
      WHERE (ev_class = id) AND (classid = r.tableoid) AND (objid = r.oid) AND (refclassid = ${relations})
    ) members (member)
  )
  SELECT FROM family WHERE EXISTS (
    SELECT FROM pg_trigger
    WHERE (tgrelid = id) AND NOT (tgisinternal OR tginitdeferred) AND (tgenabled <> 'D')
      AND ((tgtype::int4 & ${bit.row | bit.before | bit.insteadOf}) = ${bit.row}) AND ((tgtype::int4 & $2::int4) > 0)
  ) OR EXISTS (
    SELECT FROM pg_depend part, pg_depend used, pg_proc p
    WHERE (part.refclassid = ${relations}) AND (part.refobjid = id) AND (part.deptype <> 'n')
      AND (used.classid = part.classid) AND (used.objid = part.objid)
      AND (used.refclassid = p.tableoid) AND (used.refobjid = p.oid) AND (provolatile = 's')
  ) OR EXISTS (
    SELECT FROM pg_policy WHERE (polrelid = id) AND (concat(polqual, polwithcheck) ~ 'SUBLINK')
  ) OR EXISTS (
    SELECT FROM pg_rewrite WHERE (ev_class = id) AND (ev_action::text ~ 'SUBLINK')
  )`

export const readTraits = Effect.fnUntraced(function*(sql: SqlClient, table: string, mayUpdate: boolean) {
  const intervals = yield* sql.unsafe<{ name: string; modifier: number }>(intervalsSql, [table])
  const needsStatementPerRow = yield* sql.unsafe(perRowSql, [table, bit.insert | (mayUpdate ? bit.update : 0)]).pipe(
    Effect.map((found) => found.length > 0),
    // The role may not read one of the catalogs.
    Effect.catchIf((error) => error.reason._tag === "AuthorizationError", () => Effect.succeed(true))
  )
  return {
    intervals: new Map(intervals.map(({ modifier, name }) => [name, modifier])),
    needsStatementPerRow
  } satisfies Traits
})
