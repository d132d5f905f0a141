/** The SQL that reads a table's definition. */

/** For each aspect of a table: a catalog, its column for the table, and a number that changes when a row of it does. */
const aspects = {
  columns: [
    "pg_attribute",
    "attnum > 0 AND attrelid",
    `c.xmin::text::int8 + CASE WHEN atttypid < 16384 THEN 0
       ELSE (SELECT t.xmin::text::int8 + pg_catalog.hashtext(t.typnamespace::regnamespace::text)
         FROM pg_catalog.pg_type t WHERE t.oid = atttypid) END`
  ],
  defaults: ["pg_attrdef", "adrelid", "c.oid::int8"],
  triggers: ["pg_trigger", "tgrelid", "c.xmin::text::int8"],
  rules: ["pg_rewrite", "ev_class", "c.oid::int8"],
  partitions: ["pg_inherits", "inhparent", "inhrelid::int8"],
  indexes: ["pg_index", "indrelid", "indexrelid::int8"]
}

export type Aspect = keyof typeof aspects

/** A number that changes when the aspect does. `oid` is an SQL expression for the table's OID. */
export const aspectSql = (aspect: Aspect, oid: string): string => {
  const [catalog, table, version] = aspects[aspect]
  return `(SELECT coalesce(pg_catalog.sum(${version}), 0) FROM pg_catalog.${catalog} c WHERE ${table} = ${oid})`
}

const allAspects = (oid: string) =>
  `json_build_object(${(Object.keys(aspects) as Array<Aspect>).map((key) => `'${key}', ${aspectSql(key, oid)}::text`)})`

const fingerprint = (oid: string) => `${oid}::text || ${allAspects(oid)}::text`

const oidOfName = "pg_catalog.to_regclass($1::text)::oid"

/** Far cheaper than reading the definition, to learn that it has not changed. */
export const fingerprintSql = `SELECT ${fingerprint(oidOfName)} AS fingerprint`

// Bits of pg_trigger.tgtype: 1 row, 2 before, 4 insert, 16 update, 64 instead of.
const hasTrigger = (condition: string) => `EXISTS (SELECT FROM triggers WHERE NOT tgisinternal AND ${condition})`

/** One JSON text, or no row if there is no such table. The "family" is the table, its partitions, and a view's sources. */
export const relationSql = `
WITH RECURSIVE rel AS (
  SELECT oid, relkind, reltype, relnamespace FROM pg_catalog.pg_class WHERE oid = ${oidOfName} AND relkind IN ('r', 'p', 'v', 'f')
), walk(oid) AS (
  SELECT oid FROM rel
  UNION
  SELECT unnest(ARRAY(
    SELECT inhrelid FROM pg_catalog.pg_inherits WHERE inhparent = walk.oid
    UNION ALL
    SELECT d.refobjid FROM pg_catalog.pg_rewrite r JOIN pg_catalog.pg_depend d
      ON d.classid = 'pg_catalog.pg_rewrite'::regclass AND d.objid = r.oid
      WHERE r.ev_class = walk.oid AND d.refclassid = 'pg_catalog.pg_class'::regclass
  )) FROM walk
), family AS (
  SELECT ARRAY(SELECT oid FROM walk) AS oids
), triggers AS (
  SELECT t.* FROM pg_catalog.pg_trigger t, family WHERE t.tgrelid = ANY (oids)
), columns AS (
  SELECT a.* FROM pg_catalog.pg_attribute a, rel WHERE a.attrelid = rel.oid AND a.attnum > 0 AND NOT a.attisdropped
), used(oid) AS (
  SELECT unnest(ARRAY(SELECT atttypid FROM columns))
  UNION
  SELECT unnest((
    SELECT ARRAY[t.typbasetype, t.typelem]
      || ARRAY(SELECT atttypid FROM pg_catalog.pg_attribute WHERE attrelid = t.typrelid AND attnum > 0)
      || ARRAY(SELECT rngsubtype FROM pg_catalog.pg_range WHERE rngtypid = t.oid)
      || ARRAY(SELECT rngtypid FROM pg_catalog.pg_range WHERE rngmultitypid = t.oid)
    FROM pg_catalog.pg_type t WHERE t.oid = used.oid
  )) FROM used
)
SELECT json_build_object(
  'oid', rel.oid::int8,
  'schema', (SELECT nspname FROM pg_catalog.pg_namespace WHERE oid = relnamespace),
  'isView', relkind = 'v',
  'isPlain', relkind = 'r',
  'rowType', reltype::regtype::text,
  'aspects', ${allAspects("rel.oid")},
  'fingerprint', ${fingerprint("rel.oid")},
  'family', oids::int8[],
  'references', ARRAY(SELECT confrelid::int8 FROM pg_catalog.pg_constraint WHERE contype = 'f' AND conrelid = ANY (oids)),
  'constraints', ARRAY(SELECT conname FROM pg_catalog.pg_constraint WHERE conrelid = rel.oid AND contype IN ('p', 'u', 'x')),
  'hasRules', EXISTS (SELECT FROM pg_catalog.pg_rewrite WHERE ev_class = ANY (oids) AND ev_type = '3'),
  'hasForeign', EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid = ANY (oids) AND relkind = 'f'),
  'hasPolicies', EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid = ANY (oids) AND relrowsecurity),
  'policyReadsItself', EXISTS (
    SELECT FROM pg_catalog.pg_policy WHERE polrelid = ANY (oids) AND concat(polqual, polwithcheck) LIKE concat('%:relid ', polrelid, ' %')
  ),
  'hasDeferred', EXISTS (SELECT FROM triggers WHERE tginitdeferred),
  'beforeInsert', ${hasTrigger("tgtype & 5 = 5 AND tgtype & 66 <> 0")},
  'beforeUpdate', ${hasTrigger("tgtype & 17 = 17 AND tgtype & 66 <> 0")},
  'afterInsert', ${hasTrigger("tgtype & 5 = 5 AND tgtype & 66 = 0")},
  'afterUpdate', ${hasTrigger("tgtype & 17 = 17 AND tgtype & 66 = 0")},
  'watchesColumns', ${hasTrigger("cardinality(tgattr::int2[]) > 0")},
  'columns', ARRAY(
    SELECT json_build_object(
      'name', attname,
      'typeOid', atttypid::int8,
      'declared', format_type(atttypid, atttypmod),
      'notNull', attnotnull,
      'identity', attidentity <> '',
      'generated', attgenerated <> '' OR attidentity = 'a',
      'default', coalesce(
        (SELECT pg_get_expr(adbin, adrelid) FROM pg_catalog.pg_attrdef WHERE adrelid = attrelid AND adnum = attnum),
        (SELECT pg_get_expr(typdefaultbin, 0) FROM pg_catalog.pg_type WHERE oid = atttypid)
      )
    ) FROM columns ORDER BY attnum
  ),
  'indexes', ARRAY(
    SELECT json_build_object(
      'constraint', (SELECT min(conname) FROM pg_catalog.pg_constraint
        WHERE conrelid = indrelid AND conindid = indexrelid AND contype <> 'f'),
      'isPrimary', indisprimary,
      'isPartial', indpred IS NOT NULL,
      'keys', ARRAY(
        SELECT json_build_object(
          'column', (SELECT attname FROM columns WHERE attnum = indkey[k]),
          'sortable', NOT indisexclusion AND (SELECT opcdefault FROM pg_catalog.pg_opclass WHERE oid = indclass[k]),
          'collation', (SELECT CASE WHEN collisdeterministic THEN 'pg_catalog."C"' ELSE oid::regcollation::text END
            FROM pg_catalog.pg_collation WHERE oid = indcollation[k])
        ) FROM generate_series(0, indnkeyatts - 1) k ORDER BY k
      )
    ) FROM pg_catalog.pg_index WHERE indrelid = rel.oid AND (indisunique OR indisexclusion) ORDER BY indexrelid
  ),
  'types', ARRAY(
    SELECT json_build_object(
      'oid', t.oid::int8,
      'sql', format('%s.%I', typnamespace::regnamespace, typname),
      'name', typname,
      'builtIn', typnamespace = 'pg_catalog'::regnamespace,
      'hasArray', typarray <> 0,
      'delimiter', typdelim,
      'isText', typcategory = 'S',
      'usable', has_schema_privilege(typnamespace, 'USAGE'),
      'base', nullif(typbasetype, 0)::int8,
      'element', CASE WHEN typinput = 'pg_catalog.array_in'::regproc THEN typelem::int8 END,
      'subtype', (SELECT rngsubtype::int8 FROM pg_catalog.pg_range WHERE rngtypid = t.oid),
      'range', (SELECT rngtypid::int8 FROM pg_catalog.pg_range WHERE rngmultitypid = t.oid),
      'fields', CASE WHEN typtype = 'c' THEN ARRAY(
        SELECT json_build_object('name', attname, 'type', atttypid::int8) FROM pg_catalog.pg_attribute
        WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum
      ) END
    ) FROM pg_catalog.pg_type t WHERE t.oid = ANY (ARRAY(SELECT oid FROM used)) ORDER BY t.oid
  )
)::text AS definition FROM rel, family`

/** The names to suggest from when a table is missing. `$1` is its schema, or NULL for the search path. */
export const tableNamesSql = `
SELECT relname::text AS name FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
WHERE relkind IN ('r', 'p', 'v', 'f') AND NOT relispartition
  AND CASE WHEN $1::text IS NULL THEN nspname = ANY (current_schemas(false)) ELSE nspname = $1::text END
LIMIT 10000`
