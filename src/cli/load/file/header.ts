/** Finds a CSV file's header, and its dialect, by which reading of the first lines names the most columns. */
import { refuse } from "../../refusal.ts"
import type { Settings } from "../settings.ts"
import { type Dialect, splitRecords } from "./csv.ts"
import { lineBreaks } from "./records.ts"

export interface Header {
  readonly dialect: Dialect
  /** A blank one is named by its position, as `#3`. */
  readonly names: ReadonlyArray<string>
  /** 0 if the file has none. */
  readonly line: number
  /** The first line after it. */
  readonly dataLine: number
}

const linesSearched = 50

type IsKnown = (name: string) => boolean

export const findHeader = (head: string, settings: Settings, isKnown: IsKnown): Header => {
  const lines = head.split(lineBreaks, Math.max(linesSearched, (settings.headerLine ?? 0) + 10))
  // For each delimiter, every line read as if it were the header.
  const readings = delimiters(settings).map((delimiter) =>
    lines.flatMap((line, index) => /\S/.test(line) ? readHeader(lines, index, delimiter, settings) ?? [] : [])
  )
  if (settings.columns !== undefined) return withoutHeader(readings, settings.columns)

  const candidates = readings.flatMap((all) =>
    all.filter((header) =>
      settings.headerLine === undefined ? hasOnlyTitlesAbove(header, all, isKnown) : header.line === settings.headerLine
    )
  )
  const known = (header: Header) => header.names.filter(isKnown).length
  // A title may be one column's name, so a wider line goes first. With no name known, the first line is the header.
  const [best] = candidates.toSorted((a, b) =>
    known(b) - known(a) || (known(a) > 0 ? Number(a.names.length === 1) - Number(b.names.length === 1) : 0)
    || a.line - b.line || b.names.length - a.names.length
  )
  if (best === undefined) {
    return refuse("The file has no header line that can be read. Check that it is the right file.")
  }
  return best
}

const filledCells = ({ names }: Header): number => names.filter((name, i) => name !== `#${i + 1}`).length

/** Lines that are passed over must not be data: they are narrower, or end in a blank line, or are a lone title. */
const hasOnlyTitlesAbove = (header: Header, all: ReadonlyArray<Header>, isKnown: IsKnown): boolean => {
  const above: Array<Header> = []
  for (const other of all.toReversed()) {
    if (other.line === header.line - above.length - 1 && filledCells(other) > 0) above.push(other)
  }
  const asWide = above.filter((other) => filledCells(other) >= filledCells(header))
  const isLoneTitle = asWide.length === 1 && !asWide[0].names.some(isKnown) && header.names.every(isKnown)
  return asWide.length === 0 || isLoneTitle
}

/** The one delimiter that gives the most lines the right number of cells. */
const withoutHeader = (readings: ReadonlyArray<ReadonlyArray<Header>>, names: ReadonlyArray<string>): Header => {
  const fitting = readings.map((all) => all.filter((line) => line.names.length === names.length))
  const [best, second] = fitting.toSorted((a, b) => b.length - a.length)
  if (best.length === 0) {
    refuse(`No line has the ${names.length} cells that --columns names. Check it, or give --delimiter.`)
  }
  if (names.length > 1 && best.length === second?.length) {
    refuse(
      `The cells could be separated by "${best[0].dialect.delimiter}" or "${
        second[0].dialect.delimiter
      }". Give --delimiter.`
    )
  }
  return { dialect: { ...best[0].dialect, padded: false }, names, line: 0, dataLine: 1 }
}

const delimiters = ({ delimiter, file, format }: Settings): ReadonlyArray<string> => {
  if (delimiter === "tab" || delimiter === "\\t" || (delimiter === undefined && format === "tsv")) return ["\t"]
  if (delimiter === undefined) return /\.(tsv|tab)(\.gz)?$/i.test(file) ? ["\t", ",", ";", "|"] : [",", ";", "\t", "|"]
  return /^[^"\r\n]$/.test(delimiter)
    ? [delimiter]
    : refuse(`--delimiter must be one character, or tab, not "${delimiter}".`)
}

const readHeader = (lines: ReadonlyArray<string>, index: number, delimiter: string, settings: Settings) => {
  const quotes = !settings.literalQuotes
  // A spreadsheet's heading may hold a line break.
  let [text, end] = [lines[index], index + 1]
  while (quotes && text.split(`"`).length % 2 === 0 && end < Math.min(lines.length, index + 10)) {
    text += `\n${lines[end++]}`
  }
  const pieces = text.split(delimiter)
  const padded = delimiter !== " " && pieces.length > 1 && !pieces[0].startsWith(" ")
    && pieces.slice(1).every((piece) => piece.startsWith(" "))
  const dialect = { delimiter, quotes, padded, nulls: settings.nulls }
  const [cells] = splitRecords([{ line: index + 1, text }], { ...dialect, nulls: [] })
  const names = cells?.map((cell, i) => cell === null || cell.trim() === "" ? `#${i + 1}` : cell)
  return names && { dialect, names, line: index + 1, dataLine: end + 1 }
}
