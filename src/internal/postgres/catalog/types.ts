/** What the batcher needs to know of a column's type. */

interface Common {
  readonly oid: number
  /** Quoted, qualified and without a length: casting to `varchar(3)` would cut a value that INSERT refuses. */
  readonly sql: string
  /** The name in `pg_type`, such as `int4`. */
  readonly name: string
  readonly builtIn: boolean
  /** The name of its array type in SQL, if it has one. */
  readonly arraySql: string | undefined
  /** What separates values of this type in an array literal. */
  readonly delimiter: string
}

/** A domain appears as its base type, so that INSERT applies its checks as it would for a literal. */
export type PgType =
  & Common
  & (
    | { readonly kind: "scalar"; readonly isText: boolean; readonly isEnum: boolean }
    | { readonly kind: "array"; readonly element: PgType }
    | { readonly kind: "range"; readonly element: PgType }
    | { readonly kind: "multirange"; readonly element: PgType }
    | { readonly kind: "composite"; readonly fields: ReadonlyArray<readonly [name: string, type: PgType]> }
  )

/** A row of the catalog query. Types refer to each other by OID. */
export interface TypeRow {
  readonly oid: number
  readonly sql: string
  readonly name: string
  readonly builtIn: boolean
  readonly hasArray: boolean
  readonly delimiter: string
  readonly isText: boolean
  readonly isEnum: boolean
  readonly isPseudo: boolean
  readonly sendsBinary: boolean
  readonly base: number | null
  readonly element: number | null
  readonly subtype: number | null
  readonly range: number | null
  readonly fields: ReadonlyArray<{ readonly name: string; readonly type: number }> | null
}

export const resolveType = (oid: number, rows: ReadonlyMap<number, TypeRow>): PgType => {
  const row = rows.get(oid)!
  if (row.base !== null) return resolveType(row.base, rows)
  const { builtIn, delimiter, name, sql } = row
  const common = { oid, sql, name, builtIn, delimiter, arraySql: row.hasArray ? `${sql}[]` : undefined }
  if (row.element !== null) return { ...common, kind: "array", element: resolveType(row.element, rows) }
  if (row.subtype !== null) return { ...common, kind: "range", element: resolveType(row.subtype, rows) }
  if (row.range !== null) return { ...common, kind: "multirange", element: resolveType(row.range, rows) }
  if (row.fields === null) return { ...common, kind: "scalar", isText: row.isText, isEnum: row.isEnum }
  return { ...common, kind: "composite", fields: row.fields.map(({ name, type }) => [name, resolveType(type, rows)]) }
}

export const isJson = (type: PgType): boolean => type.builtIn && (type.name === "json" || type.name === "jsonb")
