/** Looks in a file that is being read as ordinary CSV for the marks of another dialect, which would be misread. */
import { type Column, isJson } from "../../../internal/toolkit.ts"
import { excerpt } from "../../terminal.ts"
import { splitRecord } from "../file/csv.ts"
import { type Cells, type Dialect, isEscaped } from "../file/dialect.ts"
import type { Header } from "../file/header.ts"
import { lineBreaks, type TextRecord } from "../file/records.ts"
import type { Settings } from "../settings.ts"

type Mark =
  /** The record has the right cells only if a backslash escapes a quote, or a delimiter or line end. */
  | "escaped quote"
  | "escaped delimiter"
  /** A cell has escapes that the text format writes, or a backslash that it would never write. */
  | "text escape"
  | "bare backslash"
  /** `\N`, in a column that would store it as text, or in another. */
  | "null in text"
  | "null elsewhere"
  | "empty text"
  | "empty elsewhere"
  | "quoted cell"
  | "needed quotes"
  /** A cell starts with a quote that is part of its text. */
  | "literal quote"
  | "needed apostrophes"

/** So many records are looked at in full. After them, only those that could hold a mark. */
const sampleSize = 1000

const pathLike =
  /(^|[\s"'=(])([a-z]:|\.\.?|%\w+%|~)\\(?!\\)|^\\\\[\w.$-]+\\(?!\\)|^[\w .-]+\\\w[\w .\\-]*\.[a-z]\w{0,3}$/i

export class Marks {
  /** The first record that showed each mark. */
  private readonly found = new Map<Mark, TextRecord>()
  /** For each column, its first record if all its cells so far are in single quotes, or `null` if one is not. */
  private readonly apostrophes = new Map<number, TextRecord | null>()
  /** How many more records a backslash as the escape would mend than it would break. */
  private mended = 0
  private seen = 0
  private previous: TextRecord | undefined
  private readonly dialect: Dialect
  private readonly columns: ReadonlyArray<Column | null | undefined>
  private readonly settings: Settings

  /** `columns` has `null` for a cell that is skipped, and `undefined` for one that is unknown. */
  constructor({ dialect }: Header, columns: Marks["columns"], settings: Settings) {
    this.dialect = { ...dialect, nulls: [] }
    this.columns = columns
    this.settings = settings
  }

  /** A file with none of these characters has no marks. */
  get telltales(): ReadonlyArray<string> {
    return ["\\", "'", ...this.isTsv ? [`"`] : []]
  }

  see(record: TextRecord): void {
    const { text } = record
    const hasBackslash = text.includes("\\")
    const mayHaveApostrophes = text.startsWith("'") || text.includes(`${this.dialect.delimiter}'`)
    const isTelling = hasBackslash || mayHaveApostrophes || (this.isTsv && text.includes(`"`))
    if (this.seen++ >= sampleSize && !isTelling && this.previous === undefined) return

    const quoted = new Set<number>()
    const cells = splitRecord(text, this.dialect, quoted)
    const fits = this.fits(cells)
    this.seeLineEnd(record, fits)
    if (hasBackslash) this.seeEscapes(record, fits)
    if (mayHaveApostrophes && !fits && this.fitsAs(text, { quote: "'" })) this.note("needed apostrophes", record)
    if (cells === undefined && this.fitsAs(text, { quote: undefined })) this.note("literal quote", record)
    const pieces = cells ?? text.split(lineBreaks, 1)[0].split(this.dialect.delimiter)
    for (let i = 0; i < Math.min(pieces.length, this.columns.length); i++) {
      if (this.columns[i] !== null) this.seeCell(record, pieces[i], i, cells !== undefined && quoted.has(i), fits)
    }
  }

  /** Why the file must not be read as it would be, and the flag that it needs. */
  get objection(): string | undefined {
    const { escape, format } = this.settings
    if (format !== undefined) return undefined
    return (escape === undefined ? this.ofBackslashes() : undefined) ?? this.ofQuotes()
  }

  /** `--format` says nothing of quotes, but a command that has it must go on. */
  get warning(): string | undefined {
    return this.settings.format === undefined ? undefined : this.ofQuotes()
  }

  private ofBackslashes(): string | undefined {
    const asItIs = `If backslashes are just text, give --format ${this.isTsv ? "tsv" : "csv"}.`
    const useEscape = (record: TextRecord) =>
      `${at(record)} uses a backslash as an escape. Give --escape '\\'. ${asItIs}`
    const useText = (record: TextRecord) =>
      `${at(record)} looks like the text format of COPY or MySQL, with its backslashes. Give --format text${
        this.isTsv ? "" : ` --delimiter '${this.dialect.delimiter}'`
      }. ${asItIs}`

    const hasNulls = this.first("null in text", "null elsewhere")
    const openNulls = this.settings.nulls.includes("\\N") ? undefined : hasNulls
    const isText = this.isTsv || (hasNulls !== undefined && !this.first("quoted cell", "escaped quote"))
    const escaped = this.mended > 0 ? this.first("escaped quote", "escaped delimiter") : undefined
    if (escaped) return isText && !this.first("escaped quote") ? useText(escaped) : useEscape(escaped)
    if (!this.first("bare backslash")) {
      const mark = this.isTsv || hasNulls ? this.first("text escape") : undefined
      if (mark) return isText ? useText(mark) : useEscape(mark)
      if (openNulls && this.isTsv && this.first("null in text", "empty text", "quoted cell", "literal quote")) {
        return useText(openNulls)
      }
    }
    // A writer that leaves a cell empty for NULL means \N as text.
    const writesEmpty = this.first("empty elsewhere") ?? (this.first("empty text") && this.first("quoted cell"))
    const misread = openNulls && (!writesEmpty || this.first("null elsewhere")) && this.first("null in text")
    return misread
      ? `${
        at(misread)
      } has \\N in a text column. If that means NULL, give --null '\\N', or for a dump from COPY or MySQL, --format text. ${asItIs}`
      : undefined
  }

  private ofQuotes(): string | undefined {
    if (this.settings.quote !== undefined || this.settings.literalQuotes) return undefined
    const [quoted, literal] = [this.first("quoted cell"), this.first("literal quote")]
    if (this.isTsv && quoted && literal && !this.first("needed quotes")) {
      return `${at(literal)} has quotes that are part of its text, so line ${quoted.line} (${
        excerpt(quoted.text)
      }) may have too, and would lose them. Give --literal-quotes to keep them, or --quote '"' to take them off.`
    }
    const single = this.first("needed apostrophes") ?? [...this.apostrophes.values()].find(Boolean)
    return single && !quoted
      ? `${at(single)} has cells in single quotes. Give --quote "'" to take them off, or --quote '"' to keep them.`
      : undefined
  }

  /** A backslash at a line's end is an escape if the lines make no sense apart, and else the end of a path. */
  private seeLineEnd(record: TextRecord, fits: boolean): void {
    const goesOn = isEscaped(record.text, record.text.length, "\\")
    const first = this.previous ?? (goesOn ? record : undefined)
    if (first !== undefined && !fits) this.mend("escaped delimiter", first)
    else if (this.previous !== undefined && !goesOn && this.columns.length > 1) this.mended--
    this.previous = goesOn ? record : undefined
  }

  private seeEscapes(record: TextRecord, fits: boolean): void {
    const { text } = record
    const escapesQuote = text.includes(`\\${this.dialect.quote}`)
    if (!escapesQuote && !text.includes(`\\${this.dialect.delimiter}`) && !/\\[\r\n]/.test(text)) return
    const fitsEscaped = this.fitsAs(text, { escape: "\\", escapesUnquoted: true })
    if (fits && !fitsEscaped) this.mended--
    else if (!fits && fitsEscaped) this.mend(escapesQuote ? "escaped quote" : "escaped delimiter", record)
  }

  private seeCell(record: TextRecord, cell: string | null, index: number, isQuoted: boolean, fits: boolean): void {
    const type = this.columns[index]?.type
    const isText = type === undefined || (type.kind === "scalar" && type.isText)
    if (cell === null) return this.note(isText ? "empty text" : "empty elsewhere", record)
    if (cell === "\\N" && !isQuoted) return this.note(isText ? "null in text" : "null elsewhere", record)
    if (isQuoted) this.note("quoted cell", record)
    if (isQuoted && /["\t\r\n]/.test(cell)) this.note("needed quotes", record)
    if (fits && this.apostrophes.get(index) !== null && cell !== "NULL") {
      const isWrapped = cell.length > 1 && cell.startsWith("'") && cell.endsWith("'") && type?.name !== "tsvector"
        && type?.name !== "tsquery"
      if (isWrapped && cell.slice(1, -1).includes("''")) this.note("needed apostrophes", record)
      this.apostrophes.set(index, isWrapped ? this.apostrophes.get(index) ?? record : null)
    }
    if (!cell.includes("\\")) return
    const unpaired = cell.replace(/\\\\/g, "")
    if (/\\[^bfnrtv0\r\n]/.test(unpaired) && cell !== "\\." || /^[a-z]:\\(?!\\)/i.test(cell)) {
      return this.note("bare backslash", record)
    }
    // JSON has escapes of its own, whose backslashes the text format would have doubled.
    const mayBeJson = unpaired.includes("\\") && (/^[[{]/.test(cell) || (type !== undefined && isJson(type)))
    const mayBePath = unpaired.endsWith("\\") || pathLike.test(cell.slice(0, 500))
    if (!mayBeJson && !mayBePath) this.note("text escape", record)
  }

  private get isTsv(): boolean {
    return this.dialect.delimiter === "\t"
  }

  private fits(cells: Cells | undefined): boolean {
    return cells?.length === this.columns.length
  }

  /** A stray quote may have made one record of many, so its first line is tried too. */
  private fitsAs(text: string, change: Partial<Dialect>): boolean {
    const dialect = { ...this.dialect, ...change }
    return this.fits(splitRecord(text, dialect)) || this.fits(splitRecord(text.split(lineBreaks, 1)[0], dialect))
  }

  private mend(mark: Mark, record: TextRecord): void {
    this.mended++
    this.note(mark, record)
  }

  private note(mark: Mark, { line, text }: TextRecord): void {
    if (!this.found.has(mark)) this.found.set(mark, { line, text: excerpt(text) })
  }

  private first(...marks: ReadonlyArray<Mark>): TextRecord | undefined {
    return marks.map((mark) => this.found.get(mark)).find(Boolean)
  }
}

const at = ({ line, text }: TextRecord): string => `Line ${line} (${excerpt(text)})`
