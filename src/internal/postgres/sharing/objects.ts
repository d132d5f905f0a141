/** Reads from the catalog the objects that a write can reach, with conditions that hold until one of them changes. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { TableName } from "../../row/tableName.ts"
import { firstUserOid, labelled, namesLiteral, oidsLiteral, system } from "../connection/names.ts"
import type { Session } from "../connection/session.ts"
import { type Checksum, columnsSumSql, type Condition, equals, versionOf } from "./checksum.ts"
import type { Tree } from "./trees.ts"

/** Bits of `pg_trigger.tgtype`. */
export const bit = { row: 1, before: 2, insert: 4, delete: 8, update: 16, truncate: 32, insteadOf: 64 }

export interface TriggerFacts {
  readonly name: string
  readonly function: number
  /** `pg_trigger.tgtype`. */
  readonly bits: number
  /** It is PostgreSQL's own check of a foreign or unique key. */
  readonly checksKey: boolean
  readonly isDeferred: boolean
  readonly hasTransitionTable: boolean
  readonly watchesColumns: boolean
  readonly firstArgument: string
  readonly when: Tree | null
}

export interface ForeignKey {
  /** The parent. */
  readonly relation: number
  readonly columns: ReadonlyArray<string>
  /** The parent's column for each of `columns`. */
  readonly parentColumns: ReadonlyArray<string>
}

export interface RelationFacts {
  /** With its schema, unless the search path finds it without. */
  readonly name: string
  /** The option `batchSafe` names it, or one of its `ancestors`. */
  readonly isBatchSafe: boolean
  /** `pg_class.relkind`. */
  readonly kind: string
  readonly isTemporary: boolean
  /** The name in SQL of the type of its rows, if it has one and the role may use it. */
  readonly rowType: string | null
  readonly children: ReadonlyArray<number>
  /** The tables that it is a partition or a child of, to any height. Reading one of them reads this one too. */
  readonly ancestors: ReadonlyArray<number>
  readonly view: Tree | null
  /** `pg_rewrite.ev_type` of each enabled rule. */
  readonly rules: ReadonlyArray<string>
  /** Generated columns, checks, and the expressions of indexes and of the partition key. */
  readonly expressions: ReadonlyArray<Tree>
  /** Each column's default, or else its domain's. */
  readonly defaults: ReadonlyArray<{ readonly column: string; readonly tree: Tree }>
  readonly policies: ReadonlyArray<Tree>
  readonly columns: ReadonlyArray<{
    readonly name: string
    readonly number: number
    readonly type: number
    /** Its type's name in SQL, if the role may use that. */
    readonly typeSql: string | null
    /** `time` is any type that can hold the clock's value, ranges included. */
    readonly kind: "time" | "date" | "other"
    readonly isComputed: boolean
  }>
  /** Uses every column of its unique and exclusion indexes. */
  readonly keys: Tree
  /** An extension may run its INSERTs in a way of its own, as Citus does shard by shard. */
  readonly mayBeTakenOver: boolean
  /** The enabled ones. */
  readonly triggers: ReadonlyArray<TriggerFacts>
  /** Enabled or not. */
  readonly hasTriggers: boolean
  readonly hasRules: boolean
  readonly hasPolicies: boolean
  readonly references: ReadonlyArray<ForeignKey>
  /** Its name in SQL, if the role may lock it for writing. */
  readonly lockAs: string | null
  readonly referencedBy: ReadonlyArray<{
    readonly relation: number
    readonly columns: ReadonlyArray<string>
    /** Whether an update of the key here, or a deletion, is carried over to the rows there. */
    readonly cascades: { readonly update: boolean; readonly delete: boolean }
  }>
  readonly hasDeferrableKey: boolean
  /** It has a unique index that is not part of a parent's. */
  readonly hasOwnKey: boolean
}

export interface FunctionFacts {
  readonly name: string
  readonly isBuiltIn: boolean
  readonly language: string
  /** `pg_proc.provolatile`. */
  readonly volatility: string
  readonly returnsSet: boolean
  readonly setsLockTimeout: boolean
  /** The body, or for a compiled function its name in C. */
  readonly source: string
  /** A body in the SQL standard's form, the defaults of its arguments, and the functions of an aggregate. */
  readonly trees: ReadonlyArray<Tree>
  /** Where it may find names that its caller would not: its own search path, or the caller's under its owner's rights. */
  readonly searchPath: string | null
}

export interface TypeFacts {
  readonly isEnum: boolean
  /** A domain's checks and default. */
  readonly expressions: ReadonlyArray<Tree>
  /** The functions of casts to it and from it. */
  readonly casts: ReadonlyArray<number>
  readonly parts: ReadonlyArray<number>
}

export interface Wanted {
  readonly relations: Set<number>
  readonly functions: Set<number>
  readonly types: Set<number>
  /** The characters of operators. */
  readonly symbols: Set<string>
  /** Each may be a type or a schema. */
  readonly names: Set<string>
  /** Those of the names that may be called, with parentheses or as `row.name`. */
  readonly functionNames: Set<string>
  /** Those of the names that may be a table too. */
  readonly tableNames: Set<string>
}

export interface Objects {
  readonly relations: ReadonlyMap<number, RelationFacts>
  readonly functions: ReadonlyMap<number, FunctionFacts>
  readonly types: ReadonlyMap<number, TypeFacts>
  readonly relationsNamed: ReadonlyMap<string, ReadonlyArray<number>>
  readonly functionsNamed: ReadonlyMap<string, ReadonlyArray<number>>
  /** Only those that are not built in. An operator gives the OID of its function. */
  readonly typesNamed: ReadonlyMap<string, ReadonlyArray<number>>
  readonly operatorsNamed: ReadonlyMap<string, ReadonlyArray<number>>
  /** SQL that is true while all of this is. */
  readonly conditions: ReadonlyArray<Condition>
  /** And while the columns keep their types, on which few statements rely. */
  readonly sameColumns: Condition
}

/** SQL for an array of each kind of `Wanted`. */
type Lists = Readonly<Record<Exclude<keyof Wanted, "symbols">, string>>

/** On the search path, or in a schema that the code names. */
const inReach = (namespace: string, { names }: Lists) =>
  system`${namespace} = ANY (ARRAY(SELECT n.oid FROM pg_namespace n WHERE nspname = ANY (current_schemas(true) || ${names})))`

const namedRelations = (
  lists: Lists
) => system`pg_class c WHERE relname = ANY (${lists.tableNames}) AND relkind = ANY ('{r,p,v,m,f,S}')
    AND ${inReach("relnamespace", lists)}`

const namedFunctions = (lists: Lists) =>
  system`pg_proc c WHERE proname = ANY (${lists.functionNames}) AND ${inReach("pronamespace", lists)}`

/** Triggers, rules, policies, defaults, constraints, indexes and partitions all depend on their table. */
const dependents = (tables: string) =>
  versionOf(system`pg_depend c WHERE refclassid = '1259' AND refobjid = ANY (${tables})`)

const widthAndSecurity = (tables: string) =>
  versionOf(
    system`pg_class c WHERE oid = ANY (${tables})`,
    system`CASE WHEN relrowsecurity THEN relnatts + 10000 ELSE relnatts END`
  )

/** Triggers and rules can be turned on and off. */
const triggers = (tables: string) => versionOf(system`pg_trigger c WHERE tgrelid = ANY (${tables})`)
const rules = (tables: string) => versionOf(system`pg_rewrite c WHERE ev_class = ANY (${tables})`)

const ofTables = (sumOf: Checksum["sumOf"]) => ({ sumOf, sql: ({ relations }: Lists) => sumOf(relations) })

/** An enum cannot gain any code. */
const hasTypeWithCode = (_: Wanted, { types }: Pick<Objects, "types">) =>
  [...types.values()].some(({ isEnum }) => !isEnum)

/** Numbers that change with the objects. Each costs every guarded statement a little, so it says when it is needed. */
const versions: ReadonlyArray<{
  readonly sql: (lists: Lists) => string
  readonly sumOf?: Checksum["sumOf"]
  readonly isNeeded: (wanted: Wanted, found: Pick<Objects, "relations" | "types">, isOwnTable: boolean) => boolean
}> = [
  { ...ofTables(dependents), isNeeded: ({ relations }) => relations.size > 0 },
  {
    ...ofTables(widthAndSecurity),
    // A table's own statement notices a new column for free.
    isNeeded: (_, { relations }, isOwnTable) =>
      relations.size > (isOwnTable ? 1 : 0) || [...relations.values()].some(({ hasPolicies }) => hasPolicies)
  },
  {
    ...ofTables(triggers),
    isNeeded: (_, { relations }) => [...relations.values()].some(({ hasTriggers }) => hasTriggers)
  },
  { ...ofTables(rules), isNeeded: (_, { relations }) => [...relations.values()].some(({ hasRules }) => hasRules) },
  {
    sql: ({ functions }) => versionOf(system`pg_proc c WHERE oid = ANY (${functions})`),
    isNeeded: ({ functions }) => [...functions].some((oid) => oid >= firstUserOid)
  },
  {
    sql: (lists) => system`(${versionOf(system`pg_type c WHERE oid = ANY (${lists.types})`)}
        + ${versionOf(system`pg_constraint c WHERE contypid = ANY (${lists.types})`)})`,
    isNeeded: hasTypeWithCode
  },
  { ...ofTables(columnsSumSql), isNeeded: hasTypeWithCode },
  {
    sql: (lists) => versionOf(namedFunctions(lists), system`oid::int8`),
    isNeeded: ({ functionNames }) => functionNames.size > 0
  },
  {
    sql: (lists) => versionOf(namedRelations(lists), system`oid::int8`),
    isNeeded: ({ tableNames }) => tableNames.size > 0
  }
]

const parameters: Lists = {
  relations: system`$1::oid[]`,
  functions: system`$2::oid[]`,
  types: system`$3::oid[]`,
  names: system`$4::name[]`,
  tableNames: system`$5::name[]`,
  functionNames: system`$6::name[]`
}

const namesInOrder = (
  table: string,
  numbers: string
) => system`ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = ${table} AND attnum = ANY (${numbers})
    ORDER BY array_position(${numbers}, attnum))`

const typeName = system`CASE WHEN has_schema_privilege(typnamespace, 'USAGE')
  THEN format('%s.%I', typnamespace::regnamespace, typname) END`

/** For the row `c` of `pg_class`. */
const shortNameSql = system`concat(CASE WHEN NOT pg_table_is_visible(c.oid)
  THEN (SELECT concat(nspname, '.') FROM pg_namespace n WHERE n.oid = relnamespace) END, relname)`

const relationFacts = system`json_build_object(
  'name', ${shortNameSql},
  'kind', relkind,
  'isTemporary', relpersistence = 't',
  'rowType', (SELECT ${typeName} FROM pg_type WHERE oid = reltype),
  'children', ARRAY(SELECT inhrelid::int8 FROM pg_inherits WHERE inhparent = c.oid),
  'ancestors', ARRAY(
    WITH RECURSIVE up (oid) AS (SELECT c.oid UNION SELECT inhparent FROM pg_inherits, up WHERE inhrelid = up.oid)
    SELECT up.oid::int8 FROM up WHERE up.oid <> c.oid
  ),
  'view', (SELECT ev_action::text FROM pg_rewrite WHERE ev_class = c.oid AND ev_type = '1' AND relkind = 'v'),
  'rules', ARRAY(SELECT ev_type FROM pg_rewrite WHERE ev_class = c.oid AND ev_enabled <> 'D'),
  'expressions', ARRAY(
    SELECT adbin::text FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum
      WHERE adrelid = c.oid AND attgenerated <> ''
    UNION ALL SELECT conbin::text FROM pg_constraint WHERE conrelid = c.oid AND conbin IS NOT NULL
    UNION ALL SELECT concat(indexprs, indpred) FROM pg_index WHERE indrelid = c.oid
    UNION ALL SELECT concat(partexprs) FROM pg_partitioned_table WHERE partrelid = c.oid
  ),
  'defaults', ARRAY(
    SELECT json_build_object('column', attname, 'tree', COALESCE(
      (SELECT adbin::text FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum),
      (SELECT concat(typdefaultbin) FROM pg_type WHERE oid = atttypid), ''
    )) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND (atthasdef OR atttypid >= ${firstUserOid}::oid)
  ),
  'policies', ARRAY(SELECT concat(polqual, polwithcheck) FROM pg_policy WHERE polrelid = c.oid AND relrowsecurity),
  'columns', ARRAY(
    SELECT json_build_object('name', attname, 'number', attnum, 'type', atttypid::int8, 'typeSql', ${typeName},
      'isComputed', attgenerated <> '', 'kind', CASE
      WHEN atttypid = '${"pg_catalog.date"}'::regtype::oid THEN 'date' WHEN typcategory = ANY ('{D,R}') THEN 'time' ELSE 'other'
    END) FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = c.oid AND attnum > 0
  ),
  'keys', array_to_string(ARRAY(
    SELECT concat(regexp_replace(indkey::text, '([0-9]+)', concat(':varattno ', chr(92), '1'), 'g'), indexprs, indpred)
    FROM pg_index WHERE indrelid = c.oid AND (indisunique OR indisexclusion)
  ), ' '),
  'mayBeTakenOver', relkind = 'f' OR relam >= ${firstUserOid}::oid OR EXISTS (
    SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid >= ${firstUserOid}::oid AND (tgisinternal OR EXISTS (
      SELECT FROM pg_depend WHERE classid = 1255::oid AND objid = tgfoid AND deptype = 'e'
        AND (tgtype::int4 & ${bit.truncate}) > 0
    ))
  ),
  'triggers', ARRAY(
    SELECT json_build_object(
      'name', tgname,
      'function', tgfoid::int8,
      'bits', tgtype,
      'checksKey', tgisinternal AND tgfoid < ${firstUserOid}::oid,
      'isDeferred', tginitdeferred,
      'hasTransitionTable', COALESCE(tgoldtable, tgnewtable) IS NOT NULL,
      'watchesColumns', cardinality(tgattr::int2[]) > 0,
      'firstArgument', split_part(encode(tgargs, 'escape'), chr(92) || '000', 1),
      'when', tgqual::text
    ) FROM pg_trigger WHERE tgrelid = c.oid AND tgenabled <> 'D'
  ),
  'hasTriggers', EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid),
  'hasPolicies', EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid),
  'hasRules', relhasrules,
  'references', ARRAY(
    SELECT json_build_object(
      'relation', confrelid::int8,
      'columns', ${namesInOrder("conrelid", "conkey")},
      'parentColumns', ${namesInOrder("confrelid", "confkey")}
    ) FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f'
  ),
  'lockAs', CASE WHEN relkind <> 'f' AND has_table_privilege(c.oid, 'INSERT, UPDATE, DELETE')
    AND has_schema_privilege(relnamespace, 'USAGE') THEN format('%s.%I', relnamespace::regnamespace, relname) END,
  'referencedBy', ARRAY(
    SELECT json_build_object(
      'relation', conrelid::int8,
      'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (confkey)),
      'cascades', json_build_object('update', confupdtype <> ALL ('{a,r}'), 'delete', confdeltype <> ALL ('{a,r}'))
    ) FROM pg_constraint WHERE contype = 'f' AND confrelid = c.oid
      AND oid = ANY (ARRAY(SELECT tgconstraint FROM pg_trigger WHERE tgrelid = c.oid))
  ),
  'hasDeferrableKey', EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND NOT indimmediate),
  'hasOwnKey', EXISTS (
    SELECT FROM pg_index WHERE indrelid = c.oid AND (indisunique OR indisexclusion)
      AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = indexrelid)
  )
)`

const functionFacts = system`json_build_object(
  'name', proname,
  'isBuiltIn', oid < ${firstUserOid}::oid,
  'language', (SELECT lanname FROM pg_language l WHERE l.oid = prolang),
  'setsLockTimeout', strpos(concat(proconfig), 'lock_timeout') > 0,
  'volatility', provolatile,
  'returnsSet', proretset,
  'source', prosrc,
  'trees', ARRAY[concat(prosqlbody), concat(proargdefaults), concat((
    SELECT concat_ws(' :funcid ', '', aggtransfn::oid, aggfinalfn::oid, aggcombinefn::oid, aggmtransfn::oid,
      aggminvtransfn::oid, aggmfinalfn::oid) FROM pg_aggregate WHERE aggfnoid::oid = c.oid
  ))],
  'searchPath', CASE WHEN prosecdef OR proconfig IS NOT NULL THEN concat_ws(',', quote_ident(pg_get_userbyid(proowner)),
    COALESCE((SELECT e FROM unnest(proconfig) e WHERE starts_with(e, 'search_path=')), current_setting('search_path'))
  ) END
)`

const typeFacts = system`json_build_object(
  'isEnum', typtype = 'e',
  'expressions', array_append(ARRAY(SELECT concat(conbin) FROM pg_constraint WHERE contypid = c.oid), concat(typdefaultbin)),
  'casts', ARRAY(SELECT castfunc::int8 FROM pg_cast WHERE castsource = c.oid OR casttarget = c.oid),
  'parts', ARRAY[typbasetype::int8, typelem::int8]
    || ARRAY(SELECT atttypid::int8 FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0)
    || ARRAY(SELECT rngsubtype::int8 FROM pg_range WHERE rngtypid = c.oid OR rngmultitypid = c.oid)
)`

const userFunctions = system`ARRAY(SELECT f FROM unnest(${parameters.functions}) f WHERE f >= ${firstUserOid}::oid)`

/** Finds tables by two arrays of names, with no need of any right to them. An empty schema stands for the search path. */
export const tablesNamedSql = (schemas: string, names: string): string => system`SELECT c.oid, w.place FROM pg_class c,
    ROWS FROM (unnest(${schemas}::name[]), unnest(${names}::name[])) WITH ORDINALITY w (schema, name, place)
  WHERE relname = w.name AND relkind = ANY ('{r,p,v,f}') AND CASE WHEN w.schema = '' THEN pg_table_is_visible(c.oid)
    ELSE (SELECT nspname FROM pg_namespace n WHERE n.oid = relnamespace) = w.schema END`

export const tablesNamedParams = (tables: ReadonlyArray<TableName>): ReadonlyArray<ReadonlyArray<string>> => [
  tables.map(({ schema }) => schema ?? ""),
  tables.map(({ name }) => name)
]

/** A row for each object, so that no message outgrows the driver's limit, and one statement, so that all agree. */
const objectsSql = labelled(
  "reads what a write runs",
  system`
SELECT 'relations' AS kind, oid::text AS key, ${relationFacts}::text AS facts
  FROM pg_class c WHERE oid = ANY (${parameters.relations})
UNION ALL SELECT 'functions', oid::text, ${functionFacts}::text FROM pg_proc c WHERE oid = ANY (${parameters.functions})
UNION ALL SELECT 'types', oid::text, ${typeFacts}::text FROM pg_type c WHERE oid = ANY (${parameters.types})
UNION ALL SELECT 'relationsNamed', relname::text, oid::text FROM ${namedRelations(parameters)}
UNION ALL SELECT 'functionsNamed', proname::text, oid::text FROM ${namedFunctions(parameters)}
UNION ALL SELECT 'typesNamed', typname::text, oid::text FROM pg_type
  WHERE typname = ANY (${parameters.names}) AND oid >= ${firstUserOid}::oid AND ${inReach("typnamespace", parameters)}
    AND NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = typrelid AND relkind <> 'c')
UNION ALL SELECT 'operatorsNamed', oprname::text, oprcode::oid::text FROM pg_operator
  WHERE oid >= ${firstUserOid}::oid AND translate(oprname::text, $7::text, '') = '' AND ${
    inReach("oprnamespace", parameters)
  }
UNION ALL SELECT 'batchSafe', '', oid::text FROM (${tablesNamedSql("$8", "$9")}) named
UNION ALL SELECT 'versions', '', to_json(ARRAY[${
  versions.map(({ sql }) => sql({ ...parameters, functions: userFunctions })).join(", ")
}, ${columnsSumSql(parameters.relations)}]::text[])::text`
)

/** Some servers hide these from ordinary roles. */
export const mayReadObjectsSql = ("pg_depend pg_proc pg_trigger pg_rewrite pg_policy pg_language pg_inherits "
  + "pg_partitioned_table pg_aggregate pg_operator pg_cast").split(" ")
  .map((catalog) => system`has_table_privilege('${`pg_catalog.${catalog}`}'::regclass::oid, 'SELECT')`).join(" AND ")

export const readObjects = (
  session: Session,
  wanted: Wanted,
  isOwnTable: boolean,
  batchSafe: ReadonlyArray<TableName>
): Effect.Effect<Objects, SqlError> => {
  const { functionNames, functions, names, relations, symbols, tableNames, types } = wanted
  const lists = [relations, functions, types, names, tableNames, functionNames].map((list) =>
    Array.from<unknown>(list).map(String)
  )
  const params = [...lists, [...symbols].join(""), ...tablesNamedParams(batchSafe)]
  return Effect.map(session.query({ sql: objectsSql, params }), ({ rows }) => {
    const ofKind = (kind: string) => rows.filter((row) => row.kind === kind) as Array<{ key: string; facts: string }>
    const byOid = <Facts>(kind: string) =>
      new Map(ofKind(kind).map(({ facts, key }) => [Number(key), JSON.parse(facts) as Facts]))
    const byName = (kind: string) => {
      const oids = new Map<string, Array<number>>()
      for (const { facts, key } of ofKind(kind)) oids.set(key, [...oids.get(key) ?? [], Number(facts)])
      return oids
    }
    const vouched = new Set(ofKind("batchSafe").map(({ facts }) => Number(facts)))
    const tables = new Map(Array.from(byOid<Omit<RelationFacts, "isBatchSafe">>("relations"), ([oid, facts]) => [
      oid,
      { ...facts, isBatchSafe: [oid, ...facts.ancestors].some((one) => vouched.has(one)) }
    ]))
    const found = { relations: tables, types: byOid<TypeFacts>("types") }
    const numbers = JSON.parse(ofKind("versions")[0].facts) as ReadonlyArray<string>
    const literals: Lists = {
      relations: oidsLiteral(relations),
      functions: oidsLiteral([...functions].filter((oid) => oid >= firstUserOid)),
      types: oidsLiteral(types),
      names: namesLiteral(names),
      tableNames: namesLiteral(tableNames),
      functionNames: namesLiteral(functionNames)
    }
    return {
      ...found,
      functions: byOid<FunctionFacts>("functions"),
      relationsNamed: byName("relationsNamed"),
      functionsNamed: byName("functionsNamed"),
      typesNamed: byName("typesNamed"),
      operatorsNamed: byName("operatorsNamed"),
      sameColumns: equals(columnsSumSql(literals.relations), numbers.at(-1)!),
      conditions: versions.flatMap(({ isNeeded, sql, sumOf }, i): Array<Condition> =>
        !isNeeded(wanted, found, isOwnTable)
          ? []
          : [sumOf ? { sumOf, tables: [...relations], value: BigInt(numbers[i]) } : equals(sql(literals), numbers[i])]
      )
    }
  })
}
