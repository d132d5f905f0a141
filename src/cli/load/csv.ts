/** Splits records into cells. */
import { parse } from "csv-parse/sync"
import type { TextRecord } from "./records.ts"

export interface Dialect {
  readonly delimiter: string
  readonly quotes: boolean
  /** A space follows each delimiter, and is no part of the cell. */
  readonly padded: boolean
  /** The unquoted texts that mean NULL, besides the empty one. */
  readonly nulls: ReadonlyArray<string>
}

export type Cells = Array<string | null>

/** The cells of each record, or `undefined` for a record with text after a closing quote. */
export const splitRecords = (records: ReadonlyArray<TextRecord>, dialect: Dialect): Array<Cells | undefined> => {
  const hasQuotes = ({ text }: TextRecord) => dialect.quotes && text.includes(`"`)
  const quoted = records.filter(hasQuotes)
  const parsed: Array<Array<string>> = quoted.length === 0 ? [] : parse(quoted.map(({ text }) => text).join("\n"), {
    delimiter: dialect.delimiter,
    record_delimiter: "\n",
    ltrim: dialect.padded,
    relax_column_count: true,
    relax_quotes: true
  })
  if (parsed.length !== quoted.length) throw new Error(`The quotes from line ${quoted[0].line} on cannot be read`)
  let next = 0
  return records.map((record) =>
    hasQuotes(record) ? markNulls(parsed[next++], record.text, dialect) : splitPlain(record.text, dialect)
  )
}

const isNull = (cell: string, { nulls }: Dialect): boolean => cell === "" || (nulls.length > 0 && nulls.includes(cell))

/** Without quotes there is nothing to parse. */
const splitPlain = (text: string, dialect: Dialect): Cells => {
  const cells: Cells = []
  for (let start = 0, end = 0; end < text.length; start = end + 1) {
    end = text.indexOf(dialect.delimiter, start)
    if (end < 0) end = text.length
    while (dialect.padded && start < end && text[start] === " ") start++
    const cell = text.slice(start, end)
    cells.push(isNull(cell, dialect) ? null : cell)
  }
  return cells
}

/**
 * Lays the cells back over the record, to see which were quoted: `1,` is NULL
 * and `1,""` is not. The parser can tell that itself, but ten times more slowly.
 */
const markNulls = (cells: ReadonlyArray<string>, text: string, dialect: Dialect): Cells | undefined => {
  const marked: Cells = []
  let at = 0
  for (const cell of cells) {
    while (dialect.padded && /\s/.test(text[at] ?? "") && text[at] !== dialect.delimiter) at++
    const isQuoted = text[at] === `"`
    const written = isQuoted ? `"${cell.replaceAll(`"`, `""`)}"` : cell
    if (!text.startsWith(written, at)) return undefined
    at += written.length + 1
    marked.push(!isQuoted && isNull(cell, dialect) ? null : cell)
  }
  return marked
}
