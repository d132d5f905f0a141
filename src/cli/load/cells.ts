/** Reads a cell's text by its column's type. */
import type { PgType } from "../../internal/postgres/types.ts"
import type { Conventions } from "./conventions.ts"
import { inUtc, readDate } from "./dates.ts"
import { readNumber } from "./numbers.ts"

/** Gives the text for PostgreSQL to parse, or `null`. Throws `BadCell` or `AmbiguousCell`. */
export type CellReader = (cell: string) => string | null

/** PostgreSQL itself reads true, t, yes, y, on and 1, and their opposites. These are other spreadsheets' words. */
const booleans = new Map([
  ..."wahr vrai verdadero verdadeiro vero waar ja oui sí si".split(" ").map((word) => [word, "true"] as const),
  ..."falsch faux falso onwaar nein non nee".split(" ").map((word) => [word, "false"] as const)
])

export const isInteger = (type: PgType): boolean => type.builtIn && /^int[248]$/.test(type.name)

export const cellReader = (type: PgType, conventions: Conventions, trimsText: boolean): CellReader => {
  if (type.kind === "scalar" && type.isText) return trimsText ? (cell) => cell.trim() : (cell) => cell
  const read = typedReader(type, conventions)
  // An enum may have the label NULL.
  const isNull = (text: string) => text === "" || text === "\\N" || (text === "NULL" && type.builtIn)
  return (cell) => {
    const text = cell.trim()
    return isNull(text) ? null : read(text)
  }
}

const typedReader = (type: PgType, conventions: Conventions): (text: string) => string => {
  if (isInteger(type)) return (text) => readNumber(text, true, conventions)
  switch (type.builtIn && type.name) {
    case "numeric":
    case "float4":
    case "float8":
      return (text) => readNumber(text, false, conventions)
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
