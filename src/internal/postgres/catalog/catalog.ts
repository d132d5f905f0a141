/** Reads tables' definitions, and remembers them until they change. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { ValidationError } from "../../../Errors.ts"
import { suggest } from "../../row/nearest.ts"
import { qualified } from "../connection/names.ts"
import type { Session } from "../connection/session.ts"
import { type Aspect, fingerprintSql, relationSql, tableNamesSql } from "./introspection.ts"
import { type PgType, resolveType, type TypeRow } from "./types.ts"

export interface Column {
  readonly name: string
  readonly type: PgType
  readonly typeOid: number
  /** The type as the table declares it, length and all. */
  readonly declared: string
  readonly default: string | null
  readonly notNull: boolean
  readonly identity: boolean
  /** The server refuses a value for it. */
  readonly generated: boolean
}

export interface UniqueIndex {
  readonly constraint: string | null
  readonly isPrimary: boolean
  readonly isPartial: boolean
  readonly keys: ReadonlyArray<{
    /** `null` for an expression. */
    readonly column: string | null
    /** Whether ORDER BY finds the same keys equal as the index does. */
    readonly sortable: boolean
    readonly collation: string | null
  }>
}

export interface Relation {
  /** Quoted, and qualified if the user gave a schema. */
  readonly sql: string
  readonly oid: number
  /** The schema in which it was found. */
  readonly schema: string
  /** The name in SQL of the type of its rows. */
  readonly rowType: string
  readonly aspects: Readonly<Record<Aspect, string>>
  /** Changes when the OID or any aspect does. */
  readonly fingerprint: string
  readonly isPlain: boolean
  readonly isView: boolean
  readonly columns: ReadonlyArray<Column>
  readonly indexes: ReadonlyArray<UniqueIndex>
  readonly constraints: ReadonlyArray<string>
  /** Whether the role may name the columns' types in a cast. */
  readonly typesUsable: boolean
  /** The table, its partitions and a view's sources. All that follows speaks of any of them. */
  readonly family: ReadonlyArray<number>
  /** The tables that its foreign keys point to. */
  readonly references: ReadonlyArray<number>
  readonly hasRules: boolean
  readonly hasForeign: boolean
  readonly hasPolicies: boolean
  /** A policy has a subquery on its own table. */
  readonly policyReadsItself: boolean
  readonly hasDeferred: boolean
  /** Row triggers; INSTEAD OF counts as before. */
  readonly beforeInsert: boolean
  readonly beforeUpdate: boolean
  readonly afterInsert: boolean
  readonly afterUpdate: boolean
  /** It has an `UPDATE OF` trigger. */
  readonly watchesColumns: boolean
}

type Definition = Omit<Relation, "sql" | "columns" | "typesUsable"> & {
  readonly columns: ReadonlyArray<Omit<Column, "type">>
  readonly types: ReadonlyArray<TypeRow>
}

export interface TableName {
  readonly schema: string | undefined
  readonly name: string
}

const maxRelations = 1000

export class Catalog {
  private readonly known = new Map<string, { readonly text: string; readonly relation: Relation }>()

  /** The definition as last read. Statements built from it check that it still holds. */
  cached(sql: string): Relation | undefined {
    return this.known.get(sql)?.relation
  }

  /** The definition as it is now: the same object as before, if nothing has changed. */
  current(session: Session, table: TableName): Effect.Effect<Relation, SqlError | ValidationError> {
    return Effect.gen({ self: this }, function*() {
      const sql = qualified(table.schema, table.name)
      const before = this.known.get(sql)
      // The fingerprint does not look inside a type of the user's own.
      if (before?.relation.columns.every(({ type }) => type.builtIn || type.kind === "scalar")) {
        const { rows } = yield* session.query({ sql: fingerprintSql, params: [sql] })
        if (rows[0].fingerprint === before.relation.fingerprint) return before.relation
      }
      const { rows } = yield* session.query({ sql: relationSql, params: [sql] })
      const text = rows[0]?.definition as string | undefined
      const latest = this.known.get(sql)
      if (latest !== undefined && text === latest.text) return latest.relation
      this.known.delete(sql)
      if (text === undefined) return yield* missingTable(session, table)
      if (this.known.size >= maxRelations) this.known.delete(this.known.keys().next().value!)
      const relation = parse(sql, text)
      this.known.set(sql, { text, relation })
      return relation
    })
  }
}

const parse = (sql: string, text: string): Relation => {
  const { columns, types, ...rest } = JSON.parse(text) as Definition
  const byOid = new Map(types.map((type) => [type.oid, type]))
  return {
    ...rest,
    sql,
    typesUsable: types.every((type) => type.usable),
    columns: columns.map((column) => ({ ...column, type: resolveType(column.typeOid, byOid) }))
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
