/** Gives keys a text that is the same for all their spellings, so that they can be compared without the server. */
import type { KeysOf } from "../../engine/model/access.ts"
import type { Row, Value } from "../../row/value.ts"
import { type Binding, rowsOf } from "./binding.ts"
import type { Column } from "./relation.ts"

/** The parts of a unique key that can be compared here. */
interface KeyForm {
  readonly prefix: string
  readonly nullsMatch: boolean
  readonly parts: ReadonlyArray<{ readonly canonical: Canonical; readonly cell: number; readonly hasDefault: boolean }>
}

const keyFormsOf = ({ columns, relation, sharedKeys }: Binding): ReadonlyArray<KeyForm> =>
  sharedKeys.map((index) => ({
    prefix: String(relation.indexes.indexOf(index)),
    nullsMatch: index.nullsMatch,
    parts: index.keys.flatMap(({ column: name, isLoose, sortable }) => {
      const column = relation.columns.find((candidate) => candidate.name === name)
      const canonical = column && !column.computed && sortable && !isLoose ? canonicalFor(column) : undefined
      return canonical === undefined
        ? []
        : { canonical, cell: columns.indexOf(column!), hasDefault: column!.default !== null || column!.identity }
    })
  }))

/** A text for each unique key of each row. Keys that the server finds equal get the same text, and so may others. */
export const uniqueKeysOf = (binding: Binding): KeysOf => readersOf(binding).ofCall

/** The same, for some of the table's rows. */
export const keysOfRows = (binding: Binding): (rows: ReadonlyArray<Row>) => ReturnType<KeysOf> =>
  readersOf(binding).ofRows

const readers = new WeakMap<Binding, { readonly ofCall: KeysOf; readonly ofRows: ReturnType<typeof keysOfRows> }>()

const readersOf = (binding: Binding) => {
  if (!readers.has(binding)) {
    const ofRows = textsOf.bind(undefined, keyFormsOf(binding))
    readers.set(binding, { ofRows, ofCall: (call) => ofRows(rowsOf(call, binding)) })
  }
  return readers.get(binding)!
}

const textsOf = (forms: ReadonlyArray<KeyForm>, rows: ReadonlyArray<Row>): ReadonlyArray<string> | undefined => {
  const texts: Array<string> = []
  for (const { nullsMatch, parts, prefix } of forms) {
    for (const row of rows) {
      let text = prefix
      let hasNull = false
      for (const { canonical, cell, hasDefault } of parts) {
        const value = row[cell]
        const part = value === undefined && hasDefault
          ? undefined
          : value === undefined || value === null
          ? null
          : canonical(value)
        if (part === undefined) return undefined
        hasNull ||= part === null
        text += `\0${part}`
      }
      if (!hasNull || nullsMatch) texts.push(text)
    }
  }
  return texts
}

/**
 * For rows that can be sorted: a text for each conflict key, the same for all spellings of it, or `undefined` for a key
 * with a NULL. There are none if any key has a spelling that only the server can read.
 */
export const canonicalKeysOf = (
  rows: ReadonlyArray<Row>,
  { columns, sortKeys }: Binding
): ReadonlyArray<string | undefined> | undefined => {
  const parts = sortKeys!.map(({ cell }) => ({ cell, canonical: canonicalFor(columns[cell]) }))
  const keys: Array<string | undefined> = []
  for (const row of rows) {
    const texts = parts.map(({ canonical, cell }) => row[cell] === null ? null : canonical?.(row[cell]!))
    if (texts.includes(undefined)) return undefined
    keys.push(texts.includes(null) ? undefined : texts.join("\0"))
  }
  return keys
}

/** `undefined` for a spelling that only the server can read. */
export type Canonical = (value: Exclude<Value, null>) => string | undefined

const matching = (pattern: RegExp, tidy: (text: string) => string = (text) => text): Canonical => (value) => {
  const text = typeof value === "object" ? undefined : String(value)
  return text !== undefined && pattern.test(text) ? tidy(text) : undefined
}

const wholeNumber = matching(/^(0|-?[1-9]\d{0,14}|-?[1-9]\d*(?<!0))$/)
const anyText = matching(/^/, (text) => text.trimEnd())
const day = matching(/^\d{4}-\d\d-\d\d$/)

const canonicals: Readonly<Record<string, Canonical>> = {
  int2: wholeNumber,
  int4: wholeNumber,
  int8: wholeNumber,
  text: anyText,
  varchar: anyText,
  bpchar: anyText,
  citext: matching(/^[ -~]*$/, (text) => text.toLowerCase()),
  uuid: matching(/^[-\da-f]{32,}$/i, (text) => text.replaceAll("-", "").toLowerCase()),
  date: (value) => day(value instanceof Date ? value.toISOString().slice(0, 10) : value)
}

/** A column with no such form is left out of the key, which only makes more keys look equal. */
export const canonicalFor = ({ declared, type }: Column): Canonical | undefined => {
  if (type.kind !== "scalar") return undefined
  if (type.isEnum) return anyText
  if (type.builtIn && type.name === "numeric") return /^numeric(\(\d+,\d+\))?$/.test(declared) ? wholeNumber : undefined
  return (type.builtIn || type.name === "citext") && Object.hasOwn(canonicals, type.name)
    ? canonicals[type.name]
    : undefined
}
