/** Cuts text into records, each with its line number and its exact text, whatever the line ends. */
import { refuse } from "../../refusal.ts"
import { grouped } from "../../terminal.ts"
import { closingQuote } from "./csv.ts"
import type { Decoder } from "./decode.ts"
import { type Dialect, isEscaped, nextUnescaped } from "./dialect.ts"
import type { Bytes } from "./source.ts"

export interface TextRecord {
  /** The number of its first line, from 1. */
  readonly line: number
  readonly text: string
  /** A lone carriage return ended it. */
  readonly endsInCr?: boolean
}

export interface Framing {
  readonly maxBytes: number
  /** Records before this line are dropped, and quotes there mean nothing. */
  readonly firstLine: number
  /** Its quotes and escapes let a record run on over line ends. `undefined` for NDJSON. */
  readonly dialect: Dialect | undefined
  /** A record that never ends is given as the last, rather than refused. */
  readonly isLenient?: boolean
}

export async function* readRecords(bytes: Bytes, decoder: Decoder, framing: Framing): AsyncIterable<Array<TextRecord>> {
  const framer = new Framer(framing)
  for await (const chunk of bytes.chunks) {
    yield framer.push(decoder.write(chunk), false)
    if (framer.isOverLimit) break
  }
  if (!framer.isOverLimit) {
    if (!bytes.whole) return
    yield framer.push(decoder.end(), true)
  }
  const { line, rest } = framer
  if (rest === "") return
  if (framing.isLenient) return yield [{ line, text: rest.slice(0, longRecord) }]
  const { escape, quote } = framing.dialect ?? {}
  const hint = escape === undefined && rest.includes(`\\${quote}`) ? ` ${escapeHint}.` : ""
  refuse(
    framer.isOverLimit
      ? `The record at line ${line} is over ${grouped(framing.maxBytes)} bytes. `
        + `Look there for a quote that never closes, or raise --max-record-bytes.${hint}`
      : `A quote in the record at line ${line} never closes. Mend it, or use --literal-quotes if quotes are just text.${hint}`
  )
}

/** Up to `count` records of a text. It is not complete if one of those runs on past the text's end. */
export const firstRecordsOf = (text: string, dialect: Dialect, count: number) => {
  const ends = endsIn(text, dialect)
  const texts: Array<string> = []
  for (let start = 0, end; start < text.length && texts.length < count; start = end + 1) {
    end = ends.ofRecord(start, ends.ofLine(start))
    if (end >= text.length) return { texts, isComplete: false }
    texts.push(text.slice(start, end))
  }
  return { texts, isComplete: true }
}

export const escapeHint = String.raw`If a backslash escapes the next character, use --escape '\'`

export const lineBreaks = /\r\n?|\n/g

export const countLineBreaks = (text: string, pattern = lineBreaks): number => {
  let count = 0
  while (pattern.test(text)) count++
  return count
}

const longRecord = 65_536

class Framer {
  /** The text of the record that is not yet complete, which starts at `line`. */
  rest = ""
  line = 1
  isOverLimit = false
  private restBytes = 0
  /** A long record is scanned again only when it is four times as long, or the work would be quadratic. */
  private rescanAt = 0
  private readonly framing: Framing

  constructor(framing: Framing) {
    this.framing = framing
  }

  push(more: string, isLast: boolean): Array<TextRecord> {
    const { dialect, firstLine, maxBytes } = this.framing
    const text = this.rest += more
    const records: Array<TextRecord> = []
    if (this.rescanAt > 0 && (this.restBytes += Buffer.byteLength(more)) < this.rescanAt && !isLast) return records
    const ends = endsIn(text, dialect)
    let start = 0
    while (start < text.length) {
      const firstEnd = ends.ofLine(start)
      const end = this.line < firstLine ? firstEnd : ends.ofRecord(start, firstEnd)
      // A final CR may be half of a CRLF.
      if (end === Infinity || (!isLast && end >= text.length - (text[end] === "\r" ? 1 : 0))) break
      const record = text.slice(start, end)
      if (record.length * 3 > maxBytes && Buffer.byteLength(record) > maxBytes) break
      const isCrLf = text[end] === "\r" && text[end + 1] === "\n"
      if (this.line >= firstLine) {
        records.push({ line: this.line, text: record, endsInCr: text[end] === "\r" && !isCrLf })
      }
      this.line += end === firstEnd ? 1 : 1 + countLineBreaks(record, ends.breaks)
      start = end + (isCrLf ? 2 : 1)
    }
    this.rest = text.slice(start)
    this.restBytes = Buffer.byteLength(this.rest)
    this.isOverLimit = this.restBytes > maxBytes + (this.rest.endsWith("\r") ? 1 : 0)
    this.rescanAt = this.rest.length > longRecord ? Math.min(this.restBytes * 4, maxBytes + 1) : 0
    return records
  }
}

/** Finds ends in one text, from positions that never go back. The text's length means that none has come yet. */
interface Ends {
  readonly ofLine: (from: number) => number
  /** `Infinity` if a quote is still open. */
  readonly ofRecord: (start: number, firstEnd: number) => number
  readonly breaks: RegExp
}

const endsIn = (text: string, dialect: Dialect | undefined): Ends =>
  dialect?.textLineEnd === undefined ? csvEnds(text, dialect) : textEnds(text, dialect.textLineEnd)

const textEnds = (text: string, lineEnd: string): Ends => {
  const last = finder(text, lineEnd.at(-1)!)
  return {
    ofLine: (from) => {
      const end = last(from)
      return lineEnd === "\r\n" && text[end - 1] === "\r" ? end - 1 : end
    },
    ofRecord: (start) => nextUnescaped(text, lineEnd, start, "\\"),
    breaks: lineEnd === "\r" ? /\r/g : /\n/g
  }
}

const csvEnds = (text: string, dialect: Dialect | undefined): Ends => {
  const [newline, carriage] = [finder(text, "\n"), finder(text, "\r")]
  const quote = dialect?.quote === undefined ? () => Infinity : finder(text, dialect.quote)
  const ofLine = (from: number) => Math.min(newline(from), carriage(from))
  const isPlain = (at: number) => !dialect?.escapesUnquoted || !isEscaped(text, at, dialect.escape!)

  const opensCell = (start: number, at: number): boolean => {
    while (dialect!.padded && at > start && text[at - 1] === " ") at--
    return at === start || (text[at - 1] === dialect!.delimiter && isPlain(at - 1))
  }

  const ofRecord = (start: number, end: number): number => {
    for (let at = quote(start);;) {
      if (at >= end) {
        if (end === text.length || isPlain(end)) return end
        end = ofLine(end + (text.startsWith("\r\n", end) ? 2 : 1))
        continue
      }
      if (opensCell(start, at)) {
        at = closingQuote(text, at, dialect!)
        if (at === text.length) return Infinity
        if (at > end) end = ofLine(at)
      }
      at = quote(at + 1)
    }
  }
  return { ofLine, ofRecord, breaks: lineBreaks }
}

/** Finds the next `char`, or gives the text's length. Scans the text once in all. */
const finder = (text: string, char: string) => {
  let found = -1
  return (from: number): number => {
    if (found < from) found = text.indexOf(char, from)
    return found < 0 ? found = text.length : found
  }
}
