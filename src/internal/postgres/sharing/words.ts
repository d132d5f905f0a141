/** Questions about single tokens, for the readers of SQL and PL/pgSQL. */
import type { Token } from "../../row/tokens.ts"

/** Keywords and marks as their text, and anything else as nothing. */
export const keyword = (token: Token | undefined): string =>
  token === undefined || token.kind === "name" ? "" : token.text

export const isName = (token: Token | undefined): token is Token => token?.kind === "word" || token?.kind === "name"

export const startsStatement = (tokens: ReadonlyArray<Token>, i: number): boolean =>
  i === 0 || /^(;|begin|then|else|loop)$/.test(keyword(tokens[i - 1]))
