/** What a `Table` is at run time: its options, checked and ready to use. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaJITCompiler from "effect/schema/SchemaJITCompiler"
import * as SchemaAST from "effect/SchemaAST"
import * as SchemaParser from "effect/SchemaParser"
import { ValidationError } from "../../Errors.ts"
import type { Outlook } from "./localSettings.ts"

export interface Conflict {
  readonly target: ReadonlyArray<string> | undefined
  readonly constraint: string | undefined
  readonly where: string | undefined
  /** Each key to update, with its SQL if it has any. `undefined` skips the row instead. */
  readonly update: ReadonlyArray<readonly [key: string, expression: string | undefined]> | undefined
}

export interface Returning {
  readonly keys: ReadonlyArray<string>
  readonly decode: (row: unknown) => unknown
}

export interface Layout {
  readonly _tag: "Table"
  readonly name: string
  readonly schema: string | undefined
  /** The name as messages show it. */
  readonly label: string
  /** The keys of an encoded row. A captured row has one cell for each, in this order. */
  readonly keys: ReadonlyArray<string>
  readonly encode: (row: unknown) => unknown
  /** Builds an instance from plain fields, when the row schema is a class. */
  readonly construct: ((fields: unknown) => unknown) | undefined
  readonly returning: Returning | undefined
  readonly conflict: Conflict | undefined
  /** On a copy of the table's layout: the settings of some calls, under which its name may mean something else. */
  readonly under?: Outlook
}

interface Options {
  readonly row: unknown
  readonly returning?: unknown
  readonly schema?: unknown
  readonly onConflict?: unknown
}

type Refuse = (field: string, expected: string) => never

export const isLayout = (value: unknown): value is Layout =>
  (value as Partial<Layout> | null | undefined)?._tag === "Table"

export const layoutOf = (table: unknown): Layout => {
  if (isLayout(table)) return table
  throw new ValidationError({ message: `Expected a table from Table.make, not ${typeof table}` })
}

export const isName = (value: unknown): value is string =>
  typeof value === "string" && value !== "" && !value.includes("\0") && value.isWellFormed()

export const makeLayout = (name: string, options: Options): Layout => {
  const refuse: Refuse = (field, expected) => {
    throw new ValidationError({ message: `Table.make("${name}"): ${field} must be ${expected}`, table: name, field })
  }
  if (!isName(name)) return refuse("name", "a non-empty string")
  const { onConflict, returning, row, schema, ...unknown } = options
  for (const key in unknown) refuse(key, "left out: the options are row, returning, schema and onConflict")
  if (schema !== undefined && !isName(schema)) return refuse("schema", "the name of a PostgreSQL schema")

  const keys = keysOf(row, "row", refuse)
  const codec = row as Schema.Codec<unknown>
  SchemaJITCompiler.enable(SchemaAST.flip(codec.ast))
  return {
    _tag: "Table",
    name,
    schema,
    label: schema === undefined ? name : `${schema}.${name}`,
    keys,
    encode: SchemaParser.encodeUnknownSync(codec),
    construct: SchemaAST.isDeclaration(codec.ast) ? (fields) => codec.make(fields) : undefined,
    returning: returning === undefined ? undefined : makeReturning(returning, refuse),
    conflict: onConflict === undefined ? undefined : makeConflict(onConflict, keys, refuse)
  }
}

const keysOf = (schema: unknown, field: string, refuse: Refuse): ReadonlyArray<string> => {
  const ast = Schema.isSchema(schema) ? SchemaAST.toEncoded(schema.ast) : undefined
  if (ast?._tag !== "Objects" || ast.indexSignatures.length > 0) {
    return refuse(field, "a struct, class or Model schema with fixed keys")
  }
  return ast.propertySignatures.map(({ name }) => isName(name) ? name : refuse(field, "keyed by column names"))
}

const makeReturning = (schema: unknown, refuse: Refuse): Returning => {
  const keys = keysOf(schema, "returning", refuse)
  if (keys.length === 0) refuse("returning", "a schema with at least one key")
  const codec = schema as Schema.Codec<unknown>
  SchemaJITCompiler.enable(codec.ast)
  return { keys, decode: SchemaParser.decodeUnknownSync(codec) }
}

const makeConflict = (options: unknown, keys: ReadonlyArray<string>, refuse: Refuse): Conflict => {
  if (!Predicate.isObject(options)) return refuse("onConflict", "an object with ignore or update")
  const { constraint, ignore, target, update, where, ...unknown } = options
  for (const key in unknown) {
    refuse(`onConflict.${key}`, "left out: the options are target, where, constraint, ignore and update")
  }
  if ((ignore === true) === (update !== undefined)) refuse("onConflict", "given either ignore: true or update")
  if (target !== undefined && !isNames(target)) return refuse("onConflict.target", "a non-empty array of column names")
  if (constraint !== undefined && (!isName(constraint) || target !== undefined)) {
    return refuse("onConflict.constraint", "a constraint's name, given instead of target")
  }
  if (where !== undefined && (!isName(where) || target === undefined)) {
    return refuse("onConflict.where", "an index predicate, given with target")
  }
  if (update === undefined) return { target, constraint, where, update }
  if (target === undefined && constraint === undefined) refuse("onConflict.target", "given with update")
  if (isNames(update) && update.every((key) => keys.includes(key))) {
    return { target, constraint, where, update: [...new Set(update)].map((key) => [key, undefined]) }
  }
  if (Predicate.isObject(update) && isNames(Object.values(update))) {
    return { target, constraint, where, update: Object.entries(update as Record<string, string>) }
  }
  return refuse("onConflict.update", `some of the row's keys (${keys.join(", ")}), or SQL expressions by column`)
}

const isNames = (value: unknown): value is ReadonlyArray<string> =>
  Array.isArray(value) && value.length > 0 && value.every(isName)
