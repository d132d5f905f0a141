/**
 * Reads SQL or PL/pgSQL for what it does with times. A time that is only carried, as a whole value, into a column or a
 * result decides nothing. Any other use counts as a test. Like `scan`, this does not parse, and errs on the side of more.
 */
import { type Token, tokensOf } from "../../row/tokens.ts"
import { clip } from "../connection/names.ts"
import { isName, keyword } from "./words.ts"

export interface TimeClauses {
  /** It reads the transaction's clock: in a condition, in a SET clause, or anywhere else. */
  readonly compares: boolean
  readonly sets: boolean
  readonly stores: boolean
  /** It may turn the clock into a number or a text, which a column of any type could hold. */
  readonly converts: boolean
  /** The names that it assigns to. */
  readonly assigned: ReadonlyArray<string>
  /** The names that it does more with than carry them, or ask whether they are NULL. */
  readonly tested: ReadonlyArray<string>
  /** The columns that its INSERT gives, if it has just one, with a list of columns and no DEFAULT. */
  readonly given: ReadonlyArray<string>
  /** The names in its SELECT lists, apart from the fields of a trigger's row. */
  readonly selected: ReadonlyArray<string>
  /** It may compare a whole row with its earlier version. */
  readonly testsWholeRow: boolean
  /** It has ON CONFLICT or MERGE. */
  readonly meetsConflicts: boolean
}

/** `computed`: among the arguments of a function that makes something else of them. */
type Clause = "condition" | "computed" | "set" | "select" | "other"

const clauseAfter = (word: string, next: string): Clause | undefined => {
  if (word === "on") return next === "conflict" ? "other" : "condition"
  if (/^(where|if|elsif|elseif|when|case|having|while|by)$/.test(word)) return "condition"
  if (word === "set" || word === "select") return word
  return /^(;|returning|loop|do|values|into|limit)$/.test(word) ? "other" : undefined
}

/** What comes before a parenthesis whose items are carried as they are. A quoted name has no text here. */
const carries = new RegExp(
  String.raw`(^|[(,=]|\b(values|row|coalesce|greatest|least|timezone|jsonb?_build_object|conflict|as|then|else|from)`
    + String.raw`|\binto \S*( \. \S*)*( as \S*)?)$`
)

/** The clause that each token is in. All that is nested in a condition or a function is part of it. */
const clausesOf = (words: ReadonlyArray<string>): ReadonlyArray<Clause> => {
  const open: Array<Clause> = ["other"]
  return words.map((word, i) => {
    const inner = open.at(-1)!
    if (word === "(") {
      open.push(
        inner === "condition" || carries.test(words.slice(Math.max(0, i - 8), i).join(" ")) ? inner : "computed"
      )
    } else if (word === "case" && words[i - 1] !== "end") open.push(inner)
    else if (word === ")" && open.length > 1) open.pop()
    else if (word === ";") open.length = 1
    const outer = open.at(-2) ?? "other"
    const next = /^(then|else)$/.test(word) ? outer : clauseAfter(word, words[i + 1])
    const isFixed = outer === "condition" || (outer === "computed" && next !== "condition")
    if (next !== undefined && words[i - 1] !== ".") open[open.length - 1] = isFixed ? outer : next
    if (word === "end" && open.length > 1) open.pop()
    return open.at(-1)!
  })
}

/** Whether the name or the clock at `i` is a whole item of a list, or all that a column or a field is given. */
const isWhole = (words: ReadonlyArray<string>, i: number, clause: Clause): boolean => {
  if (clause === "condition" || clause === "computed") return false
  const start = words[i - 1] === "." ? i - 2 : i
  const before = words.slice(Math.max(0, start - 3), start).join(" ")
  const after = words.slice(i + 1, i + 7).join(" ").replace(/^\( ?( )?\) ?/, "")
  const isGiven = clause === "set" ? before.endsWith("=") : /(\bnew)? ?\. \S* :?=$/.test(before) && clause === "other"
  return (isGiven || /(^|[(,]|\b(select|returning|then|else|return))$/.test(before))
    && /^($|[,);]|[+-] (interval\b| )|: : time|(where|from|into|returning|on|at|as|end|else|when)\b)/.test(after)
}

const clockKeyword = /^(current_time(stamp)?|localtime(stamp)?)$/
const clockFunction = /^(now|(transaction|statement)_timestamp)$/

/** Calls that come one after another nearly always agree on these too. */
const coarseTime =
  /date_trunc\s*\(\s*'(minute|hour|day|week|month|quarter|year)'\s*,\s*[\w.]+(\(\))?\s*\)|\b[\w.]+(\(\))?::date\b/gi

export const timeClausesOf = (text: string): TimeClauses => {
  const tokens = [...tokensOf(text.replace(coarseTime, "NULL"))]
  const words = tokens.map(keyword)
  const clauses = clausesOf(words)
  const [assigned, tested, selected] = [new Set<string>(), new Set<string>(), new Set<string>()]
  // The server reads this literal as the clock.
  const clocks = new Set<Clause>(/'\s*now\W*'/i.test(text) ? ["condition", "other"] : [])
  let [converts, usesWholeRow] = [false, false]
  tokens.forEach((token, i) => {
    if (!isName(token)) return
    const [name, clause, after] = [clip(token.text), clauses[i], words.slice(i + 1, i + 4).join(" ")]
    usesWholeRow ||= /^(old|excluded)$/.test(words[i]) && words[i - 1] !== "return"
      && !/^(\. [^*]|is (not )?null)/.test(after)
    if (clockKeyword.test(words[i]) || (clockFunction.test(name) && words[i + 1] === "(")) {
      clocks.add(clause)
      converts ||= clause !== "condition" && !isWhole(words, i, clause)
    } else if (words[i + 1] === "." || /^is (not )?null/.test(after)) return
    else if (/^:?=/.test(after) && isTarget(words, i, clause)) assigned.add(name)
    else if (!isWhole(words, i, clause)) tested.add(name)
    else if (clause === "set") assigned.add(name)
    else if (clause === "select" && !/^(new|old)$/.test(words[i - 2])) selected.add(name)
  })
  return {
    compares: clocks.has("condition"),
    sets: clocks.has("set"),
    stores: clocks.has("other") || clocks.has("select") || clocks.has("computed"),
    converts,
    given: givenColumns(tokens, words),
    assigned: [...assigned].sort(),
    tested: [...tested].sort(),
    selected: [...selected].sort(),
    testsWholeRow: usesWholeRow
      && /\b(distinct|except)\b|< >|! =|@ >|\) -|\b(old|new) =|= (old|new) [^.]/.test(words.join(" ")),
    meetsConflicts: words.some((word, i) => word === "merge" || (word === "conflict" && words[i - 1] === "on"))
  }
}

const givenColumns = (tokens: ReadonlyArray<Token>, words: ReadonlyArray<string>): ReadonlyArray<string> => {
  const [start, end] = [words.indexOf("("), words.indexOf(")")]
  const hasList = words.lastIndexOf("insert") === 0
    && !words.slice(0, start).some((word) => /^(values|select)$/.test(word))
  return hasList && !words.includes("default")
    ? tokens.slice(start, end).filter(isName).map(({ text }) => clip(text))
    : []
}

/** Before `=`, a name is either assigned or compared. */
const isTarget = (words: ReadonlyArray<string>, i: number, clause: Clause): boolean =>
  clause === "set"
    ? /^(set|,)$/.test(words[i - 1])
    : words[i + 1] === ":=" || (words[i - 1] === "." && /^(;|begin|then|else|loop)$/.test(words[i - 3]))
