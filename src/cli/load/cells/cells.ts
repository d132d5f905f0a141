/** Reads a cell's text by its column's type. */
import { type Column, type Description, isJson, type PgType } from "../../../internal/toolkit.ts"
import type { Settings } from "../settings.ts"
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

export const isValidJson = (text: string): boolean => {
  try {
    return JSON.parse(text) !== undefined
  } catch {
    return false
  }
}

/** Makes the reader for a column, or for the elements or fields of that type within it. */
export type ReaderFor = (column: Column, type?: PgType) => CellReader

export interface CellSettings extends Pick<Settings, "decimal" | "format" | "nulls" | "trim"> {
  readonly isValue: Description["isValue"]
}

/** Whether a cell is a value of the type just as it stands, with any spaces around it, or though it is empty. */
const exactTest = (type: PgType, { isValue }: CellSettings): (cell: string) => boolean => {
  if (!type.builtIn) return (cell) => isValue(type, cell)
  switch (type.name) {
    case "json":
    case "jsonb":
      return isValidJson
    case "bytea":
      return (cell) => !cell.trimStart().startsWith("\\x")
    case "xml":
      return (cell) => !/^\s+<\?xml/.test(cell)
    case "char":
    case "varbit":
    case "tsvector":
    case "tsquery":
      return (cell) => cell === "" || (type.name !== "varbit" && cell.trim() === "")
    default:
      return () => false
  }
}

export const readers =
  (conventions: Conventions, settings: CellSettings): ReaderFor => (column, type = column.type) => {
    const tidy = settings.trim ? (cell: string) => cell.trim() : (cell: string) => cell
    if (type.kind === "scalar" && type.isText) return tidy
    const read = typedReader(column.name, type, conventions)
    if (settings.format === "text") {
      const exact = exactReader(type, read, settings)
      return (cell) => exact(tidy(cell))
    }
    const isExact = exactTest(type, settings)
    // An enum may have the label NULL.
    const isNull = (text: string) => text === "\\N" || (text === "NULL" && type.builtIn)
    // After padding, the parser takes quotes for text.
    const unquote = type.builtIn && !isJson(type) ? (text: string) => /^"([^"]*)"$/.exec(text)?.[1] ?? text : String
    const isMissing = (text: string) => text === "" || settings.nulls.includes(text)
    return (cell) => {
      if (isNull(cell)) return null
      const trimmed = cell.trim()
      if (trimmed.length === cell.length && !isMissing(cell)) return read(cell)
      if (isExact(tidy(cell))) return tidy(cell)
      const text = unquote(trimmed)
      return isNull(text) || isMissing(text) ? null : read(text)
    }
  }

/** The text format goes to the server as it is, but for a date that DateStyle would have to guess at. */
const exactReader = (type: PgType, read: (text: string) => string, { decimal }: CellSettings) => {
  if (holdsDates(type)) return (text: string) => type.kind !== "scalar" || /^\d\d?[-/.]/.test(text) ? read(text) : text
  return decimal !== undefined && type.builtIn && /^(int|float|numeric)\d?$/.test(type.name) ? read : String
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
    case "time":
      return refusing(
        /:\d\d(\.\d+)? *(?:[ap]m *)?(?![ap]m\b|(?:Z|UTC|GMT|[+-]00?(?::?00)?)$)[-+a-z]/i,
        "has a time zone other than UTC, which a time column would drop; use timetz, or take the zone off"
      )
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
