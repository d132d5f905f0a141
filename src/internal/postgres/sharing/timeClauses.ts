/** Reads SQL or PL/pgSQL for what it does with times. Like `scan`, it does not parse, and errs on the side of more. */
import type { Token } from "../../row/tokens.ts"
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
  /** The names that its conditions and its ORDER BY clauses use, other than to ask whether they are NULL. */
  readonly tested: ReadonlyArray<string>
  /** The names in its SELECT lists, apart from the fields of a trigger's row. */
  readonly selected: ReadonlyArray<string>
  /** A condition uses the whole of NEW or OLD. */
  readonly testsWholeRow: boolean
  /** It has ON CONFLICT or MERGE. */
  readonly meetsConflicts: boolean
}

type Clause = "condition" | "set" | "select" | "other"

const clauseAfter = (word: string, next: string): Clause | undefined => {
  if (word === "on") return next === "conflict" ? "other" : "condition"
  if (/^(where|if|elsif|elseif|when|case|having|while|by)$/.test(word)) return "condition"
  if (word === "set" || word === "select") return word
  return /^(;|returning|loop|do|values|into|limit)$/.test(word) ? "other" : undefined
}

/** The clause that each token is in. All that is nested in a condition is part of it. */
const clausesOf = (words: ReadonlyArray<string>): ReadonlyArray<Clause> => {
  const open: Array<Clause> = ["other"]
  return words.map((word, i) => {
    if (word === "(" || (word === "case" && words[i - 1] !== "end")) open.push(open.at(-1)!)
    else if (word === ")" && open.length > 1) open.pop()
    else if (word === ";") open.length = 1
    const outer = open.at(-2) ?? "other"
    const next = /^(then|else)$/.test(word) ? outer : clauseAfter(word, words[i + 1])
    if (next !== undefined && words[i - 1] !== ".") open[open.length - 1] = outer === "condition" ? outer : next
    if (word === "end" && open.length > 1) open.pop()
    return open.at(-1)!
  })
}

const clockKeyword = /^(current_time(stamp)?|localtime(stamp)?)$/
const clockFunction = /^(now|(transaction|statement)_timestamp)$/

/** The clock at `i` is a whole value, or at most shifted, or cast to another type of time. */
const staysATime = (words: ReadonlyArray<string>, i: number): boolean => {
  const start = words[i - 1] === "." ? i - 2 : i
  const before = words.slice(Math.max(0, start - 3), start).join(" ")
  const after = words.slice(i + 1, i + 7).join(" ").replace(/^\( ?( )?\) ?/, "")
  return /(^|[,=]|\. \S* :=|(values|coalesce|greatest|least) \(|select|then|else)$/.test(before)
    && !/(^|[^.] \S*) :=$/.test(before)
    && /^($|[,);+-]|: : (date|time)|(where|from|into|returning|on|at|as|end|else|when)\b)/.test(after)
}

export const timeClausesOf = (text: string, tokens: ReadonlyArray<Token>): TimeClauses => {
  const words = tokens.map(keyword)
  const clauses = clausesOf(words)
  const [assigned, tested, selected] = [new Set<string>(), new Set<string>(), new Set<string>()]
  // The server reads this literal as the clock.
  const hasLiteral = /'\s*now\W*'/i.test(text)
  const clocks = new Set<Clause>(hasLiteral ? ["condition", "other"] : [])
  let [converts, testsWholeRow] = [false, false]
  tokens.forEach((token, i) => {
    if (!isName(token)) return
    const [name, clause, after] = [clip(token.text), clauses[i], words.slice(i + 1, i + 4).join(" ")]
    if (clockKeyword.test(words[i]) || (clockFunction.test(name) && words[i + 1] === "(")) {
      clocks.add(clause)
      converts ||= clause !== "condition" && !staysATime(words, i)
    } else if (clause === "condition" || /[<>]/.test(`${words[i - 1]}${words[i + 1]}`)) {
      if (!/^is (not )?null/.test(after)) tested.add(name)
      testsWholeRow ||= /^(new|old)$/.test(words[i]) && (words[i + 1] !== "." || words[i + 2] === "*")
    } else if (/^:?=/.test(after) || clause === "set") assigned.add(name)
    else if (clause === "select" && !/^(new|old)$/.test(words[i - 2])) selected.add(name)
  })
  return {
    compares: clocks.has("condition"),
    sets: clocks.has("set"),
    stores: clocks.has("other") || clocks.has("select"),
    converts,
    assigned: [...assigned].sort(),
    tested: [...tested].sort(),
    selected: [...selected].sort(),
    testsWholeRow,
    meetsConflicts: words.some((word, i) => word === "merge" || (word === "conflict" && words[i - 1] === "on"))
  }
}
