/** Finds the table, and describes it to the batcher. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as SchemaGetter from "effect/SchemaGetter"
import { SqlClient } from "effect/sql/SqlClient"
import { Table } from "../../../index.ts"
import { type Column, describeTable, type Description, type TableName } from "../../../internal/toolkit.ts"
import { refuse } from "../../refusal.ts"
import type { Entry } from "../entries/entry.ts"
import type { Mapping } from "../entries/mapping.ts"
import type { Reading } from "../entries/survey.ts"
import type { Settings } from "../settings.ts"

export interface Target extends TableName {
  readonly relation: Description
}

const part = String.raw`("(?:[^"]|"")+"|[^."]+)`

/** Takes NAME or SCHEMA.NAME, as spelt in the database. A part with a dot in it goes in double quotes. */
export const findTarget = Effect.fnUntraced(function*(text: string) {
  const unquote = (name?: string) => name?.startsWith(`"`) ? name.slice(1, -1).replaceAll(`""`, `"`) : name
  const [, schema, name = text] = new RegExp(`^(?:${part}\\.)?${part}$`).exec(text)?.map(unquote) ?? []
  const relation = yield* describeTable(yield* SqlClient, { schema, name })
  return { schema, name, relation } satisfies Target
})

/** A table whose rows are entries. One with a problem fails the schema, and so is rejected in its turn. */
export const entryTable = (
  target: Target,
  reading: Reading,
  mapping: Mapping,
  settings: Settings
): Table.Table<Entry> => {
  const values = Schema.Struct(Object.fromEntries(reading.columns.map(({ name }) => [name, Schema.Unknown])))
  const entry = Schema.declare((input): input is Entry => (input as Entry).problem === undefined)
  const row = values.pipe(Schema.decodeTo(entry, {
    decode: SchemaGetter.forbidden(() => "An entry is only ever encoded"),
    encode: SchemaGetter.transform((good: Entry) => good.values!)
  }))
  return Table.make(target.name, {
    schema: target.schema,
    row,
    onConflict: onConflict(target, reading, mapping, settings)
  })
}

const onConflict = (
  { relation }: Target,
  reading: Reading,
  mapping: Mapping,
  settings: Settings
): Table.OnConflict | undefined => {
  const named = settings.key?.map((name) => mapping.named(name, "--key").name)
  if (settings.onConflict === undefined) {
    return named && refuse("--key needs --on-conflict ignore or --on-conflict update.")
  }
  const absent = named?.find((name) => !reading.fields.some(([, column]) => column?.name === name))
  if (absent !== undefined) refuse(`--key names "${absent}", which the file does not have. Name a key that it has.`)
  if (settings.onConflict === "ignore") return named === undefined ? { ignore: true } : { ignore: true, target: named }
  const target = named ?? defaultKey(relation, reading.fields.map(([, column]) => column))
  const others = reading.columns.map(({ name }) => name).filter((name) => !target.includes(name))
  return others.length === 0 ? { ignore: true, target } : { target, update: others }
}

/** The primary key if the file has its columns, or else the only unique key that it has. */
const defaultKey = (relation: Description, given: ReadonlyArray<Column | null>): Array<string> => {
  const usable = relation.indexes.filter(({ isPartial, keys }) =>
    !isPartial && keys.every(({ column }) => given.some((other) => other?.name === column))
  )
  const index = usable.find(({ isPrimary }) => isPrimary) ?? (usable.length === 1 ? usable[0] : undefined)
  return index?.keys.map(({ column }) => column!)
    ?? refuse(
      usable.length === 0
        ? "--on-conflict update needs the columns of one of the table's unique keys, and the file has none. Add them."
        : "The file has the columns of several of the table's unique keys. Name the one to use with --key."
    )
}
