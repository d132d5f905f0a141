/** Reads NDJSON records as rows of a table. Numbers and nested JSON stay text, so that every digit is kept. */
import { type Column, encodeText, isJson, type PgType } from "../../../internal/toolkit.ts"
import { type CellReader, holdsDates, isInteger, type ReaderFor } from "../cells/cells.ts"
import { BadCell } from "../cells/conventions.ts"
import { wholeNumber } from "../cells/numbers.ts"
import { badEntry, blankEntry, type EntryReader, isBlank, makeEntry, storable, withBadCell } from "./entry.ts"
import type { Mapping } from "./mapping.ts"

const maxDepth = 500

type Member = readonly [key: string, json: string]

/** The members of the object on a line, or why it is not one. */
export const readMembers = (text: string): ReadonlyArray<Member> | string => {
  const json = text.trim()
  if (!json.startsWith("{")) return "the line is not a JSON object"
  const parts = splitJson(json)
  if (parts === undefined) return `the JSON is nested over ${maxDepth} levels deep`
  try {
    JSON.parse(json)
  } catch (error) {
    return `the line is not valid JSON: ${(error as Error).message}`
  }
  return pairs(parts)
}

const pairs = (parts: ReadonlyArray<string>): Array<Member> =>
  Array.from({ length: parts.length / 2 }, (_, i) => [JSON.parse(parts[2 * i]) as string, parts[2 * i + 1]])

/** The texts between an array's or object's own commas and colons, or `undefined` if it is too deep. */
const splitJson = (json: string): Array<string> | undefined => {
  const parts: Array<string> = []
  for (let at = 0, start = 1, depth = 0; at < json.length; at++) {
    const char = json[at]
    if (char === `"`) { for (at++; at < json.length && json[at] !== `"`; at++) if (json[at] === "\\") at++ }
    else if (char === "{" || char === "[") { if (++depth > maxDepth) return undefined }
    else if (char === "}" || char === "]" ? --depth === 0 : depth === 1 && (char === "," || char === ":")) {
      const part = json.slice(start, at).trim()
      if (part !== "") parts.push(part)
      start = at + 1
    }
  }
  return parts
}

const toValue = (json: string, type: PgType | undefined, readerOf: (type: PgType) => CellReader): unknown => {
  if (json === "null") return null
  if (type === undefined) return json[0] === `"` ? JSON.parse(json) : json
  if (isJson(type)) return json
  if (json[0] === `"`) return readerOf(type)(JSON.parse(json) as string)
  if (json[0] === "[" && (type.kind === "array" || type.kind === "multirange")) {
    const nests = type.kind === "array" && type.element.kind !== "array" && !isJson(type.element)
    return splitJson(json)!.map((item) => toValue(item, nests && item[0] === "[" ? type : type.element, readerOf))
  }
  if (json[0] === "{" && (type.kind === "composite" || type.name === "hstore")) {
    const typeOf = (key: string) =>
      type.kind === "composite" ? type.fields.find(([name]) => name === key)?.[1] : undefined
    return Object.fromEntries(pairs(splitJson(json)!).map(([key, item]) => [key, toValue(item, typeOf(key), readerOf)]))
  }
  if (!/^[-\d]/.test(json)) return json
  if (isInteger(type)) return wholeNumber(json)
  // The server would take the digits of a Unix time for some other date.
  return holdsDates(type) ? readerOf(type)(json) : json
}

export const ndjsonEntries = (
  mapping: Mapping,
  keys: ReadonlySet<string>,
  columns: ReadonlyArray<Column>,
  readerFor: ReaderFor
): EntryReader => {
  const readers = new Map(columns.map((column) => {
    const byType = new Map<PgType, CellReader>()
    return [column, (type: PgType) => byType.get(type) ?? byType.set(type, readerFor(column, type)).get(type)!]
  }))
  const places = new Map(columns.map((column, i) => [column, i]))
  const known = new Map<string, Column | null | undefined>()
  const columnOf = (key: string) => {
    if (known.size > 10_000) known.clear()
    if (!known.has(key)) known.set(key, mapping.forKey(key, keys))
    return known.get(key)
  }

  return (record) => {
    if (isBlank(record.text)) return blankEntry(record)
    const members = readMembers(record.text)
    if (typeof members === "string") return badEntry(record, members)
    const values = new Array<string | null | undefined>(columns.length)
    let entry = makeEntry(record, values)
    for (const [key, json] of members) {
      const column = columnOf(key)
      if (column === null) continue
      if (column === undefined) return badEntry(record, mapping.unknown([key]))
      const place = places.get(column)
      if (place === undefined) return badEntry(record, `the database generates "${column.name}" itself`)
      if (values[place] !== undefined) return badEntry(record, `the column "${column.name}" is repeated`)
      try {
        values[place] = toText(toValue(json, column.type, readers.get(column)!), column.type)
      } catch (thrown) {
        entry = withBadCell(entry, column, json.replace(/^"|"$/g, ""), thrown)
      }
    }
    return entry
  }
}

const toText = (value: unknown, type: PgType): string | null =>
  value === null || typeof value === "string" ? storable(value) : encodeText(value, type, misfit)

const misfit = (problem: string) => new BadCell(`does not fit: ${problem}`)
