/** Reads a cell's text by its column's type. */
import { type Column, isJson, type PgType } from "../../../internal/toolkit.ts"
import { BadCell, type Conventions } from "./conventions.ts"
import { inUtc, readDate } from "./dates.ts"
import { numberReader } from "./numbers.ts"

/** Gives the text for PostgreSQL to parse, or `null`. Throws `BadCell` or `AmbiguousCell`. */
export type CellReader = (cell: string) => string | null

/** PostgreSQL itself reads true, t, yes, y, on and 1, and their opposites. These are other spreadsheets' words. */
const booleans = new Map([
  ..."wahr vrai verdadero verdadeiro vero waar ja oui sí si".split(" ").map((word) => [word, "true"] as const),
  ..."falsch faux falso onwaar nein non nee".split(" ").map((word) => [word, "false"] as const)
])

export const isInteger = (type: PgType): boolean => type.builtIn && /^int[248]$/.test(type.name)

/** Makes the reader for a column, or for the elements or fields of that type within it. */
export type ReaderFor = (column: Column, type?: PgType) => CellReader

export const readers = (conventions: Conventions, trimsText: boolean): ReaderFor => (column, type = column.type) => {
  if (type.kind === "scalar" && type.isText) return trimsText ? (cell) => cell.trim() : (cell) => cell
  const read = typedReader(column.name, type, conventions)
  // An enum may have the label NULL.
  const isNull = (text: string) => text === "" || text === "\\N" || (text === "NULL" && type.builtIn)
  // After padding, the parser takes quotes for text.
  const unquote = type.builtIn && !isJson(type) ? (text: string) => /^"([^"]*)"$/.exec(text)?.[1] ?? text : String
  return (cell) => {
    const trimmed = cell.trim()
    const text = trimmed.length === cell.length ? cell : unquote(trimmed)
    return isNull(text) ? null : read(text)
  }
}

const typedReader = (column: string, type: PgType, conventions: Conventions): (text: string) => string => {
  if (isInteger(type)) return numberReader(column, true, conventions)
  if (type.kind !== "scalar" && holdsDates(type)) {
    return refusing(/(?<![\d-])\d\d?([-/.])\d\d?\1\d/, "has a date that is not in ISO order; write it as 2025-03-09")
  }
  switch (type.builtIn && type.name) {
    case "numeric":
    case "float4":
    case "float8":
      return numberReader(column, false, conventions)
    case "money":
      return refusing(/,\d\d?\D*$/, "has a decimal comma, which a money column would read as thousands")
    case "date":
    case "timestamptz":
      return (text) => readDate(text, conventions)
    case "timestamp":
      return (text) => inUtc(readDate(text, conventions))
    case "bool":
      return (text) => booleans.get(text.toLowerCase()) ?? text
    default:
      return (text) => text
  }
}

export const holdsDates = (type: PgType): boolean =>
  type.kind === "scalar"
    ? type.builtIn && /^(date|timestamp|timestamptz)$/.test(type.name)
    : type.kind === "composite"
    ? type.fields.some(([, field]) => holdsDates(field))
    : holdsDates(type.element)

/** For text that the server parses by itself, and would misread. */
const refusing = (pattern: RegExp, problem: string) => (text: string): string => {
  if (pattern.test(text)) throw new BadCell(problem)
  return text
}
