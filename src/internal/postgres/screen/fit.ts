/** What can be told of a row without asking the server. */
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Column } from "../catalog/relation.ts"
import { encode } from "../plan/encode.ts"

export const lacksValue = (row: Row, { columns }: Binding): boolean =>
  columns.some(({ default: fallback, identity, notNull }, cell) =>
    notNull && (row[cell] === null || (row[cell] === undefined && fallback === null && !identity))
  )

/** The commonest ways in which a value does not fit its type, for servers that cannot be asked. */
export const hasUnfitValue = (row: Row, { columns }: Binding): boolean =>
  columns.some((column, cell) => {
    const value = row[cell]
    return value !== null && value !== undefined && isUnfit(encode(value, column.type), column)
  })

const integerBits: Readonly<Record<string, number>> = { int2: 16, int4: 32, int8: 64 }

const isUnfit = (text: string, { declared, type }: Column): boolean => {
  if (!type.builtIn) return false
  const [length = Infinity, scale = 0] = declared.match(/-?\d+/g)?.map(Number) ?? []
  switch (type.name) {
    case "int2":
    case "int4":
    case "int8":
      return !/^\s*[-+]?\d+\s*$/.test(text) || BigInt.asIntN(integerBits[type.name], BigInt(text)) !== BigInt(text)
    case "numeric":
      return !/^\s*(nan|[-+]?inf)/i.test(text)
        && (text.trim() === "" || !(Math.abs(Number(text)) < 10 ** (length - scale)))
    case "varchar":
    case "bpchar":
      return text.length > length && [...text.trimEnd()].length > length
    case "uuid":
      return !/^\{?([\da-f]{4}-?){8}\}?$/i.test(text)
    case "date":
    case "timestamp":
    case "timestamptz":
      return !/\d|now|day|morrow|epoch|infinity/i.test(text) || isImpossibleDay(text)
    default:
      return false
  }
}

const isImpossibleDay = (text: string): boolean => {
  const [, year, month, day] = /^(\d{4})-(\d\d)-(\d\d)/.exec(text)?.map(Number) ?? []
  return year !== undefined && new Date(Date.UTC(year, month - 1, day)).getUTCMonth() !== month - 1
}
