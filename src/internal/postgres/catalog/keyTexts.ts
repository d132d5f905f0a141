/**
 * The SQL of a table's unique keys. Only tables that name an index or look up stored rows read it, since printing an
 * expression waits for the table's lock.
 */
import { system } from "../connection/names.ts"
import { versionOf } from "../sharing/checksum.ts"

export interface IndexText {
  readonly name: string
  readonly predicate: string | null
  readonly keys: ReadonlyArray<{
    /** A column's name or an expression. */
    readonly sql: string
    /** These two are `null` if the role may not name them. */
    readonly collation: string | null
    readonly operatorClass: string | null
    /** True of two keys that conflict. */
    readonly operator: string
  }>
}

export interface ColumnText {
  /** If it is not the type's own. */
  readonly collation: string | null
  readonly generatedAs: string | null
  /** The equality that an index on it would have by default. */
  readonly operator: string
}

/** Each text is as the session that read it would write it. */
export interface Expressions {
  /** In the order of the relation's own. */
  readonly indexes: ReadonlyArray<IndexText>
  readonly columns: ReadonlyArray<ColumnText>
  readonly version: string
  readonly indexesVersion: string
}

const uniqueIndexes = (table: string) => system`pg_index WHERE indrelid = ${table} AND (indisunique OR indisexclusion)`

/** In what follows, `table` is SQL for a table's OID. This changes with an index's name, too. */
export const indexesVersionSql = (table: string): string =>
  versionOf(uniqueIndexes(table), system`hashtextextended(pg_get_indexdef(indexrelid), 0)`)

export const expressionsVersionSql = (table: string): string =>
  system`concat_ws(' ', ${indexesVersionSql(table)}, ${columnsSql(table)})`

const collationSql = (oid: string) => system`(SELECT format('%s.%I', collnamespace::regnamespace, collname)
  FROM pg_collation WHERE oid = ${oid} AND has_schema_privilege(collnamespace, 'USAGE'))`

/** Of the operator class `c`. A unique index is a B-tree, whose third strategy is equality. */
const equalitySql = system`(SELECT amopopr FROM pg_amop WHERE amopfamily = c.opcfamily
  AND amoplefttype = c.opcintype AND amoprighttype = c.opcintype AND amopstrategy = 3)`

/** `regoper` qualifies any name that is overloaded. A type with no class of its own borrows a built-in one. */
const columnsSql = (table: string) => system`ARRAY(
  SELECT json_build_object(
    'collation', CASE WHEN attcollation <> (SELECT typcollation FROM pg_type WHERE oid = atttypid)
      THEN ${collationSql("attcollation")} END,
    'generatedAs', (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef
      WHERE adrelid = attrelid AND adnum = attnum AND attgenerated <> ''),
    'operator', COALESCE((
      SELECT ${equalitySql}::regoper::text FROM pg_opclass c, pg_type t
      WHERE t.oid = atttypid AND opcdefault AND opcmethod = 403::oid AND opcintype = ANY (ARRAY[t.oid, typbasetype])
    ), '${"pg_catalog.="}')
  ) FROM pg_attribute WHERE attrelid = ${table} AND attnum > 0 AND NOT attisdropped ORDER BY attnum
)`

const operatorSql = system`COALESCE(
  (SELECT conexclop[k.place] FROM pg_constraint WHERE conrelid = indrelid AND conindid = indexrelid AND indisexclusion),
  (SELECT ${equalitySql} FROM pg_opclass c WHERE c.oid = k.class)
)::regoper::text`

export const expressionsSql = (table: string): string => system`json_build_object(
  'version', ${expressionsVersionSql(table)},
  'indexesVersion', ${indexesVersionSql(table)}::text,
  'columns', ${columnsSql(table)},
  'indexes', ARRAY(
    SELECT json_build_object(
      'name', (SELECT relname FROM pg_class WHERE oid = indexrelid),
      'predicate', pg_get_expr(indpred, indrelid),
      'keys', ARRAY(
        SELECT json_build_object(
          'sql', pg_get_indexdef(indexrelid, k.place::int4, false),
          'collation', ${collationSql("k.coll")},
          'operatorClass', (SELECT format('%s.%I', opcnamespace::regnamespace, opcname) FROM pg_opclass
            WHERE oid = k.class AND has_schema_privilege(opcnamespace, 'USAGE')),
          'operator', ${operatorSql}
        ) FROM ROWS FROM (unnest(indclass::oid[]), unnest(indcollation::oid[])) WITH ORDINALITY k (class, coll, place)
        ORDER BY k.place
      )
    ) FROM ${uniqueIndexes(table)} ORDER BY indexrelid
  )
)`
