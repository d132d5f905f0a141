/** Cuts text into records, each with its line number and its exact text, whatever the line ends. */
import { refuse } from "../../refusal.ts"
import { grouped } from "../../terminal.ts"
import type { Decoder } from "./decode.ts"
import type { Bytes } from "./source.ts"

export interface TextRecord {
  /** The number of its first line, from 1. */
  readonly line: number
  readonly text: string
}

export interface Framing {
  readonly maxBytes: number
  /** Records before this line are dropped, and quotes there mean nothing. */
  readonly firstLine: number
  /** If set, a quote that opens a field lets the record run on over line ends. */
  readonly quoting: { readonly delimiter: string; readonly padded: boolean } | undefined
}

/** Blank lines are left out. */
export async function* readRecords(bytes: Bytes, decoder: Decoder, framing: Framing): AsyncIterable<Array<TextRecord>> {
  const framer = new Framer(framing)
  for await (const chunk of bytes.chunks) {
    yield framer.push(decoder.write(chunk), false)
    framer.checkUnfinished()
  }
  if (!bytes.whole) return
  yield framer.push(decoder.end(), true)
  framer.checkUnfinished(true)
}

export const lineBreaks = /\r\n?|\n/g

// DOS ends a file with Ctrl-Z.
// oxlint-disable-next-line no-control-regex
const notBlank = /[^\s\x1a]/

class Framer {
  /** The text of the record that is not yet complete, which starts at `line`. */
  private rest = ""
  private line = 1
  /** A long record is scanned again only when it has doubled, or the work would be quadratic. */
  private rescanAt = 0
  private readonly framing: Framing

  constructor(framing: Framing) {
    this.framing = framing
  }

  push(more: string, isLast: boolean): Array<TextRecord> {
    const text = this.rest += more
    const records: Array<TextRecord> = []
    if (text.length < this.rescanAt && !isLast) return records
    const [newline, carriage, quote] = ["\n", "\r", `"`].map((char) => finder(text, char))
    const quotes = () => this.framing.quoting !== undefined && this.line >= this.framing.firstLine
    let start = 0
    while (start < text.length) {
      let end = Math.min(newline(start), carriage(start))
      const firstEnd = end
      for (let at = quote(start); at < end && quotes(); at = quote(at + 1)) {
        if (!this.opensField(text, start, at)) continue
        for (at = quote(at + 1); text[at + 1] === `"`;) at = quote(at + 2)
        end = at === text.length ? Infinity : Math.min(newline(at), carriage(at))
        if (end === Infinity) break
      }
      // A final CR may be half of a CRLF.
      if (end === Infinity || (!isLast && end >= text.length - (text[end] === "\r" ? 1 : 0))) break
      const record = text.slice(start, end)
      if (this.isTooLarge(record)) break
      if (this.line >= this.framing.firstLine && notBlank.test(record)) records.push({ line: this.line, text: record })
      this.line += end === firstEnd ? 1 : 1 + record.match(lineBreaks)!.length
      start = end + (text[end] === "\r" && text[end + 1] === "\n" ? 2 : 1)
    }
    this.rest = text.slice(start)
    this.rescanAt = this.rest.length > 65_536 ? Math.min(this.rest.length * 2, this.framing.maxBytes / 3) : 0
    return records
  }

  /** Called once the records before it have been handed on. */
  checkUnfinished(isLast = false): void {
    if (this.rest.length >= this.rescanAt && this.isTooLarge(this.rest.replace(/\r$/, ""))) {
      refuse(
        `The record at line ${this.line} is over ${grouped(this.framing.maxBytes)} bytes. `
          + "Look there for a quote that never closes, or raise --max-record-bytes."
      )
    }
    if (isLast && this.rest !== "") {
      refuse(
        `A quote in the record at line ${this.line} never closes. Mend it, or use --literal-quotes if quotes are just text.`
      )
    }
  }

  private isTooLarge(text: string): boolean {
    return text.length * 3 > this.framing.maxBytes && Buffer.byteLength(text) > this.framing.maxBytes
  }

  private opensField(text: string, start: number, at: number): boolean {
    const { delimiter, padded } = this.framing.quoting!
    while (padded && at > start && text[at - 1] === " ") at--
    return at === start || text[at - 1] === delimiter
  }
}

/** Finds the next `char` from positions that never go back, or gives the text's length. Scans the text once in all. */
const finder = (text: string, char: string) => {
  let found = -1
  return (from: number): number => {
    if (found < from) found = text.indexOf(char, from)
    return found < 0 ? found = text.length : found
  }
}
