/** Finds a CSV file's header, and its dialect, by which reading of the first lines names the most columns. */
import { refuse } from "../failure.ts"
import { type Dialect, splitRecords } from "./csv.ts"
import type { Settings } from "./settings.ts"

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

export const findHeader = (head: string, settings: Settings, isKnown: (name: string) => boolean): Header => {
  const lines = head.split(/\r\n?|\n/, linesSearched)
  let best: { readonly header: Header; readonly score: number } | undefined
  for (let index = 0; index < lines.length; index++) {
    if (!/\S/.test(lines[index])) continue
    for (const delimiter of delimiters(settings)) {
      const header = readHeader(lines, index, delimiter, settings)
      if (header === undefined) continue
      const { length } = header.names
      // Failing any known name, the first line and the delimiter that cuts it most.
      const score = settings.columns !== undefined
        ? Number(length === settings.columns.length)
        : header.names.filter(isKnown).length || (index === (best?.header.line ?? index + 1) - 1 ? 1 - 1 / length : 0)
      // A title may be one column's name, but a line of one cell is no header for wider lines.
      const ties = score === best?.score && score >= 1 && best.header.names.length === 1 && length > 1
      if (best === undefined || score > best.score || (ties && settings.columns === undefined)) best = { header, score }
    }
  }
  if (best === undefined) {
    return refuse("The file has no header line that can be read. Check that it is the right file.")
  }
  if (settings.columns === undefined) return best.header
  return { dialect: { ...best.header.dialect, padded: false }, names: settings.columns, line: 0, dataLine: 1 }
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
  try {
    const [cells] = splitRecords([{ line: index + 1, text }], { ...dialect, nulls: [] })
    const names = cells?.map((cell, i) => cell === null || cell.trim() === "" ? `#${i + 1}` : cell)
    return names && { dialect, names, line: index + 1, dataLine: end + 1 }
  } catch {
    // A title with a stray quote.
    return undefined
  }
}
