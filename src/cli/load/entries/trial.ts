/**
 * Reads a file as CSV and in a rival dialect, side by side. The rival stands if it could have written the whole file,
 * reads it differently, and some cell is a sign of it.
 */
import { type Column, isJson } from "../../../internal/toolkit.ts"
import { excerpt } from "../../terminal.ts"
import { isValidJson } from "../cells/cells.ts"
import { splitRecord } from "../file/csv.ts"
import type { Cells, Dialect } from "../file/dialect.ts"
import type { Header } from "../file/header.ts"
import { firstRecordsOf, type TextRecord } from "../file/records.ts"
import { isBlank } from "./entry.ts"
import { isPosition } from "./mapping.ts"
import { type Cell, isQuoted, type Kind, type Rival } from "./rivals.ts"

/** Two readings are compared over no more records, or characters, than this at a time. */
const maxRecords = 200
const maxLength = 1_000_000

/** What the rows must be. */
export class Layout {
  readonly header: Header
  /** The cells that are not loaded. */
  readonly skipped: ReadonlyArray<boolean>
  private readonly kinds: ReadonlyArray<Kind>
  private last: { readonly record: TextRecord; readonly row: Cells | undefined } | undefined

  /** `columns` has `null` for a cell that is skipped, and `undefined` for one that is unknown. */
  constructor(header: Header, columns: ReadonlyArray<Column | null | undefined>) {
    this.header = header
    this.skipped = columns.map((column) => column === null)
    // A delimiter at the header's end names no cell.
    const last = columns.findLastIndex((column, i) => column !== undefined || !isPosition(header.names[i]))
    this.kinds = columns.slice(0, last + 1).map(kindOf)
  }

  kindsAt(line: number): ReadonlyArray<Kind> {
    return line === this.header.line ? this.kinds.map(() => "name") : this.kinds
  }

  /** The record's cells as CSV, if they fit. Each trial asks in turn, so the last answer is kept. */
  rowOf(record: TextRecord): Cells | undefined {
    if (this.last?.record !== record) {
      const cells = splitRecord(record.text, this.header.dialect)
      this.last = { record, row: fits(cells, this.kindsAt(record.line)) ? cells : undefined }
    }
    return this.last.row
  }
}

const kindOf = (column: Column | null | undefined): Kind => {
  if (!column || (column.type.kind === "scalar" && column.type.isText)) return "text"
  const name = column.type.builtIn ? column.type.name : ""
  if (/^(int\d|float\d|numeric)$/.test(name)) return "number"
  return /^(bool|uuid|date|time\w*|interval)$/.test(name) ? "plain" : isJson(column.type) ? "json" : "other"
}

const mayHold = (kind: Kind, value: string | null): boolean => {
  if (kind === "text" || kind === "other" || value === null || value === "\\N" || isBlank(value)) return true
  if (kind === "name") return !/^".*"$/.test(value)
  if (kind === "json") return value === "NULL" || isValidJson(value)
  return !/["\\]/.test(value) && (kind === "plain" || !/[a-z]/i.test(value.replace(/[\d.]e|nan|inf(inity)?|null/i, "")))
}

const fits = (cells: Cells | undefined, kinds: ReadonlyArray<Kind>): cells is Cells =>
  cells !== undefined && cells.length >= kinds.length
  && cells.every((cell, i) => i < kinds.length ? mayHold(kinds[i], cell) : isBlank(cell))

/** Outside text, the ordinary reading takes these for NULL too. */
const stored = (kind: Kind, value: string | null): string | null =>
  kind !== "text" && (value === "" || value === "\\N") ? null : value

export class Trial {
  readonly rival: Rival
  isRuledOut = false
  /** It would leave the quotes on a cell that looks quoted, which makes it the less likely. */
  keepsQuotes = false
  private differs = false
  private signs = 0
  private readonly first: { sign?: TextRecord; hint?: TextRecord } = {}
  /** The records of CSV that the rival's last record has run on into. */
  private open: Array<TextRecord> = []
  private readonly layout: Layout
  private readonly csv: Dialect
  /** In MySQL's text, a carriage return is data, unless the file's lines end in it. */
  private readonly passesCr: boolean

  constructor(rival: Rival, layout: Layout, linesEndInCr: boolean) {
    this.rival = rival
    this.layout = layout
    this.csv = layout.header.dialect
    this.passesCr = rival.dialect.textLineEnd !== undefined && !linesEndInCr
  }

  /** The first record that has such a cell, if the rival stands on the strength of it. */
  shownBy(verdict: "sign" | "hint"): TextRecord | undefined {
    const isEnough = verdict === "hint" || this.signs >= (this.rival.signsNeeded ?? 1)
    return !this.isRuledOut && this.differs && isEnough ? this.first[verdict] : undefined
  }

  get isBetweenRecords(): boolean {
    return this.open.length === 0
  }

  see(record: TextRecord): void {
    if (this.isBetweenRecords && (isBlank(record.text) || record.text === "\\.")) return
    const records = [...this.open, record]
    const text = records.map(({ endsInCr, text }) => text + (endsInCr && this.passesCr ? "\r" : "\n")).join("")
    const { isComplete, texts } = firstRecordsOf(text, this.rival.dialect, maxRecords)
    const isTooLong = records.length >= maxRecords || (records.length > 1 && text.length > maxLength)
    this.open = isComplete || isTooLong ? [] : records
    if (this.isBetweenRecords) this.compare(records, isComplete ? texts : undefined)
  }

  /** The file has ended. */
  end(): void {
    if (!this.isBetweenRecords) this.compare(this.open.splice(0), undefined)
  }

  /** Takes the same lines as each reading divides them, or `undefined` if the rival's record never ends. */
  private compare(records: ReadonlyArray<TextRecord>, texts: ReadonlyArray<string> | undefined): void {
    const kinds = this.layout.kindsAt(records[0].line)
    const rows = records.filter(({ text }) => !isBlank(text)).map((record) => this.layout.rowOf(record))
    const asCsv = rows.includes(undefined)
      ? "misfit"
      : rows.length === 1 && texts?.length === 1
      ? "same row"
      : "other rows"
    for (const text of texts ?? [undefined]) {
      if (text !== undefined && isBlank(text)) continue
      const cells = text === undefined ? undefined : this.read(text, kinds, asCsv, rows[0]?.length ?? 0)
      const verdicts = cells?.map(this.rival.judge)
      if (cells === undefined || verdicts!.includes("impossible")) {
        // A row that is bad in both readings says nothing of either.
        this.isRuledOut ||= asCsv !== "misfit"
        return
      }
      cells.forEach(({ kind, raw, value }, i) => {
        const verdict = verdicts![i]
        if (this.layout.skipped[i] && asCsv === "same row") return
        if (verdict === "sign") this.signs++
        if (verdict === "sign" || verdict === "hint") {
          this.first[verdict] ??= { line: records[0].line, text: excerpt(records[0].text) }
        }
        this.keepsQuotes ||= this.rival.dialect.quote !== this.csv.quote && isQuoted(raw, this.csv)
        this.differs ||= asCsv !== "same row"
          || (verdict !== "ordinary" && kind !== "name" && stored(kind, value) !== stored(kind, rows[0]![i]))
      })
    }
  }

  /** Blank cells may follow the last column, but only as many as the header or the reading as CSV has. */
  private read(
    text: string,
    kinds: ReadonlyArray<Kind>,
    asCsv: Cell["asCsv"],
    csvWidth: number
  ): Array<Cell> | undefined {
    const raws: Array<string> = []
    const values = splitRecord(text, this.rival.dialect, raws)
    if (!fits(values, kinds) || ![csvWidth, this.layout.header.names.length].includes(values.length)) return undefined
    return kinds.map((kind, i) => ({ raw: raws[i], value: values[i], kind, asCsv }))
  }
}
