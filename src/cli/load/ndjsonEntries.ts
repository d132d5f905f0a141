/** Reads NDJSON records as rows of a table. Numbers and nested JSON stay text, so that every digit is kept. */
import type { Column } from "../../internal/postgres/catalog.ts"
import { isJson, type PgType } from "../../internal/postgres/types.ts"
import { type CellReader, isInteger } from "./cells.ts"
import { badEntry, blankRow, type Entry, type EntryReader, goodEntry, withBadCell } from "./entry.ts"
import type { Mapping } from "./mapping.ts"
import { wholeNumber } from "./numbers.ts"
import type { TextRecord } from "./records.ts"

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

const toValue = (json: string, type: PgType | undefined, readText: CellReader = (text) => text): unknown => {
  if (json === "null") return null
  if (type !== undefined && isJson(type)) return json
  if (json[0] === `"`) return readText(JSON.parse(json) as string)
  if (json[0] === "[" && (type?.kind === "array" || type?.kind === "multirange")) {
    const isNested = (item: string) => item[0] === "[" && type.kind === "array" && type.element.kind !== "array"
    return splitJson(json)!.map((item) => toValue(item, isNested(item) && !isJson(type.element) ? type : type.element))
  }
  if (json[0] === "{" && (type?.kind === "composite" || type?.name === "hstore")) {
    const typeOf = (key: string) =>
      type.kind === "composite" ? type.fields.find(([name]) => name === key)?.[1] : undefined
    return Object.fromEntries(pairs(splitJson(json)!).map(([key, item]) => [key, toValue(item, typeOf(key))]))
  }
  if (!/^[-\d]/.test(json) || type === undefined) return json
  if (isInteger(type)) return wholeNumber(json)
  // The server would take the digits of a Unix time for some other date.
  return /^(date|timestamp|timestamptz)$/.test(type.name) ? readText(json) : json
}

export const ndjsonEntries = (
  mapping: Mapping,
  columns: ReadonlyArray<Column>,
  readerFor: (column: Column) => CellReader
): EntryReader => {
  const readers = new Map(columns.map((column) => [column, readerFor(column)]))
  const blank = blankRow(columns)
  const known = new Map<string, Column | null | undefined>()
  const columnOf = (key: string) => {
    if (known.size > 10_000) known.clear()
    if (!known.has(key)) known.set(key, mapping.find(key))
    return known.get(key)
  }

  const toEntry = (record: TextRecord): Entry => {
    const members = readMembers(record.text)
    if (typeof members === "string") return badEntry(record, members)
    const values = { ...blank }
    let bad: Entry | undefined
    for (const [key, json] of members) {
      const column = columnOf(key)
      if (column === null) continue
      if (column === undefined) return badEntry(record, mapping.unknown(key))
      if (!readers.has(column)) return badEntry(record, `the database generates "${column.name}" itself`)
      if (values[column.name] !== undefined) return badEntry(record, `the column "${column.name}" is repeated`)
      try {
        values[column.name] = toValue(json, column.type, readers.get(column))
      } catch (thrown) {
        bad = withBadCell(bad, record, column, json.replace(/^"|"$/g, ""), thrown)
      }
    }
    return bad ?? goodEntry(record, values)
  }

  return (records) => records.map(toEntry)
}
