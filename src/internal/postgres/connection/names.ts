/** Quotes names, and applies the client's name transforms. */
import * as Predicate from "effect/Predicate"
import type { SqlClient } from "effect/sql/SqlClient"
import * as Statement from "effect/sql/Statement"

export const quote = (name: string): string => `"${name.replaceAll(`"`, `""`)}"`

/** A string constant, whatever `standard_conforming_strings` says. */
export const quoteText = (text: string): string => `E'${text.replace(/['\\]/g, "$&$&")}'`

export const qualified = (schema: string | undefined, name: string): string =>
  schema === undefined ? quote(name) : `${quote(schema)}.${quote(name)}`

export interface Naming {
  /** The database's name for a name in code. */
  readonly toDatabase: (name: string) => string
  /** The name in code for a column of a result. */
  readonly fromDatabase: (name: string) => string
  /** What the client does to the keys inside a JSON result, if anything. */
  readonly fromJson: ((json: unknown) => unknown) | undefined
}

interface ClientConfig {
  readonly transformResultNames?: (name: string) => string
  readonly transformJson?: boolean
}

export const namingOf = (sql: SqlClient): Naming => {
  const { transformJson, transformResultNames } =
    (Predicate.hasProperty(sql, "config") ? sql.config : {}) as ClientConfig
  return {
    // The compiler reads a dot as a qualifier; here it is part of the name.
    toDatabase: (name) =>
      sql`${sql(name)}`.compile()[0].slice(1, -1).replace(/""|"\."/g, (escape) => escape === `""` ? `"` : "."),
    fromDatabase: transformResultNames ?? ((name) => name),
    fromJson: transformResultNames !== undefined && transformJson !== false
      ? Statement.defaultTransforms(transformResultNames).value
      : undefined
  }
}
