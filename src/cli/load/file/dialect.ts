/** How a file marks off its cells, and what reading any dialect needs. */

export interface Dialect {
  readonly delimiter: string
  /** Set for COPY's text format, in which only this ends a line. */
  readonly textLineEnd?: "\n" | "\r\n" | "\r" | undefined
  /** `undefined` if quotation marks are ordinary text. */
  readonly quote: string | undefined
  /** In CSV, a character other than the quote that takes away the meaning of the next. */
  readonly escape?: string | undefined
  /** PostgreSQL escapes only within quotes. MySQL and Python do so outside them too. */
  readonly escapesUnquoted?: boolean
  /** A space follows each delimiter, and is no part of the cell. */
  readonly padded: boolean
  /** The unquoted texts that mean NULL, besides the dialect's own. */
  readonly nulls: ReadonlyArray<string>
}

export type Cells = Array<string | null>

/** Whether an odd number of escapes stands before this position. */
export const isEscaped = (text: string, at: number, escape: string): boolean => {
  let first = at
  while (text[first - 1] === escape) first--
  return (at - first) % 2 === 1
}

/** The position of the next `needle` that is not escaped, or the text's length. */
export const nextUnescaped = (text: string, needle: string, from: number, escape: string | undefined): number => {
  let at = text.indexOf(needle, from)
  while (escape !== undefined && at >= 0 && isEscaped(text, at, escape)) at = text.indexOf(needle, at + 1)
  return at < 0 ? text.length : at
}

/** Joins millions of short texts without holding them all, as `+=` and `replaceAll` would. */
export class Pieces {
  private joined = ""
  private recent: Array<string> = []

  add(piece: string): void {
    if (this.recent.push(piece) < 4096) return
    this.joined += this.recent.join("")
    this.recent = []
  }

  end(last: string): string {
    return this.joined + this.recent.join("") + last
  }
}
