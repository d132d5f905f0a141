/** Encodes one cell of many rows as the text of an array. */
import type { Row } from "../../row/value.ts"
import type { PgType } from "../catalog/types.ts"
import { encode, quoted } from "./encode.ts"

/** In the form that `unnest` is given: as an array of the type, or of text if the type has none. */
export const columnArray = (rows: ReadonlyArray<Row>, cell: number, type: PgType): string =>
  textArray(rows, cell, type, type.arraySql && type.delimiter)

export const mayHoldNull = (array: string): boolean => array.includes("NULL")

export const textArray = (rows: ReadonlyArray<Row>, cell: number, type: PgType, delimiter = ","): string => {
  const takesNumbers = type.kind === "scalar" && type.name !== "bytea"
  const items = new Array<string | number | null>(rows.length)
  for (let i = 0; i < rows.length; i++) {
    const value = rows[i][cell]
    if (value === undefined || value === null) items[i] = null
    else items[i] = typeof value === "string" || (takesNumbers && isOrdinary(value)) ? value : encode(value, type)
  }
  return arrayLiteral(items, delimiter)
}

export const arrayLiteral = (items: ReadonlyArray<string | number | null>, delimiter = ","): string => {
  if (!items.includes(null) && delimiter === ",") {
    // JSON's list is PostgreSQL's too, but for some of its escapes, and V8 writes it without a string for each number.
    const json = JSON.stringify(items)
    if (!/\\[^"\\]/.test(json)) return `{${json.slice(1, -1)}}`
  }
  return `{${items.map((item) => item === null ? "NULL" : quoted(String(item))).join(delimiter)}}`
}

/** A number that every type which takes numbers is given as JavaScript prints it. */
export const isOrdinary = (value: unknown): value is number =>
  typeof value === "number" && Math.abs(value) <= Number.MAX_SAFE_INTEGER && !Object.is(value, -0)
