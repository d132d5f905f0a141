/** A run of SQL tokens, which can be read from the front or cut at its own level of nesting. */
import { type Token, tokensOf } from "./tokens.ts"

const opens = new Set(["(", "[", "case"])
const closes = new Set([")", "]", "end"])

export class Phrase {
  private readonly source: string
  private readonly tokens: ReadonlyArray<Token>
  /** Keywords and marks as their text, and anything else as nothing. A word after a dot is a name. */
  private readonly words: ReadonlyArray<string>
  private from: number
  private readonly to: number

  private constructor(source: string, tokens: Phrase["tokens"], words: Phrase["words"], from: number, to: number) {
    this.source = source
    this.tokens = tokens
    this.words = words
    this.from = from
    this.to = to
  }

  /** Without a final semicolon. `undefined` if the server might cut it into other tokens. */
  static of(source: string): Phrase | undefined {
    const tokens = [...tokensOf(source)]
    const words = tokens.map(({ kind, text }, i) =>
      kind === "mark" || (kind === "word" && !isMember(source, tokens, i)) ? text : ""
    )
    const length = words.at(-1) === ";" ? words.length - 1 : words.length
    return tokens.some(({ kind }) => kind === "doubtful") ? undefined : new Phrase(source, tokens, words, 0, length)
  }

  get length(): number {
    return this.to - this.from
  }

  /** As it was written. */
  get sql(): string {
    return this.length === 0 ? "" : this.source.slice(this.tokens[this.from].start, this.tokens[this.to - 1].end)
  }

  /** The same, cut at each parameter, which stands there as its number. */
  get parts(): ReadonlyArray<string | number> {
    const parts: Array<string | number> = []
    let at = this.tokens[this.from].start
    for (const { end, kind, start } of this.tokens.slice(this.from, this.to)) {
      if (kind !== "literal" || !/^\$\d/.test(this.source.slice(start, start + 2))) continue
      parts.push(this.source.slice(at, start), Number(this.source.slice(start + 1, end)))
      at = end
    }
    return [...parts, this.source.slice(at, this.tokens[this.to - 1].end)].filter((part) => part !== "")
  }

  word(index = 0): string {
    return index >= 0 && index < this.length ? this.words[this.from + index] : ""
  }

  /** At any depth. */
  has(...words: ReadonlyArray<string>): boolean {
    return this.words.slice(this.from, this.to).some((word) => words.includes(word))
  }

  slice(from: number, to = this.length): Phrase {
    return new Phrase(this.source, this.tokens, this.words, this.from + from, this.from + to)
  }

  /** Moves past these words, if they come next. */
  skip(...words: ReadonlyArray<string>): boolean {
    const isNext = words.every((word, i) => this.word(i) === word)
    if (isNext) this.from += words.length
    return isNext
  }

  /** Moves past a name with this many parts at most, and gives them. */
  takeName(most = 1): ReadonlyArray<string> | undefined {
    const names: Array<string> = []
    do {
      const token = this.length > 0 ? this.tokens[this.from] : undefined
      if ((token?.kind !== "word" && token?.kind !== "name") || names.length === most) return undefined
      names.push(token.text)
      this.from++
    } while (this.skip("."))
    return names
  }

  /** Moves past a pair of parentheses, if one comes next, and gives what is inside. */
  takeGroup(): Phrase | undefined {
    const end = this.word() === "(" ? this.slice(1).find((word) => word === ")") : -1
    if (end < 0) return undefined
    const inside = this.slice(1, end + 1)
    this.from += end + 2
    return inside
  }

  /** The place of the first word that matches and is not nested, or -1. */
  find(matches: (word: string, index: number) => boolean): number {
    for (let i = 0, depth = 0; i < this.length && depth >= 0; i++) {
      const word = this.word(i)
      if (depth === 0 && matches(word, i)) return i
      depth += opens.has(word) ? 1 : closes.has(word) ? -1 : 0
    }
    return -1
  }

  /** What comes before the word, and what after, if it is there and is not nested. */
  cut(word: string): readonly [before: Phrase, after: Phrase | undefined] {
    const at = this.find((other) => other === word)
    return at < 0 ? [this.slice(0), undefined] : [this.slice(0, at), this.slice(at + 1)]
  }

  split(word: string): ReadonlyArray<Phrase> {
    const pieces: Array<Phrase> = []
    for (let rest: Phrase | undefined = this.slice(0); rest !== undefined;) {
      ;[pieces[pieces.length], rest] = rest.cut(word)
    }
    return pieces
  }

  /** Without any parentheses around the whole of it. */
  get bare(): Phrase {
    const rest = this.slice(0)
    const inside = rest.takeGroup()
    return inside !== undefined && rest.length === 0 ? inside.bare : this.slice(0)
  }
}

/** A dot after digits is part of a number. */
const isMember = (source: string, tokens: ReadonlyArray<Token>, i: number): boolean =>
  tokens[i - 1]?.kind === "mark" && tokens[i - 1].text === "."
  && !(tokens[i - 2]?.kind === "literal" && /\d/.test(source[tokens[i - 2].start]))
