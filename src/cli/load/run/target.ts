/** Finds the table, and works out how the file's rows go into it. */
import * as Effect from "effect/Effect"
import { SqlClient } from "effect/sql/SqlClient"
import {
  type Column,
  describeTable,
  type Description,
  parseTableName,
  qualified,
  type TableName
} from "../../../internal/toolkit.ts"
import { Refusal, refuse } from "../../refusal.ts"
import type { Mapping } from "../entries/mapping.ts"
import type { Reading } from "../entries/survey.ts"
import type { Settings } from "../settings.ts"
import type { Destination } from "../store/destination.ts"
import { readIntervals } from "../store/intervals.ts"

export interface Target extends TableName {
  readonly relation: Description
  readonly intervals: Destination["intervals"]
}

export const findTarget = Effect.fnUntraced(function*({ onConflict, table: text }: Settings) {
  const { name, schema } = parseTableName(text)
  const relation = yield* Effect.catchTag(
    describeTable(yield* SqlClient, { schema, name }, onConflict === "update"),
    "ValidationError",
    ({ message }) => new Refusal({ message: `${message} Check --table, or create the table first.` })
  )
  const intervals = yield* readIntervals(yield* SqlClient, qualified(relation.schema, name))
  return { schema, name, relation, intervals } satisfies Target
})

export const destinationOf = (
  { intervals, name, relation }: Target,
  reading: Reading,
  mapping: Mapping,
  settings: Settings
): Destination => ({
  table: qualified(relation.schema, name),
  columns: reading.columns,
  conflict: conflictOf(relation, reading, mapping, settings),
  isView: relation.kind === "v",
  rowByRow: relation.rowByRow,
  needsStatementPerRow: relation.needsStatementPerRow,
  intervals
})

const conflictOf = (
  relation: Description,
  reading: Reading,
  mapping: Mapping,
  settings: Settings
): Destination["conflict"] => {
  const named = settings.key?.map((name) => mapping.named(name, "--key"))
  if (settings.onConflict === undefined) {
    return named && refuse("--key needs --on-conflict ignore or --on-conflict update.")
  }
  const given = reading.fields.flatMap(([, column]) => column ?? [])
  const absent = named?.find((column) => !given.includes(column))
  if (absent !== undefined) {
    refuse(`--key names "${absent.name}", which the file does not have. Name a key that it has.`)
  }
  if (named !== undefined && relation.kind !== "v") checkKey(relation, named)
  if (settings.onConflict === "ignore") return { key: named, updates: [] }
  const key = named ?? defaultKey(relation, given)
  // No statement can change a column that is GENERATED ALWAYS AS IDENTITY.
  return { key, updates: reading.columns.filter((column) => !key.includes(column) && !column.generated) }
}

/** The unique keys that are made of these columns alone. */
const keysAmong = (relation: Description, columns: ReadonlyArray<Column>) =>
  relation.indexes.flatMap(({ isPartial, isPrimary, keys }) => {
    const key = keys.flatMap(({ column }) => columns.find(({ name }) => name === column) ?? [])
    return isPartial || key.length < keys.length ? [] : { isPrimary, key }
  })

const checkKey = (relation: Description, named: ReadonlyArray<Column>): void => {
  if (keysAmong(relation, named).some(({ key }) => named.every((column) => key.includes(column)))) return
  const spell = (key: ReadonlyArray<Column>) => `(${key.map(({ name }) => name).join(", ")})`
  const real = keysAmong(relation, relation.columns).map(({ key }) => spell(key))
  refuse(`The table has no unique index on ${spell(named)}.${real.length > 0 ? ` It has ${real.join(" and ")}.` : ""}`)
}

/** The primary key if the file has its columns, or else the only unique key that it has. */
const defaultKey = (relation: Description, given: ReadonlyArray<Column>): ReadonlyArray<Column> => {
  const usable = keysAmong(relation, given)
  return (usable.find(({ isPrimary }) => isPrimary) ?? (usable.length === 1 ? usable[0] : undefined))?.key
    ?? refuse(
      usable.length === 0
        ? "--on-conflict update needs the columns of one of the table's unique keys, and the file has none. Add them."
        : "The file has the columns of several of the table's unique keys. Name the one to use with --key."
    )
}
