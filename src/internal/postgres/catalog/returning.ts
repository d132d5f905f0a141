/**
 * The RETURNING list, and how to read it. The driver decodes rows after the
 * commit, and a value that it cannot decode would cost the whole flush its
 * answer. So whatever it might choke on travels in a form that it cannot.
 */
import type { Returning } from "../../row/layout.ts"
import { type Naming, quote } from "../connection/names.ts"
import type { Column } from "./relation.ts"
import { isJson, type PgType } from "./types.ts"

export interface Reader {
  readonly sql: string
  /** The row under the keys of the `returning` schema. It was inserted, unless its `existed` is true. */
  readonly read: (row: Record<string, unknown>) => object
}

const decodable = new Set(
  ("bool bytea int2 int4 int8 oid float4 float8 numeric text varchar bpchar name json jsonb uuid inet cidr "
    + "date time timetz timestamp timestamptz interval").split(" ")
)

export const isDecodable = (type: PgType): boolean =>
  type.builtIn && (type.kind === "range" || type.kind === "multirange" || decodable.has(type.name))

export const makeReader = (
  { insertedKeys, keys }: Omit<Returning, "decode">,
  columns: ReadonlyArray<Pick<Column, "name" | "type">>,
  naming: Naming
): Reader => {
  const fields = columns.map((column, i) => field(column, `r${i}`, naming))
  const template = Object.fromEntries([...keys, ...insertedKeys].map((key) => [key, null]))
  return {
    sql: fields.map(({ sql }) => sql).join(", ") || "true AS r0",
    read: (row) => {
      const result: Record<string, unknown> = { ...template }
      for (let i = 0; i < keys.length; i++) result[keys[i]] = fields[i].read(row)
      for (const key of insertedKeys) result[key] = row.existed !== true
      return result
    }
  }
}

const field = ({ name, type }: Pick<Column, "name" | "type">, alias: string, { fromJson }: Naming) => {
  const column = quote(name)
  const convert = fromJson !== undefined && isJson(type.kind === "array" ? type.element : type)
    ? fromJson
    : (value: unknown) => value
  if (type.kind !== "array") {
    return {
      sql: `${isDecodable(type) ? column : asText(column)} AS ${alias}`,
      read: (row: Record<string, unknown>) => convert(row[alias])
    }
  }
  // The driver reads only flat arrays that start at 1.
  const item = isDecodable(type.element) ? `e::${type.element.sql}` : asText("e")
  const bounds = `${alias}_bounds`
  return {
    sql: `ARRAY(SELECT ${item} FROM (SELECT pg_catalog.unnest(${column}) AS e) elements) AS ${alias}, `
      + `CASE WHEN ${column} IS NOT NULL THEN coalesce(pg_catalog.array_dims(${column}), '') END AS ${bounds}`,
    read: (row: Record<string, unknown>) =>
      row[bounds] === null ? null : nest((row[alias] as ReadonlyArray<unknown>).map(convert), row[bounds] as string)
  }
}

const asText = (sql: string): string => `${sql}::pg_catalog.text`

/** Folds flat items back into the shape that bounds such as `[1:2][1:3]` describe. */
const nest = (items: ReadonlyArray<unknown>, bounds: string): ReadonlyArray<unknown> => {
  const sizes = Array.from(bounds.matchAll(/(-?\d+):(-?\d+)/g), ([, lower, upper]) => Number(upper) - Number(lower) + 1)
  return sizes.slice(1).reduceRight(
    (flat, size) => Array.from({ length: flat.length / size }, (_, i) => flat.slice(i * size, (i + 1) * size)),
    items
  )
}
