/** Reads a trigger's function for what it may do to its row. */
import { type Token, tokensOf } from "../../row/tokens.ts"
import { clip } from "../connection/names.ts"
import { columnFilledBy, comparesWholeRows } from "./functions.ts"
import { bit, type FunctionFacts, type TriggerFacts } from "./objects.ts"
import { isName, keyword, startsStatement } from "./words.ts"

export interface RowChanges {
  readonly drops: boolean
  readonly assigns: ReadonlyArray<string> | "any"
}

export const anyChange: RowChanges = { drops: true, assigns: "any" }
export const noChange: RowChanges = { drops: false, assigns: [] }

export const bothChanges = (a: RowChanges, b: RowChanges): RowChanges => ({
  drops: a.drops || b.drops,
  assigns: a.assigns === "any" || b.assigns === "any" ? "any" : [...a.assigns, ...b.assigns]
})

/** For a BEFORE or INSTEAD OF trigger on each row. */
export const rowChangesOfTrigger = (trigger: TriggerFacts, code: FunctionFacts | undefined): RowChanges => {
  if (code === undefined || trigger.bits & bit.insteadOf) return anyChange
  if (code.language === "plpgsql") return rowChangesOf(code.source)
  if (comparesWholeRows(code)) return { ...noChange, drops: true }
  const column = columnFilledBy(code, trigger.firstArgument)
  return column === undefined ? anyChange : { drops: false, assigns: [column] }
}

/** The tokens from here to the end of the statement, without parentheses. */
const restOf = (tokens: ReadonlyArray<Token>, from: number): ReadonlyArray<Token> => {
  const end = tokens.findIndex((token, i) => i >= from && keyword(token) === ";")
  return tokens.slice(from, end < 0 ? undefined : end).filter((token) => !["(", ")"].includes(keyword(token)))
}

/**
 * A "row variable" is NEW, OLD or one that is returned. The function can be read only if each of those is
 * changed field by field, or copied whole from another.
 */
const rowChangesOf = (body: string): RowChanges => {
  const tokens = [...tokensOf(body)]
  const returned = tokens.flatMap((token, i) => keyword(token) === "return" ? [restOf(tokens, i + 1)] : [])
  if (returned.some((value) => value.length !== 1 || !isName(value[0]))) return anyChange
  if (tokens.some((token) => ["for", "foreach", "alias", "get", "call"].includes(keyword(token)))) return anyChange
  const rows = new Set(["new", "old", ...returned.map(([{ text }]) => text).filter((name) => name !== "null")])
  const filled = new Set(["new", "old"])
  const assigns = new Set<string>()
  let drops = returned.some(([{ text }]) => text !== "new")
  let isAfterInto = false
  for (const [i, token] of tokens.entries()) {
    const before = keyword(tokens[i - 1])
    if (keyword(token) === "into") isAfterInto = before !== "insert"
    if ([";", "from"].includes(keyword(token))) isAfterInto = false
    const isTarget = isAfterInto || startsStatement(tokens, i) || before === "." || before === "declare"
    if (!isTarget || !isName(token) || !rows.has(token.text)) continue
    if (keyword(tokens[i + 1]) === "." && isName(tokens[i + 2])) {
      assigns.add(clip(tokens[i + 2].text))
      continue
    }
    const rest = restOf(tokens, i + 1)
    const at = rest.findIndex((other) => [":=", "=", "default"].includes(keyword(other)))
    if (isAfterInto || (at >= 0 && (at !== rest.length - 2 || !rows.has(rest[at + 1].text)))) return anyChange
    if (at >= 0) filled.add(token.text)
    drops = true
  }
  return filled.size === rows.size ? { drops, assigns: [...assigns] } : anyChange
}
