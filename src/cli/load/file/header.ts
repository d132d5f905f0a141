/** Finds a file's header, and its delimiter, by which reading of the first lines names the most columns. */
import { refuse } from "../../refusal.ts"
import type { Settings } from "../settings.ts"
import { lineEndOf } from "./copyText.ts"
import { splitRecord } from "./csv.ts"
import type { Cells, Dialect } from "./dialect.ts"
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

/** A line, read as if it were the header. */
interface Candidate extends Omit<Header, "names"> {
  readonly cells: Cells
  /** How many of its cells are not blank, and how many of those name a column. */
  readonly filled: number
  readonly known: number
}

const linesSearched = 50

type IsKnown = (name: string) => boolean

export const findHeader = (head: string, settings: Settings, isKnown: IsKnown): Header => {
  const lines = head.split(lineBreaks, Math.max(linesSearched, (settings.headerLine ?? 0) + 10))
  const readings = csvDialects(settings).map((dialect) =>
    lines.flatMap((line, index) => /\S/.test(line) ? readLine(lines, index, dialect, isKnown) ?? [] : [])
  )
  if (settings.columns !== undefined) return withoutHeader(readings, settings.columns)

  const candidates = readings.flatMap((all) =>
    all.filter((header) =>
      settings.headerLine === undefined ? hasOnlyTitlesAbove(header, all) : header.line === settings.headerLine
    )
  )
  // A title may be one column's name, so a wider line goes first. With no name known, the first line is the header.
  const [best] = candidates.toSorted((a, b) =>
    b.known - a.known || (a.known > 0 ? Number(a.cells.length === 1) - Number(b.cells.length === 1) : 0)
    || a.line - b.line || b.cells.length - a.cells.length
  )
  return toHeader(best)
}

/** COPY writes no header unless it is asked to, and its cells are then the table's columns in order. */
export const findTextHeader = (
  head: string,
  settings: Settings,
  isKnown: IsKnown,
  tableColumns: ReadonlyArray<string>
): Header => {
  const { columns, escape, headerLine, nulls, quote } = settings
  if ((quote ?? escape) !== undefined) refuse("--quote and --escape are for CSV. Leave out --format text, or them.")
  const [delimiter] = delimiters(settings)
  if (/[\\.a-z\dN]/.test(delimiter)) refuse(`The text format cannot have "${delimiter}" as its delimiter.`)
  const dialect = { delimiter, textLineEnd: lineEndOf(head), quote: undefined, padded: false, nulls }
  const index = (headerLine ?? 1) - 1
  const first = readLine(head.split(dialect.textLineEnd, index + 1), index, dialect, isKnown)
  const hasHeader = headerLine !== undefined || (first !== undefined && first.known * 2 > first.cells.length)
  return columns === undefined && hasHeader
    ? toHeader(first)
    : { dialect, names: columns ?? tableColumns, line: 0, dataLine: 1 }
}

const isFilled = (cell: string | null): cell is string => cell !== null && /\S/.test(cell)

const toHeader = (candidate: Candidate | undefined): Header => {
  if (candidate === undefined) {
    return refuse("The file has no header line that can be read. Check that it is the right file.")
  }
  const { cells, dataLine, dialect, line } = candidate
  return { dialect, names: cells.map((cell, i) => isFilled(cell) ? cell : `#${i + 1}`), line, dataLine }
}

/** Lines that are passed over must not be data: they are narrower, or end in a blank line, or are a lone title. */
const hasOnlyTitlesAbove = (header: Candidate, all: ReadonlyArray<Candidate>): boolean => {
  const above: Array<Candidate> = []
  for (const other of all.toReversed()) {
    if (other.line === header.line - above.length - 1 && other.filled > 0) above.push(other)
  }
  const asWide = above.filter((other) => other.filled >= header.filled)
  return asWide.length === 0 || (asWide.length === 1 && asWide[0].known === 0 && header.known === header.filled)
}

/** The one delimiter that gives the most lines the right number of cells. */
const withoutHeader = (readings: ReadonlyArray<ReadonlyArray<Candidate>>, names: ReadonlyArray<string>): Header => {
  const fitting = readings.map((all) => all.filter(({ cells }) => cells.length === names.length))
  const [best, second] = fitting.toSorted((a, b) => b.length - a.length)
  if (best.length === 0) {
    refuse(
      `No line has the ${names.length} cells that --columns names. `
        + "Check it, or describe the file with --delimiter, --quote, --escape or --format text."
    )
  }
  if (names.length > 1 && best.length === second?.length) {
    const [one, other] = [best, second].map(([{ dialect }]) => dialect.delimiter)
    refuse(`The cells could be separated by "${one}" or "${other}". Give --delimiter.`)
  }
  return { dialect: { ...best[0].dialect, padded: false }, names, line: 0, dataLine: 1 }
}

const oneCharacter = (flag: string, value: string): string =>
  /^[^\r\n]$/.test(value) ? value : refuse(`${flag} must be one character, not "${value}".`)

const delimiters = ({ delimiter, file, format }: Settings): ReadonlyArray<string> => {
  if (delimiter !== undefined) {
    return [
      delimiter === "tab" || delimiter === "\\t" ? "\t" : oneCharacter("--delimiter, unless it is tab,", delimiter)
    ]
  }
  if (format === "tsv" || format === "text") return ["\t"]
  return /\.(tsv|tab)(\.gz)?$/i.test(file) ? ["\t", ",", ";", "|"] : [",", ";", "\t", "|"]
}

const csvDialects = (settings: Settings): ReadonlyArray<Dialect> => {
  const { literalQuotes, nulls } = settings
  if (literalQuotes && settings.quote !== undefined) refuse("--quote and --literal-quotes contradict each other.")
  const quote = literalQuotes ? undefined : oneCharacter("--quote", settings.quote ?? `"`)
  // A shell leaves both of the backslashes in '\\'.
  const given = settings.escape === "\\\\" ? "\\" : settings.escape
  const escape = given === undefined || given === quote ? undefined : oneCharacter("--escape", given)
  const usable = delimiters(settings).filter((delimiter) => delimiter !== quote && delimiter !== escape)
  if (usable.length === 0) refuse("The delimiter must differ from the quote and from the escape.")
  return usable.map((delimiter) => ({
    delimiter,
    quote,
    escape,
    escapesUnquoted: escape !== undefined,
    padded: false,
    nulls
  }))
}

const readLine = (
  lines: ReadonlyArray<string>,
  index: number,
  base: Dialect,
  isKnown: IsKnown
): Candidate | undefined => {
  if (index >= lines.length) return undefined
  const { delimiter, textLineEnd } = base
  const pieces = lines[index].split(delimiter)
  const padded = textLineEnd === undefined && delimiter !== " " && pieces.length > 1 && !pieces[0].startsWith(" ")
    && pieces.slice(1).every((piece) => piece.startsWith(" "))
  // A spreadsheet's heading may hold a line break.
  for (let end = index + 1; end <= Math.min(lines.length, index + 10); end++) {
    const cells = splitRecord(lines.slice(index, end).join("\n"), { ...base, padded, nulls: [] })
    if (cells === undefined) continue
    const filled = cells.filter(isFilled)
    const counts = { filled: filled.length, known: filled.filter(isKnown).length }
    return { dialect: { ...base, padded }, cells, ...counts, line: index + 1, dataLine: end + 1 }
  }
  return undefined
}
