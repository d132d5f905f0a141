/** Reads CSV records as rows of a table. */
import type { Column } from "../../../internal/toolkit.ts"
import type { ReaderFor } from "../cells/cells.ts"
import { type Cells, splitRecords } from "../file/csv.ts"
import type { Header } from "../file/header.ts"
import { lineBreaks, type TextRecord } from "../file/records.ts"
import { badEntry, blankRow, type Entry, type EntryReader, goodEntry, withBadCell } from "./entry.ts"

export const isBlank = (cell: string | null | undefined): boolean =>
  cell === null || cell === undefined || !/\S/.test(cell)

/** `columns` has `null` for each cell to skip. `unnamed` are the cells that have no header, and must stay blank. */
export const csvEntries = (
  { dialect, names }: Header,
  columns: ReadonlyArray<Column | null>,
  unnamed: ReadonlyArray<number>,
  readerFor: ReaderFor
): EntryReader => {
  const readers = columns.map((column) => column && readerFor(column))
  const blank = blankRow(columns)
  let width = columns.length
  while (unnamed.includes(width - 1)) width--

  // As when files are joined, each with its byte-order mark.
  const isHeaderAgain = (cells: Cells) =>
    width > 1 && cells[1] === names[1]
    && names.slice(0, width).every((name, i) => cells[i]?.replace(/^\ufeff/, "") === name)

  // Many writers of TSV never quote, so a cell may start with a quotation mark of its own.
  const hasSwallowedRows = ({ text }: TextRecord) =>
    dialect.delimiter === "\t" && /[\r\n]/.test(text)
    && text.split(lineBreaks).every((line) => line.split("\t").length === columns.length)

  const toEntry = (record: TextRecord, cells: Cells): Entry => {
    if (cells.length < width || (cells.length > width && !cells.slice(width).every(isBlank))) {
      return badEntry(record, `it has ${cells.length} cell(s), and the header ${width}${span(record)}`)
    }
    if (isHeaderAgain(cells)) return badEntry(record, "it repeats the header")
    if (hasSwallowedRows(record)) {
      return badEntry(
        record,
        `a quoted cell seems to hold other rows${span(record)}. If quotes are just text, use --literal-quotes`,
        true
      )
    }
    for (const i of unnamed) if (!isBlank(cells[i])) return badEntry(record, `cell ${i + 1} has a value but no header`)
    const values = { ...blank }
    let bad: Entry | undefined
    for (let i = 0; i < width; i++) {
      const [cell, column] = [cells[i], columns[i]]
      if (column === null) continue
      try {
        values[column.name] = cell === null ? null : readers[i]!(cell)
      } catch (thrown) {
        bad = withBadCell(bad, record, column, cell!, thrown)
      }
    }
    return bad ?? goodEntry(record, values)
  }

  // Spreadsheets write a row of bare delimiters for an empty one.
  const isEmptyRow = (record: TextRecord, cells: Cells) =>
    cells.length > 1 && isBlank(cells[0]) && isBlank(record.text.replaceAll(dialect.delimiter, ""))

  return (records) => {
    const entries: Array<Entry> = []
    splitRecords(records, dialect).forEach((cells, i) => {
      if (cells === undefined) entries.push(badEntry(records[i], `a quote is out of place${span(records[i])}`))
      else if (!isEmptyRow(records[i], cells)) entries.push(toEntry(records[i], cells))
    })
    return entries
  }
}

const span = ({ line, text }: TextRecord): string => {
  const more = text.match(lineBreaks)?.length
  return more === undefined ? "" : ` (the record runs from line ${line} to ${line + more})`
}

const totalRow = /^[\s,;|"]*(?:grand |sub)?totals?:?"?\s*[,;|\t][\s\d,;|".+-]*$/i

/** Rejects a last row of nothing but the word Total and numbers, which a spreadsheet's author did not mean as data. */
export async function* withoutTotal(batches: AsyncIterable<Array<Entry>>): AsyncIterable<Array<Entry>> {
  let held: Entry | undefined
  for await (const batch of batches) {
    if (batch.length === 0) continue
    if (held !== undefined) batch.unshift(held)
    held = totalRow.test(batch.at(-1)!.text) ? batch.pop() : undefined
    yield batch
  }
  if (held !== undefined) yield [badEntry(held, "it looks like a row of totals; if it is data, use --keep-total")]
}
