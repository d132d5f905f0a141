/** Splits a record into cells, in time that grows only with its length. */
import { splitText } from "./copyText.ts"
import { type Cells, type Dialect, isEscaped, nextUnescaped, Pieces } from "./dialect.ts"

/** `undefined` if a quote is out of place. `raws` gains each cell as it stands in the text. */
export const splitRecord = (text: string, dialect: Dialect, raws?: Array<string>): Cells | undefined => {
  if (dialect.textLineEnd !== undefined) return splitText(text, dialect, raws)
  const { delimiter, padded, quote } = dialect
  const escape = dialect.escapesUnquoted ? dialect.escape : undefined
  const cells: Cells = []
  for (let at = 0; at <= text.length; at++) {
    while (padded && at < text.length && text[at] !== delimiter && /\s/.test(text[at])) at++
    if (at === text.length || text[at] !== quote) {
      const end = nextUnescaped(text, delimiter, at, escape)
      raws?.push(text.slice(at, end))
      cells.push(unquotedCell(text.slice(at, end), dialect))
      at = end
      continue
    }
    const close = closingQuote(text, at, dialect)
    if (close === text.length) return undefined
    raws?.push(text.slice(at, close + 1))
    cells.push(unescape(text.slice(at + 1, close), dialect, true))
    // Only spaces may follow a closing quote.
    for (at = close + 1; at < text.length && text[at] !== delimiter; at++) if (text[at] !== " ") return undefined
  }
  return cells
}

/** The position of the quote that closes the one at `open`, or the text's length. */
export const closingQuote = (text: string, open: number, { escape, quote }: Dialect): number => {
  let at = nextUnescaped(text, quote!, open + 1, escape)
  while (at + 1 < text.length && text[at + 1] === quote) at = nextUnescaped(text, quote, at + 2, escape)
  return at
}

/** `1,` has a NULL, where `1,""` has the empty string. */
const unquotedCell = (raw: string, dialect: Dialect): string | null => {
  if (raw === "" || (dialect.nulls.length > 0 && dialect.nulls.includes(raw))) return null
  if (!dialect.escapesUnquoted) return raw
  return raw === `${dialect.escape}N` ? null : unescape(raw, dialect, false)
}

/** An escape before a character that needs none is kept, as PostgreSQL keeps it. */
const unescape = (raw: string, { delimiter, escape, escapesUnquoted, quote }: Dialect, isQuoted: boolean): string => {
  if (!(isQuoted && raw.includes(quote!)) && !(escape !== undefined && raw.includes(escape))) return raw
  if (escape === undefined) return undouble(raw, quote!)
  const escapable = [quote, escape, ...escapesUnquoted ? [delimiter, "\n", "\r", "0"] : []]
  const pieces = new Pieces()
  let from = 0
  for (let at = 0; at < raw.length - 1; at++) {
    const char = raw[at]
    if (char === escape ? !escapable.includes(raw[at + 1]) : !isQuoted || char !== quote) continue
    pieces.add(raw.slice(from, at))
    from = ++at
    if (raw[at] !== "0") continue
    // MySQL's way to write a zero byte.
    pieces.add("\0")
    from++
  }
  return pieces.end(raw.slice(from))
}

/** A part at a time, since `replace` would hold a string for each quote. */
const undouble = (raw: string, quote: string): string => {
  let text = ""
  for (let at = 0, part; at < raw.length; at += part.length) {
    part = raw.slice(at, at + 65_536)
    if (isEscaped(part, part.length, quote)) part += quote
    text += part.split(quote + quote).join(quote)
  }
  return text
}
