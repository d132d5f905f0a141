/**
 * Says what a piece of SQL or PL/pgSQL may refer to, without parsing it. It errs
 * in one direction: a word that might be a table, a function or a command counts as one.
 */
import { type Token, tokensOf } from "../../row/tokens.ts"
import { clip } from "../connection/names.ts"
import type { FunctionFacts } from "./objects.ts"
import { type TimeClauses, timeClausesOf } from "./timeClauses.ts"
import { isName, keyword, startsStatement } from "./words.ts"

export type Event = "insert" | "update" | "delete"

export interface Scan {
  /** Every word and quoted name. */
  readonly names: ReadonlyArray<string>
  /** The names that come before a parenthesis. */
  readonly calls: ReadonlyArray<string>
  /** The names that come after a dot. */
  readonly fields: ReadonlyArray<string>
  /** The characters that its operators are made of. */
  readonly symbols: string
  /** Whether it has a clause that can name a table. */
  readonly usesTables: boolean
  /** The names that it inserts into, updates or deletes from, and which of those it may do. */
  readonly targets: ReadonlyArray<string>
  readonly events: ReadonlyArray<Event>
  /** It may do something other than compute, read and write rows. */
  readonly hasOtherCommands: boolean
  /** It catches errors, or names `lock_timeout`, so it could notice the batcher's own. */
  readonly mindsTimeouts: boolean
  /** It may run code that its words do not show, as dynamic SQL does, or change what its names mean. */
  readonly hidesCode: boolean
  /** It has a literal such as `'now'`, which the server reads when it parses the text. */
  readonly hasTimeLiteral: boolean
  readonly clock: TimeClauses
}

const words = (list: string): ReadonlySet<string> => new Set(list.split(" "))

/** The first word of every SQL command, apart from those that only read and write rows, and PL/pgSQL's OPEN. */
const otherCommands = words(
  "abort alter analyse analyze checkpoint cluster comment commit copy create deallocate discard do drop explain grant "
    + "import listen load lock notify open prepare reassign refresh reindex release reset revoke rollback savepoint "
    + "security set start truncate unlisten vacuum"
)
/** Those of them that run no code of the user's. */
const inertCommands = words("listen lock notify reset set unlisten")
const tableClauses = words("from table insert update delete merge")
const temporary = words("temp temporary local global pg_temp")

const bodies = new WeakMap<FunctionFacts, Scan>()

export const bodyOf = (facts: FunctionFacts): Scan =>
  bodies.get(facts) ?? bodies.set(facts, scan(facts.source, true, true)).get(facts)!

/** `isBody`: the text is statements, not an expression. Outside a function, SELECT INTO makes a table. */
export const scan = (text: string, isBody = true, isFunction = false): Scan => {
  const tokens = [...tokensOf(text)]
  const [names, calls, targets, keywords] = [new Set<string>(), new Set<string>(), new Set<string>(), new Set<string>()]
  const commands: Array<string> = []
  let mindsTimeouts = /lock_timeout/i.test(text)
  tokens.forEach((token, i) => {
    if (token.kind === "doubtful") commands.push("")
    if (!isName(token)) return
    const [before, word, after] = [keyword(tokens[i - 1]), keyword(token), keyword(tokens[i + 1])]
    names.add(clip(token.text))
    if (after === "(") calls.add(clip(token.text))
    if (before === "." || (word === "from" && before === "distinct")) return
    keywords.add(word)
    if (word === "exception" && after === "when") mindsTimeouts = true
    if (isBody && startsStatement(tokens, i) && otherCommands.has(word) && after !== ":=") commands.push(word)
    if (
      word === "execute"
      || (word === "into" && (temporary.has(after) || (!isFunction && !/^(insert|merge)$/.test(before))))
    ) commands.push(word)
    if (word === "update" || ["insert into", "merge into", "delete from"].includes(`${before} ${word}`)) {
      targets.add(lastPartOfName(tokens, i + 1))
    }
  })
  return {
    names: [...names].sort(),
    calls: [...calls].sort(),
    fields: [...new Set(tokens.filter((_, i) => keyword(tokens[i - 1]) === ".").map(({ text }) => clip(text)))].sort(),
    symbols: [..."+-*/<>=~!@#%^&|`?"].filter((symbol) => tokens.some((token) => keyword(token) === symbol)).join(""),
    usesTables: [...keywords].some((word) => tableClauses.has(word)),
    targets: [...targets].sort(),
    events: (["insert", "update", "delete"] as const).filter((event) => keywords.has(event)),
    hasOtherCommands: commands.length > 0,
    mindsTimeouts,
    hidesCode: commands.some((word) => !inertCommands.has(word)) || /search_path/i.test(text),
    hasTimeLiteral: /['$]\W*(now|today|tomorrow|yesterday)\b/i.test(text),
    clock: timeClausesOf(text)
  }
}

/** The `b` of `ONLY (a.b)`. */
const lastPartOfName = (tokens: ReadonlyArray<Token>, from: number): string => {
  let i = from
  while (["only", "("].includes(keyword(tokens[i]))) i++
  while (keyword(tokens[i + 1]) === ".") i += 2
  return isName(tokens[i]) ? clip(tokens[i].text) : ""
}
