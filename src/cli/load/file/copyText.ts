/** Splits a record of COPY's text format, which MySQL's INTO OUTFILE also writes, into cells. */
import { isUtf8 } from "node:buffer"
import { undecodable } from "./decode.ts"
import { type Cells, type Dialect, nextUnescaped, Pieces } from "./dialect.ts"

/** MySQL leaves a carriage return in a value as it is, so a file has one kind of line end, and the others are data. */
export const lineEndOf = (head: string): NonNullable<Dialect["textLineEnd"]> => {
  const first = nextUnescaped(head, "\n", 0, "\\")
  if (first === head.length) return head.includes("\r") && !head.includes("\n") ? "\r" : "\n"
  return head[first - 1] === "\r" && head.split("\r\n").length * 2 > head.split("\n").length + 1 ? "\r\n" : "\n"
}

export const splitText = (text: string, { delimiter, nulls }: Dialect, raws?: Array<string>): Cells => {
  const cells: Cells = []
  const escape = text.includes("\\") ? "\\" : undefined
  for (let start = 0, end = -1; end < text.length; start = end + 1) {
    end = nextUnescaped(text, delimiter, start, escape)
    const raw = text.slice(start, end)
    raws?.push(raw)
    cells.push(raw === "\\N" || nulls.includes(raw) ? null : escape === undefined ? raw : unescape(raw))
  }
  return cells
}

const controls: Readonly<Record<string, string>> = { b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" }
const byteEscape = /\\(?:([0-7]{1,3})|x([\da-fA-F]{1,2}))/y

const unescape = (raw: string): string => {
  const pieces = new Pieces()
  let from = 0
  for (let at = raw.indexOf("\\"); at >= 0; at = raw.indexOf("\\", from)) {
    pieces.add(raw.slice(from, at))
    const next = raw.charAt(at + 1)
    const bytes = next === "x" || (next >= "0" && next <= "7") ? readBytes(raw, at) : undefined
    pieces.add(bytes?.text ?? controls[next] ?? next)
    from = bytes?.end ?? at + 2
  }
  return from === 0 ? raw : pieces.end(raw.slice(from))
}

/** Octal and hexadecimal escapes give bytes, several of which may make one character. */
const readBytes = (raw: string, start: number) => {
  const values: Array<number> = []
  let end = byteEscape.lastIndex = start
  for (let found; (found = byteEscape.exec(raw)) !== null; end = byteEscape.lastIndex) {
    values.push(found[1] === undefined ? parseInt(found[2], 16) : parseInt(found[1], 8))
  }
  const bytes = Buffer.from(values)
  return end === start ? undefined : { end, text: isUtf8(bytes) ? bytes.toString() : undecodable }
}
