/** Reads the records of CSV and of COPY's text format as rows of a table. */
import type { Column } from "../../../internal/toolkit.ts"
import type { ReaderFor } from "../cells/cells.ts"
import { splitRecord } from "../file/csv.ts"
import type { Cells } from "../file/dialect.ts"
import type { Header } from "../file/header.ts"
import { countLineBreaks, escapeHint, type TextRecord } from "../file/records.ts"
import {
  badEntry,
  blankEntry,
  type Entry,
  type EntryReader,
  holdsNothing,
  isBlank,
  makeEntry,
  storable,
  withBadCell
} from "./entry.ts"

const quotesHint = "If quotes are just text, use --literal-quotes"

/** `columns` has `null` for each cell to skip. `unnamed` are the cells that have no header, and must stay blank. */
export const delimitedEntries = (
  { dialect, line: headerLine, names }: Header,
  columns: ReadonlyArray<Column | null>,
  unnamed: ReadonlySet<number>,
  readerFor: ReaderFor
): EntryReader => {
  const { delimiter, escape, quote } = dialect
  const isText = dialect.textLineEnd !== undefined
  const used = columns.flatMap((column, at) => column === null ? [] : [{ at, column, read: readerFor(column) }])
  let width = columns.length
  while (unnamed.has(width - 1)) width--
  const gaps = [...unnamed].filter((at) => at < width)

  // As when files are joined, each with its byte-order mark.
  const isHeaderAgain = (cells: Cells) =>
    width > 1 && cells[1] === names[1] && (headerLine > 0 || !isText)
    && names.slice(0, width).every((name, i) => cells[i]?.replace(/^\ufeff/, "") === name)

  // Spreadsheets write a row of bare delimiters for an empty one.
  const isEmptyRow = ({ text }: TextRecord, cells: Cells) =>
    isText
      ? text === "" && width > 1
      : isBlank(cells[0]) && cells.every(isBlank) && !(quote !== undefined && text.includes(quote))
        && (text === "\x1a" || cells.length < width || !keepsSpaces(cells))
        && isBlank(text.replaceAll(delimiter, ""))

  const keepsSpaces = (cells: Cells) => used.some(({ at, read }) => cells[at] !== null && read(cells[at]))

  const misshapen = (record: TextRecord, problem: string, otherHint?: string): Entry => {
    const mayBeEscaped = !isText && escape === undefined
      && (record.text.includes(`\\${quote}`) || record.text.includes(`\\${delimiter}`))
    const hint = mayBeEscaped ? escapeHint : otherHint
    return badEntry(record, `${problem}${span(record)}${hint === undefined ? "" : `. ${hint}`}`)
  }

  const readCells = (record: TextRecord, cells: Cells): Entry => {
    const values = new Array<string | null | undefined>(used.length)
    const mayBeUnstorable = record.text.includes("\0") || ((isText || escape !== undefined)
      && record.text.includes(escape ?? "\\"))
    let entry = makeEntry(record, values)
    for (let i = 0; i < used.length; i++) {
      const cell = cells[used[i].at]
      try {
        values[i] = cell === null ? null : used[i].read(mayBeUnstorable ? storable(cell)! : cell)
      } catch (thrown) {
        entry = withBadCell(entry, used[i].column, cell!, thrown)
      }
    }
    return entry
  }

  return (record) => {
    const cells = splitRecord(record.text, dialect)
    if (cells === undefined) return misshapen(record, "a quote is out of place", quotesHint)
    if (isEmptyRow(record, cells)) return blankEntry(record)
    if (cells.length < width || (cells.length > width && (isText || !cells.slice(width).every(isBlank)))) {
      return misshapen(record, `it has ${cells.length} cell(s), ${headerLine > 0 ? "and the header" : "not"} ${width}`)
    }
    if (isHeaderAgain(cells)) return badEntry(record, "it repeats the header")
    for (const i of gaps) if (!isBlank(cells[i])) return badEntry(record, `cell ${i + 1} has a value but no header`)
    return readCells(record, cells)
  }
}

const span = ({ line, text }: TextRecord): string => {
  const more = countLineBreaks(text)
  return more === 0 ? "" : ` (the record runs from line ${line} to ${line + more})`
}

const totalRow = /^[\s,;|"]*(?:grand |sub)?totals?:?"? *[,;|\t][\s\d,;|".+-]*$/i

/** Rejects a last row of nothing but the word Total and numbers, which a spreadsheet's author did not mean as data. */
export async function* withoutTotal(batches: AsyncIterable<Array<Entry>>): AsyncIterable<Array<Entry>> {
  /** Such a row, and the blank ones since. */
  let held: Array<Entry> = []
  for await (const batch of batches) {
    const last = batch.findLastIndex((entry) => !holdsNothing(entry))
    if (last < 0 && held.length > 0) {
      for (const entry of batch) held.push(entry)
      continue
    }
    const before = held
    held = last >= 0 && totalRow.test(batch[last].text) ? batch.splice(last) : []
    yield before.length === 0 ? batch : before.concat(batch)
  }
  if (held.length === 0) return
  yield held.with(0, badEntry(held[0], "it looks like a row of totals; if it is data, use --keep-total"))
}
