/** Says which calls could end otherwise if they changed places. */
import type { Call } from "../../engine/model/call.ts"
import type { Dependence } from "../../engine/model/call.ts"
import type { Row, Value } from "../../row/value.ts"
import { interact } from "../sharing/footprint.ts"
import type { Binding, Profile } from "./binding.ts"
import type { Column } from "./relation.ts"

export const isBinding = (profile: Profile): profile is Binding => "relation" in profile

export const dependenceOf = (a: Profile, b: Profile): Dependence => {
  if (!interact(a.footprint, b.footprint)) return "none"
  const isSameTable = isBinding(a) && isBinding(b) && a.relation.versions.whole === b.relation.versions.whole
  return isSameTable && a.rowsMeetOnlyByKey && b.rowsMeetOnlyByKey && !mayMeetByOtherKeys(a, b) ? "byKey" : "any"
}

/** Two upserts can find one stored row through different indexes, with no key in common. */
const mayMeetByOtherKeys = (a: Binding, b: Binding): boolean => {
  if (a === b || a.upsert === undefined || b.upsert === undefined) return false
  const arbiters = ({ relation, upsert }: Binding) => upsert!.arbiters.map((index) => relation.indexes.indexOf(index))
  return (a.upsert.assignments ?? b.upsert.assignments) !== undefined && arbiters(a).join() !== arbiters(b).join()
}

/**
 * Whether two open transactions that upsert different keys are sure not to meet. Keys that cannot be sorted take turns at
 * a lock on the table, code that reads a table may lock its rows, and SERIALIZABLE watches whole pages.
 */
export const mayRunSideBySide = (profile: Profile): boolean =>
  isBinding(profile) && profile.sortKeys !== undefined && profile.allOrNoneCells.length === 0
  && !profile.footprint.reachesAnything && !profile.footprint.features.has("code that reads other tables")
  && !profile.relation.session.keepsSnapshot

/** The parts of a unique key that can be compared here. */
interface KeyForm {
  readonly prefix: string
  readonly nullsMatch: boolean
  readonly parts: ReadonlyArray<{ readonly canonical: Canonical; readonly cell: number; readonly hasDefault: boolean }>
}

const keyForms = new WeakMap<Binding, ReadonlyArray<KeyForm>>()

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
export const keysOf = ({ rows }: Call, binding: Binding): ReadonlyArray<string> | undefined => {
  const forms = keyForms.get(binding) ?? keyForms.set(binding, keyFormsOf(binding)).get(binding)!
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
