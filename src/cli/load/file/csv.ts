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

/** The cells of each record, or `undefined` for a record with a quote out of place. */
export const splitRecords = (records: ReadonlyArray<TextRecord>, dialect: Dialect): Array<Cells | undefined> => {
  const hasQuotes = ({ text }: TextRecord) => dialect.quotes && text.includes(`"`)
  const quoted = records.filter(hasQuotes).map(({ text }) => text)
  const parsed = parseAll(quoted, dialect) ?? quoted.map((text) => parseAll([text], dialect)?.[0])
  let next = 0
  return records.map((record) => {
    if (!hasQuotes(record)) return splitPlain(record.text, dialect)
    const cells = parsed[next++]
    return cells && markNulls(cells, record.text, dialect)
  })
}

/** `undefined` unless each text is one record. */
const parseAll = (texts: ReadonlyArray<string>, { delimiter, padded }: Dialect): Array<Array<string>> | undefined => {
  if (texts.length === 0) return []
  try {
    const options = { delimiter, record_delimiter: "\n", ltrim: padded, relax_column_count: true, relax_quotes: true }
    const parsed: Array<Array<string>> = parse(texts.join("\n"), options)
    return parsed.length === texts.length ? parsed : undefined
  } catch {
    return undefined
  }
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

const quote = (cell: string): string => `"${cell.includes(`"`) ? cell.replaceAll(`"`, `""`) : cell}"`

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
    if (!isQuoted) {
      marked.push(isNull(cell, dialect) ? null : cell)
      at += cell.length + 1
      continue
    }
    // When anything follows a closing quote, the parser keeps the quotes. Only spaces may.
    const [, value, spaces = ""] = text.startsWith(quote(cell), at) ? ["", cell, ""] : /^"(.*)"( +)$/s.exec(cell) ?? []
    if (value === undefined || !text.startsWith(quote(value) + spaces, at)) return undefined
    marked.push(value)
    at += quote(value).length + spaces.length + 1
  }
  return marked
}
