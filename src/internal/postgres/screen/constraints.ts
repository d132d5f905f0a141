/** A table's constraints as SQL, for predicting which rows they will refuse. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Relation } from "../catalog/relation.ts"
import { system } from "../connection/names.ts"
import type { Query, QueryResult } from "../connection/session.ts"

/** Expressions name the table's columns without a qualifier. */
export interface Constraints {
  readonly checks: ReadonlyArray<string>
  /** In the order of `Relation.indexes`. An exclusion constraint has no keys. */
  readonly uniques: ReadonlyArray<{ readonly keys: ReadonlyArray<string>; readonly predicate: string | null }>
  /** Without those whose parents a policy may hide from a query, though not from the key's own check. */
  readonly foreignKeys: ReadonlyArray<{
    readonly parent: string
    readonly keys: ReadonlyArray<string>
    readonly parentKeys: ReadonlyArray<string>
  }>
  /** The server has `pg_input_is_valid`. */
  readonly validatesInput: boolean
}

const namesOf = (
  table: string,
  numbers: string
) => system`ARRAY(SELECT quote_ident(attname) FROM unnest(${numbers}) WITH ORDINALITY k (number, place), pg_attribute
    WHERE attrelid = ${table} AND attnum = k.number ORDER BY k.place)`

const constraintsSql = system`SELECT json_build_object(
  'checks', ARRAY(SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint WHERE conrelid = $1::oid AND contype = 'c'),
  'uniques', ARRAY(
    SELECT json_build_object(
      'keys', ARRAY(SELECT pg_get_indexdef(indexrelid, k, true) FROM generate_series(1, indnkeyatts) k WHERE indisunique),
      'predicate', pg_get_expr(indpred, indrelid)
    ) FROM pg_index WHERE indrelid = $1::oid AND (indisunique OR indisexclusion) ORDER BY indexrelid
  ),
  'foreignKeys', ARRAY(
    SELECT json_build_object(
      'parent', confrelid::regclass::text,
      'keys', ${namesOf("c.conrelid", "c.conkey")},
      'parentKeys', ${namesOf("c.confrelid", "c.confkey")}
    ) FROM pg_constraint c WHERE conrelid = $1::oid AND contype = 'f' AND has_table_privilege(confrelid, 'SELECT')
      AND NOT row_security_active(confrelid)
      AND NOT EXISTS (SELECT FROM pg_constraint p WHERE p.oid = c.conparentid AND p.conrelid = c.conrelid)
  ),
  'validatesInput', current_setting('server_version_num')::int4 >= 160000
)::text AS constraints`

export const readConstraints = (
  run: (query: Query) => Effect.Effect<QueryResult, SqlError>,
  { oid }: Relation
): Effect.Effect<Constraints, SqlError> =>
  Effect.map(
    run({ sql: constraintsSql, params: [String(oid)] }),
    ({ rows }) => JSON.parse(rows[0].constraints as string) as Constraints
  )
