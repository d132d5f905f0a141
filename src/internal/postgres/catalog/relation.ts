/** A table or view as one session sees it. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { ValidationError } from "../../../Errors.ts"
import { suggest } from "../../row/nearest.ts"
import type { TableName } from "../../row/tableName.ts"
import { labelled, qualified } from "../connection/names.ts"
import type { Session } from "../connection/session.ts"
import { scan } from "../sharing/scan.ts"
import { currentVersionSql, currentVersionsSql, relationSql, tableNamesSql, typesSql } from "./introspection.ts"
import type { Expressions } from "./keyTexts.ts"
import { type PgType, resolveType, type TypeRow } from "./types.ts"

export interface Column {
  readonly name: string
  readonly type: PgType
  /** The declared type's OID and qualified name. Unlike `type`, it may be a domain. */
  readonly typeOid: number
  readonly typeSql: string
  /** The type as a person would write it, length and all. */
  readonly declared: string
  readonly hasLength: boolean
  readonly default: string | null
  /** Whether a statement may hold the text of the default. */
  readonly maySpellDefault: boolean
  readonly notNull: boolean
  /** Some unique or exclusion index uses it, as a part, in an expression or in its predicate. */
  readonly isInKey: boolean
  readonly identity: boolean
  /** It is made from other columns. */
  readonly computed: boolean
  /** The server refuses a value for it. */
  readonly generated: boolean
}

export interface UniqueIndex {
  readonly constraint: string | null
  readonly isPrimary: boolean
  readonly isExclusion: boolean
  readonly isPartial: boolean
  /** Keys with a NULL in them may conflict too. */
  readonly nullsMatch: boolean
  readonly keys: ReadonlyArray<{
    /** `null` for an expression. */
    readonly column: string | null
    /** Whether the index finds the same values equal as the type's own ordering does. */
    readonly sortable: boolean
    readonly isCollated: boolean
    /** Its collation, or its column's, finds different texts equal. */
    readonly isLoose: boolean
  }>
}

export interface Relation {
  /** Quoted, and qualified if the user gave a schema. */
  readonly sql: string
  readonly oid: number
  /** The schema in which it was found. */
  readonly schema: string
  readonly name: string
  /** `pg_class.relkind`: a table, a partitioned table, a view or a foreign table. */
  readonly kind: "r" | "p" | "v" | "f"
  /** It has or once had a rule, as every view does. */
  readonly hasRules: boolean
  /** The name in SQL of the type of its rows. */
  readonly rowType: string
  readonly columns: ReadonlyArray<Column>
  /** How many columns it has had, dropped ones included. */
  readonly width: number
  readonly indexes: ReadonlyArray<UniqueIndex>
  readonly constraints: ReadonlyArray<string>
  /** By the name of each key and check. */
  readonly constraintColumns: Readonly<Record<string, ReadonlyArray<string> | undefined>>
  /** If they were asked for. */
  readonly expressions?: Expressions
  /** Every type that its columns are made of. */
  readonly typeOids: ReadonlyArray<number>
  readonly hasComposites: boolean
  readonly session: {
    /** Its transactions are REPEATABLE READ or SERIALIZABLE. */
    readonly keepsSnapshot: boolean
    readonly maySetConfig: boolean
    /** The role's right to insert is not only for some columns. */
    readonly mayInsertAll: boolean
    readonly mayLock: boolean
    /** The role may name the columns' types and call `set_config`, and the session reads NULL in an array. */
    readonly maySendArrays: boolean
  }
  readonly versions: Readonly<Record<"whole" | "columns" | "defaults" | "fields", string>>
}

type Definition = Omit<Relation, "sql" | "columns" | "typeOids" | "hasComposites"> & {
  readonly columns: ReadonlyArray<Omit<Column, "type" | "typeSql">>
  readonly types: ReadonlyArray<TypeRow>
}

export const readRelation = Effect.fnUntraced(function*(session: Session, table: TableName, withExpressions = false) {
  const sql = qualified(table.schema, table.name)
  const { rows } = yield* session.query({ sql: labelled("reads a table", relationSql(withExpressions)), params: [sql] })
  return rows.length === 0 ? yield* missingTable(session, table) : parse(sql, rows[0].definition as string)
})

/** Types with lower OIDs are the same on every server. */
const firstVaryingOid = 10_000
const builtInTypes = new Map<number, TypeRow>()

/** The types, and all that they are made of. */
export const readTypes = (
  session: Session,
  oids: ReadonlyArray<number>
): Effect.Effect<ReadonlyMap<number, TypeRow>, SqlError> =>
  oids.every((oid) => builtInTypes.has(oid))
    ? Effect.succeed(builtInTypes)
    : Effect.map(session.query({ sql: labelled("reads types", typesSql), params: [oids.map(String)] }), ({ rows }) => {
      const types = new Map((JSON.parse(rows[0].types as string) as Array<TypeRow>).map((type) => [type.oid, type]))
      for (const [oid, type] of types) if (oid < firstVaryingOid) builtInTypes.set(oid, type)
      return types
    })

const [versionQuery, versionsQuery] = [currentVersionSql, currentVersionsSql]
  .map((sql) => labelled("checks for a migration", sql))

/** Far cheaper than reading it again. */
export const isCurrent = (
  session: Session,
  { expressions, sql, typeOids, versions }: Relation
): Effect.Effect<boolean, SqlError> =>
  Effect.map(
    session.query({ sql: expressions ? versionsQuery : versionQuery, params: [sql, typeOids.map(String)] }),
    ({ rows }) => rows[0].version === versions.whole && rows[0].expressions === expressions?.version
  )

export const isSameDefinition = (a: Relation, b: Relation): boolean =>
  a.versions.whole === b.versions.whole && a.expressions?.version === b.expressions?.version

/** The columns that some SQL of an index names, and those that these are generated from. */
export const columnsOfKey = (
  { columns, expressions }: Relation,
  texts: ReadonlyArray<string | null>
): ReadonlyArray<Column> => {
  const names = new Set(texts.flatMap((text) => scan(text ?? "", false).names))
  expressions!.columns.forEach(({ generatedAs }, i) => {
    if (names.has(columns[i].name)) { for (const name of scan(generatedAs ?? "", false).names) names.add(name) }
  })
  return columns.filter(({ name }) => names.has(name))
}

const parse = (sql: string, text: string): Relation => {
  const { columns, types, ...rest } = JSON.parse(text) as Definition
  const byOid = new Map(types.map((type) => [type.oid, type]))
  return {
    ...rest,
    sql,
    typeOids: [...byOid.keys()],
    hasComposites: types.some(({ fields }) => fields !== null),
    columns: columns.map((column) => ({
      ...column,
      type: resolveType(column.typeOid, byOid),
      typeSql: byOid.get(column.typeOid)!.sql
    }))
  }
}

const missingTable = Effect.fnUntraced(function*(session: Session, { name, schema }: TableName) {
  const { rows } = yield* session.query({ sql: tableNamesSql, params: [schema ?? null] })
  const table = schema === undefined ? name : `${schema}.${name}`
  const hint = schema === undefined && name.includes(".")
    ? " A dot is part of the name; give the schema separately."
    : suggest(name, rows.map((row) => row.name as string))
  return yield* new ValidationError({ message: `There is no table or view "${table}".${hint}`, table })
})
