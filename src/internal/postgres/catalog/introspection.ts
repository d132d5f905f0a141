/** The SQL that reads a table's columns, types and indexes, and that tells when they have changed. */
import { firstUserOid, system } from "../connection/names.ts"
import { columnsSumSql, versionOf } from "../sharing/checksum.ts"
import { keepsSnapshotSql, maySetConfigSql } from "../sharing/footprint.ts"
import { expressionsSql, expressionsVersionSql } from "./keyTexts.ts"

/** In what follows, `table` is SQL for a table's OID, and `types` for an array of OIDs. */
const columnsVersionSql = (table: string): string => columnsSumSql(`ARRAY[${table}]`)

export const fieldsVersionSql = (types: string): string =>
  versionOf(
    system`pg_attribute c WHERE attrelid = ANY (ARRAY(SELECT typrelid FROM pg_type WHERE oid = ANY (${types})))`
  )

/**
 * The default of the column `a`, as this session would write it, and so as this session will read it. Given the table,
 * `pg_get_expr` would wait for its lock, and only a generated column needs that.
 */
const defaultSql = system`COALESCE(
  CASE WHEN a.attgenerated <> '' THEN 'DEFAULT' END,
  (SELECT pg_get_expr(adbin, 0) FROM pg_attrdef WHERE adrelid = a.attrelid AND adnum = a.attnum),
  (SELECT pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE oid = a.atttypid AND a.atttypid >= ${firstUserOid}::oid)
)`

/** Changes if a default does, or if its text would mean something else in the session that asks. */
export const defaultsVersionSql = (table: string): string =>
  versionOf(
    system`pg_attribute a WHERE attrelid = ${table} AND attnum > 0`,
    system`hashtextextended(concat(attname, attidentity, ${defaultSql}), 0)`
  )

/** Under other settings, the text of a date or of a float may not read back as the same value. */
export const printsExactlySql = system`(starts_with(current_setting('DateStyle'), 'ISO')
  AND current_setting('extra_float_digits')::int4 > 0)`

/** Naming an object needs a right to its schema, which using it as a default does not. */
const maySpellSql = system`NOT EXISTS (
  SELECT FROM (SELECT ${defaultSql} AS text OFFSET 0) d WHERE text IS NOT NULL AND (NOT ${printsExactlySql}
    OR strpos(text, '.') > 0 AND EXISTS (
      SELECT FROM pg_namespace
      WHERE strpos(text, concat(quote_ident(nspname), '.')) > 0 AND NOT has_schema_privilege(oid, 'USAGE')
    ))
)`

export const readsArrayNullsSql = system`current_setting('array_nulls')::bool`

/** What the session and its role allow. */
const abilitiesSql = (table: string, types: string) => system`json_build_object(
    'keepsSnapshot', ${keepsSnapshotSql},
    'maySetConfig', ${maySetConfigSql},
    'mayInsertAll', has_table_privilege(${table}, 'INSERT'),
    'mayLock', has_table_privilege(${table}, 'INSERT'),
    'maySendArrays', ${maySetConfigSql} AND ${readsArrayNullsSql} AND NOT EXISTS (
      SELECT FROM pg_type WHERE oid = ANY (${types}) AND NOT has_schema_privilege(typnamespace, 'USAGE')
    )
  )`

/** A text that changes when anything that `relationSql` reads does. */
export const relationVersionSql = (
  table: string,
  types: string
): string => system`concat_ws(' ', ${table}, ${columnsVersionSql(table)}, ${defaultsVersionSql(table)}, ${
  fieldsVersionSql(types)
},
    (SELECT concat(relnamespace::regnamespace, relhasrules) FROM pg_class WHERE oid = ${table}),
    ${versionOf(system`pg_index c WHERE indrelid = ${table}`)},
    ${versionOf(system`pg_constraint c WHERE conrelid = ${table}`)},
    ${
      versionOf(
        system`pg_type c WHERE oid = ANY (${types}) AND oid >= ${firstUserOid}::oid`,
        system`c.xmin::text::int8 + hashtext(typnamespace::regnamespace::text)`
      )
    },
    ARRAY(SELECT attnum FROM pg_attribute a WHERE attrelid = ${table} AND attnum > 0 AND NOT ${maySpellSql} ORDER BY 1),
    ${abilitiesSql(table, types)})`

const oidOfName = system`to_regclass($1::text)::oid`

/** Far cheaper than reading the definition. `$1` is the table's name, and `$2` its types as last read. */
export const currentVersionSql = system`SELECT ${relationVersionSql(oidOfName, system`$2::oid[]`)} AS version`

/** The same, for a relation that was read with its expressions. */
export const currentVersionsSql = `${currentVersionSql}, ${expressionsVersionSql(oidOfName)} AS expressions`

const usedTypes = "ARRAY(SELECT oid FROM used)"

/** The types that a query gives, and all that they are made of. */
const usedSql = (seeds: string) => system`used (oid) AS (
  ${seeds}
  UNION
  SELECT unnest((
    SELECT ARRAY[t.typbasetype, t.typelem]
      || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0)
      || ARRAY(SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid)
      || ARRAY(SELECT rngtypid FROM pg_range WHERE rngmultitypid = t.oid)
    FROM pg_type t WHERE t.oid = used.oid
  )) FROM used
)`

const typeRowsSql = system`ARRAY(
    SELECT json_build_object(
      'oid', t.oid::int8,
      'sql', format('%s.%I', typnamespace::regnamespace, typname),
      'name', typname,
      'builtIn', typnamespace = '${"pg_catalog"}'::regnamespace::oid,
      'hasArray', typarray <> 0::oid,
      'delimiter', typdelim,
      'isText', typcategory = 'S',
      'isEnum', typtype = 'e',
      'isPseudo', typtype = 'p',
      'sendsBinary', typsend::oid <> 0::oid,
      'base', CASE WHEN typtype = 'd' THEN typbasetype::int8 END,
      'element', CASE WHEN typinput::oid = '${"pg_catalog.array_in"}'::regproc::oid THEN typelem::int8 END,
      'subtype', (SELECT rngsubtype::int8 FROM pg_range WHERE rngtypid = t.oid),
      'range', (SELECT rngtypid::int8 FROM pg_range WHERE rngmultitypid = t.oid),
      'fields', CASE WHEN typtype = 'c' THEN ARRAY(
        SELECT json_build_object('name', attname, 'type', atttypid::int8) FROM pg_attribute
        WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum
      ) END
    ) FROM pg_type t WHERE t.oid = ANY (${usedTypes}) ORDER BY t.oid
  )`

/** One JSON text. `$1` is an array of the types' OIDs. */
export const typesSql = system`WITH RECURSIVE ${
  usedSql(system`SELECT unnest($1::oid[])`)
} SELECT to_json(${typeRowsSql})::text AS types`

/** One JSON text, or no row if there is no such table. */
export const relationSql = (withExpressions: boolean): string => system`
WITH RECURSIVE rel AS (
  SELECT oid AS id, relkind, relname, relnamespace, relhasrules, relnatts FROM pg_class
  WHERE oid = ${oidOfName} AND relkind = ANY ('{r,p,v,f}')
), columns AS (
  SELECT a.* FROM pg_attribute a, rel WHERE a.attrelid = rel.id AND a.attnum > 0 AND NOT a.attisdropped
), ${usedSql("SELECT atttypid FROM columns")}
SELECT json_build_object(
  'oid', rel.id::int8,
  'schema', (SELECT nspname FROM pg_namespace WHERE oid = relnamespace),
  'name', relname,
  'kind', relkind,${withExpressions ? `\n  'expressions', ${expressionsSql("rel.id")},` : ""}
  'hasRules', relhasrules,
  'width', relnatts,
  'rowType', format('%s.%I', relnamespace::regnamespace, relname),
  'session', ${abilitiesSql("rel.id", usedTypes)},
  'versions', json_build_object(
    'whole', ${relationVersionSql("rel.id", usedTypes)},
    'columns', ${columnsVersionSql("rel.id")}::text,
    'defaults', ${defaultsVersionSql("rel.id")}::text,
    'fields', ${fieldsVersionSql(usedTypes)}::text
  ),
  'constraints', ARRAY(SELECT conname FROM pg_constraint WHERE conrelid = rel.id AND contype = ANY ('{p,u,x}')),
  'constraintColumns', (
    SELECT COALESCE(json_object_agg(conname, ARRAY(SELECT attname FROM columns WHERE attnum = ANY (conkey))), '{}')
    FROM pg_constraint WHERE conrelid = rel.id AND contype <> 'x'
  ),
  'columns', ARRAY(
    SELECT json_build_object(
      'name', attname,
      'typeOid', atttypid::int8,
      'declared', format_type(atttypid, atttypmod),
      'hasLength', atttypmod >= 0,
      'notNull', attnotnull,
      'isInKey', EXISTS (
        SELECT FROM pg_index WHERE indrelid = attrelid AND (indisunique OR indisexclusion) AND (attnum = ANY (indkey::int2[])
          OR regexp_like(concat(indexprs, indpred), concat(':varattno (0|', attnum, ') ')))
      ),
      'identity', attidentity <> '',
      'computed', attgenerated <> '',
      'generated', attgenerated <> '' OR attidentity = 'a',
      'default', ${defaultSql},
      'maySpellDefault', ${maySpellSql}
    ) FROM columns a ORDER BY attnum
  ),
  'indexes', ARRAY(
    SELECT json_build_object(
      'constraint', (SELECT min(conname) FROM pg_constraint
        WHERE conrelid = indrelid AND conindid = indexrelid AND contype <> 'f'),
      'isPrimary', indisprimary,
      'isExclusion', indisexclusion,
      'isPartial', indpred IS NOT NULL,
      'nullsMatch', indnullsnotdistinct OR indisexclusion,
      'keys', ARRAY(
        SELECT json_build_object(
          'column', (SELECT attname FROM columns WHERE attnum = k.number),
          'sortable', NOT indisexclusion AND (SELECT opcdefault FROM pg_opclass WHERE oid = k.class),
          'isLoose', EXISTS (
            SELECT FROM pg_collation WHERE NOT collisdeterministic
              AND oid = ANY (ARRAY[k.coll, (SELECT attcollation FROM columns WHERE attnum = k.number)])
          ),
          'isCollated', k.coll <> 0::oid
        ) FROM ROWS FROM (unnest(indkey::int2[]), unnest(indclass::oid[]), unnest(indcollation::oid[]))
          WITH ORDINALITY k (number, class, coll, place)
        WHERE k.place < (indnkeyatts + 1) ORDER BY k.place
      )
    ) FROM pg_index WHERE indrelid = rel.id AND (indisunique OR indisexclusion) ORDER BY indexrelid
  ),
  'types', ${typeRowsSql}
)::text AS definition FROM rel`

/** The names to suggest from when a table is missing. `$1` is its schema, or NULL for the search path. */
export const tableNamesSql = system`
SELECT relname::text AS name FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind = ANY ('{r,p,v,f}') AND NOT relispartition
  AND CASE WHEN $1::text IS NULL THEN nspname = ANY (current_schemas(false)) ELSE nspname = $1::text END
LIMIT 10000`
