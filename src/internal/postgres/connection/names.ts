/** Quotes names, and applies the client's name transforms. */
import * as Predicate from "effect/Predicate"
import type { SqlClient } from "effect/sql/SqlClient"
import * as Statement from "effect/sql/Statement"

export const quote = (name: string): string => `"${name.replaceAll(`"`, `""`)}"`

/** A string constant, whatever `standard_conforming_strings` says. */
export const quoteText = (text: string): string => `E'${text.replace(/['\\]/g, "$&$&")}'`

export const qualified = (schema: string | undefined, name: string): string =>
  schema === undefined ? quote(name) : `${quote(schema)}.${quote(name)}`

export { firstUserOid } from "../../row/value.ts"

const maxNameBytes = 63

/** Cuts a long name as PostgreSQL does. */
export const clip = (name: string): string =>
  name.length * 3 <= maxNameBytes
    ? name
    : name.slice(0, new TextEncoder().encodeInto(name, new Uint8Array(maxNameBytes)).read)

const qualifiedParts = new WeakMap<TemplateStringsArray, ReadonlyArray<string>>()

/**
 * SQL that means the same under any `search_path`. In the template's own text, each cast, catalog, lower-case
 * function and spaced operator is qualified with `pg_catalog`. Operators then all bind alike, from left to right.
 */
export const system = (parts: TemplateStringsArray, ...values: ReadonlyArray<string | number>): string => {
  if (!qualifiedParts.has(parts)) qualifiedParts.set(parts, parts.map(qualifyBuiltIns))
  return qualifiedParts.get(parts)!.reduce((sql, part, i) => sql + values[i - 1] + part)
}

const qualifyBuiltIns = (sql: string): string =>
  sql
    .replace(/(?<=::)[a-z]|(?<![\w.:'])(?:pg_(?!batcher)|[a-z]\w*\()/g, "pg_catalog.$&")
    .replace(/(?<=\s)(?:[-+=<>]|<>|>=|\|\|)(?=\s)/g, "OPERATOR(pg_catalog.$&)")

export const oidsLiteral = (oids: Iterable<number>): string => system`'{${[...oids].join()}}'::oid[]`

export const namesLiteral = (names: Iterable<string>): string =>
  system`ARRAY[${Array.from(names, quoteText).join()}]::name[]`

export interface Naming {
  /** The database's name for a name in code. */
  readonly toDatabase: (name: string) => string
  /** The name in code for a column of a result. */
  readonly fromDatabase: (name: string) => string
  /** What the client does to the keys inside a JSON result, if anything. */
  readonly fromJson: ((json: unknown) => unknown) | undefined
  /** What the client does to a statement's rows. */
  readonly fromRows: (rows: ReadonlyArray<object>) => ReadonlyArray<object>
}

interface ClientConfig {
  readonly transformResultNames?: (name: string) => string
  readonly transformJson?: boolean
}

export const namingOf = (sql: SqlClient): Naming => {
  // A client from `withoutTransforms` keeps its parent's `config`, and differs only in giving itself back.
  const mayTransform = sql.withoutTransforms() !== sql
  const { transformJson, transformResultNames } =
    (mayTransform && Predicate.hasProperty(sql, "config") ? sql.config : {}) as ClientConfig
  return {
    // The compiler reads a dot as a qualifier; here it is part of the name.
    toDatabase: (name) =>
      clip(sql`${sql(name)}`.compile()[0].slice(1, -1).replace(/""|"\."/g, (escape) => escape === `""` ? `"` : ".")),
    fromDatabase: transformResultNames ?? ((name) => name),
    fromJson: transformResultNames !== undefined && transformJson !== false
      ? Statement.defaultTransforms(transformResultNames).value
      : undefined,
    fromRows: transformResultNames === undefined
      ? (rows) => rows
      : Statement.defaultTransforms(transformResultNames, transformJson).array
  }
}

/** For SQL text, whose names no client transforms. */
export const asWritten: Naming = {
  toDatabase: clip,
  fromDatabase: (name) => name,
  fromJson: undefined,
  fromRows: (rows) => rows
}

/** Puts a comment after the statement's first word, so that `pg_stat_activity` and the server's log say whose it is. */
export const labelled = (purpose: string, sql: string): string =>
  sql.replace(/^\s*(\w+)/, `$1 /* effect-pg-batcher: ${purpose} */`)

/** SQL cannot raise an error, so the batcher casts a text that starts with this, which the server's message then quotes. */
export const onPurpose = "effect-pg-batcher, on purpose"
