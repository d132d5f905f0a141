/** Cuts SQL or PL/pgSQL text into words and marks, as PostgreSQL's lexer would, leaving out comments. */

export interface Token {
  /** `word` is unquoted, and in lower case; `name` was in double quotes; `doubtful` may be read in two ways. */
  readonly kind: "word" | "name" | "literal" | "mark" | "doubtful"
  /** Empty for a literal or a parameter. */
  readonly text: string
  /** Where it is in the source. */
  readonly start: number
  readonly end: number
}

const letter = String.raw`A-Za-z_\u0080-\uffff`

const pattern = [
  String.raw`(?<skip>[ \t\n\r\f\v]+|--[^\r\n]*)`,
  String.raw`(?<comment>/\*)`,
  String.raw`(?<dollars>\$(?:[${letter}][${letter}\d]*)?\$)`,
  // A line break lets a string go on in the next pair of quotes, under the same rules.
  String.raw`(?<escaped>[eE]'(?:[^'\\]+|\\[^]|''|'[ \t]*[\r\n]\s*')*'?)`,
  String.raw`(?<unicode>[uU]&")`,
  String.raw`(?<string>'[^']*'?)`,
  String.raw`"(?<name>(?:[^"]+|"")*)"?`,
  String.raw`(?<word>[${letter}][${letter}\d$]*)`,
  String.raw`(?<number>\$?\d+)`,
  String.raw`:=|[^]`
].join("|")

const lexer = new RegExp(pattern, "y")

export function* tokensOf(text: string): Generator<Token, void> {
  for (let at = 0; at < text.length;) {
    lexer.lastIndex = at
    const { 0: whole, groups } = lexer.exec(text)!
    const { comment, dollars, escaped, name, number, skip, string, unicode, word } = groups!
    const start = at
    const token = (kind: Token["kind"], text = ""): Token => ({ kind, text, start, end: at })
    at += whole.length
    if (skip !== undefined) continue
    if (comment !== undefined) at = endOfComment(text, at)
    else if (dollars !== undefined) {
      const end = text.indexOf(dollars, at)
      at = end < 0 ? text.length : end + dollars.length
      yield token("literal")
    } else if (word !== undefined) yield token("word", word.replace(/[A-Z]+/g, (caps) => caps.toLowerCase()))
    else if (name !== undefined) yield token("name", name.replaceAll(`""`, `"`))
    // Where such a string ends depends on standard_conforming_strings.
    else if (unicode !== undefined || string?.endsWith("\\'")) yield token("doubtful")
    else yield (string ?? escaped ?? number) === undefined ? token("mark", whole) : token("literal")
  }
}

/** The text as a log may show it: without its comments, and with `?` for each constant. */
export const withoutLiterals = (text: string): string => {
  let [shown, at] = ["", 0]
  for (const { end, kind, start } of tokensOf(text)) {
    const source = text.slice(start, end)
    if (kind === "doubtful") return `${shown} …`
    shown += (start > at && shown !== "" ? " " : "") + (kind === "literal" && !/^\$\d/.test(source) ? "?" : source)
    at = end
  }
  return shown
}

/** Comments nest. */
const endOfComment = (text: string, from: number): number => {
  const marks = /\/\*|\*\//g
  marks.lastIndex = from
  for (let depth = 1; depth > 0;) {
    const mark = marks.exec(text)
    if (mark === null) return text.length
    depth += mark[0] === "/*" ? 1 : -1
  }
  return marks.lastIndex
}
