/** What a `Table` is at run time: its options, checked and ready to use. */
import * as Schema from "effect/Schema"
import * as SchemaJITCompiler from "effect/schema/SchemaJITCompiler"
import * as SchemaAST from "effect/SchemaAST"
import * as SchemaParser from "effect/SchemaParser"
import { ValidationError } from "../../Errors.ts"
import { type Conflict, makeConflict } from "./conflict.ts"
import type { Outlook } from "./localSettings.ts"
import { isName, type Refuse } from "./refusing.ts"

export interface Returning {
  /** The keys that are columns. */
  readonly keys: ReadonlyArray<string>
  /** The keys that are `Table.Inserted`. */
  readonly insertedKeys: ReadonlyArray<string>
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
  /** `afterTriggers` is `"batch"`. */
  readonly batchesTriggers: boolean
  /** On a copy of the table's layout: its rows come from a stream, so they keep their order and have no results. */
  readonly isStreamed?: boolean
  /** On a copy of the table's layout: the settings of some calls, under which its name may mean something else. */
  readonly under?: Outlook
}

interface Options {
  readonly row: unknown
  readonly returning?: unknown
  readonly schema?: unknown
  readonly onConflict?: unknown
  readonly afterTriggers?: unknown
}

export const isLayout = (value: unknown): value is Layout =>
  (value as Partial<Layout> | null | undefined)?._tag === "Table"

export const layoutOf = (table: unknown): Layout => {
  if (isLayout(table)) return table
  throw new ValidationError({ message: `Expected a table from Table.make, not ${typeof table}` })
}

const streamed = new WeakMap<Layout, Layout>()

export const streamedLayoutOf = (layout: Layout): Layout =>
  streamed.get(layout) ?? streamed.set(layout, { ...layout, isStreamed: true }).get(layout)!

export const makeLayout = (name: string, options: Options): Layout => {
  const refuse: Refuse = (field, expected) => {
    throw new ValidationError({ message: `Table.make("${name}"): ${field} must be ${expected}`, table: name, field })
  }
  if (!isName(name)) return refuse("name", "a non-empty string")
  const { afterTriggers, onConflict, returning, row, schema, ...unknown } = options
  for (const key in unknown) {
    refuse(key, "left out: the options are row, returning, schema, onConflict and afterTriggers")
  }
  if (schema !== undefined && !isName(schema)) return refuse("schema", "the name of a PostgreSQL schema")
  if (afterTriggers !== undefined && afterTriggers !== "batch") refuse("afterTriggers", `"batch", or left out`)

  const { insertedKeys, keys } = keysOf(row, "row", refuse)
  for (const key of insertedKeys) refuse(`row.${key}`, "a column: Table.Inserted belongs in returning")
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
    conflict: onConflict === undefined ? undefined : makeConflict(onConflict, keys, refuse),
    batchesTriggers: afterTriggers === "batch"
  }
}

const marker = "effect-pg-batcher/Inserted"

/** `Table.Inserted`. */
export const inserted = Schema.Boolean.annotate({ [marker]: true })

const isInserted = (ast: SchemaAST.AST): boolean =>
  ast.annotations?.[marker] === true || (ast._tag === "Union" && ast.types.some(isInserted))

const keysOf = (schema: unknown, field: string, refuse: Refuse): Pick<Returning, "keys" | "insertedKeys"> => {
  const ast = Schema.isSchema(schema) ? SchemaAST.toEncoded(schema.ast) : undefined
  if (ast?._tag !== "Objects" || ast.indexSignatures.length > 0) {
    return refuse(field, "a struct, class or Model schema with fixed keys")
  }
  const [keys, insertedKeys]: [Array<string>, Array<string>] = [[], []]
  for (const { name, type } of ast.propertySignatures) {
    const list = isInserted(type) ? insertedKeys : keys
    list.push(isName(name) ? name : refuse(field, "keyed by column names"))
  }
  return { keys, insertedKeys }
}

const makeReturning = (schema: unknown, refuse: Refuse): Returning => {
  const { insertedKeys, keys } = keysOf(schema, "returning", refuse)
  if (keys.length + insertedKeys.length === 0) refuse("returning", "a schema with at least one key")
  const codec = schema as Schema.Codec<unknown>
  SchemaJITCompiler.enable(codec.ast)
  return { keys, insertedKeys, decode: SchemaParser.decodeUnknownSync(codec) }
}
