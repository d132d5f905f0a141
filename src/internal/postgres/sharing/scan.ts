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
  /** For each of `targets`, what it may do to that one. */
  readonly eventsOnTargets: ReadonlyArray<ReadonlyArray<Event>>
  /** The columns that its updates may set. */
  readonly assigns: ReadonlyArray<string> | "any"
  /** It may do something other than compute, read and write rows. */
  readonly hasOtherCommands: boolean
  readonly notifies: boolean
  /** With either, it could notice the batcher's own `lock_timeout`. */
  readonly catchesErrors: boolean
  readonly namesLockTimeout: boolean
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
const temporary = words("temp temporary local global")
/** After a word, these show that it is a variable or a column, and no command. */
const followsValue = words(":= = . [ , ) : | + - * / < > end else when")
/** After `INTO temp`, these show that `temp` is the name, rather than the kind, of the target. */
const followsTarget = words("from where values select using limit")

const bodies = new WeakMap<FunctionFacts, Scan>()

export const bodyOf = (facts: FunctionFacts): Scan =>
  bodies.get(facts) ?? bodies.set(facts, scan(facts.source, true, true)).get(facts)!

/** `isBody`: the text is statements, not an expression. Outside a function, SELECT INTO makes a table. */
export const scan = (text: string, isBody = true, isFunction = false): Scan => {
  const tokens = [...tokensOf(text)]
  const [names, calls, keywords] = [new Set<string>(), new Set<string>(), new Set<string>()]
  const writes: Array<{ readonly target: string; readonly event: string }> = []
  const commands: Array<string> = []
  let [catchesErrors, isDeclaring] = [false, false]
  tokens.forEach((token, i) => {
    if (token.kind === "doubtful") commands.push("")
    if (!isName(token)) return
    const [before, word, after] = [keyword(tokens[i - 1]), keyword(token), keyword(tokens[i + 1])]
    names.add(clip(token.text))
    if (after === "(") calls.add(clip(token.text))
    if (before === "." || (word === "from" && before === "distinct")) return
    keywords.add(word)
    if (word === "exception" && after === "when") catchesErrors = true
    // In an SQL function, DECLARE makes a cursor, and no BEGIN follows.
    if (word === "declare") isDeclaring = isFunction && tokens.slice(i).some((later) => keyword(later) === "begin")
    if (word === "begin") isDeclaring = false
    const mayBeCommand = isBody && !isDeclaring && startsStatement(tokens, i) && !followsValue.has(after)
    const makesTable = word === "into"
      && (isIntoTemporary(tokens, i) || (!isFunction && !/^(insert|merge)$/.test(before)))
    if ((mayBeCommand && otherCommands.has(word)) || word === "execute" || makesTable) commands.push(word)
    if (word === "update" || ["insert into", "merge into", "delete from"].includes(`${before} ${word}`)) {
      writes.push({ target: lastPartOfName(tokens, i + 1), event: word === "update" ? word : before })
    }
  })
  const targets = [...new Set(writes.map(({ target }) => target))].sort()
  const events = (["insert", "update", "delete"] as const).filter((event) => keywords.has(event))
  const mayDo = (event: Event, written: string) =>
    written === event || written === "merge" || (written === "insert" && event === "update" && keywords.has("conflict"))
  return {
    names: [...names].sort(),
    calls: [...calls].sort(),
    fields: [...new Set(tokens.filter((_, i) => keyword(tokens[i - 1]) === ".").map(({ text }) => clip(text)))].sort(),
    symbols: [..."+-*/<>=~!@#%^&|`?"].filter((symbol) => tokens.some((token) => keyword(token) === symbol)).join(""),
    usesTables: [...keywords].some((word) => tableClauses.has(word)),
    targets,
    events,
    eventsOnTargets: targets.map((name) =>
      events.filter((event) => writes.some((write) => write.target === name && mayDo(event, write.event)))
    ),
    assigns: assignedIn(tokens),
    hasOtherCommands: commands.some((word) => word !== "notify"),
    notifies: commands.includes("notify"),
    catchesErrors,
    namesLockTimeout: /lock_timeout/i.test(text),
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

const isIntoTemporary = (tokens: ReadonlyArray<Token>, into: number): boolean =>
  keyword(tokens[into + 1]) === "pg_temp"
  || (temporary.has(keyword(tokens[into + 1])) && isName(tokens[into + 2])
    && !followsTarget.has(keyword(tokens[into + 2])))

/** Every name that stands where a SET clause has its columns. A list of columns in parentheses counts as any. */
const assignedIn = (tokens: ReadonlyArray<Token>): Scan["assigns"] => {
  if (/(\bset|,) \([^()]*\) =/.test(tokens.map(keyword).join(" "))) return "any"
  const isAssigned = (token: Token, i: number) =>
    isName(token) && /^(set|,)$/.test(keyword(tokens[i - 1])) && /^[=[.]$/.test(keyword(tokens[i + 1]))
  return [...new Set(tokens.filter(isAssigned).map(({ text }) => clip(text)))].sort()
}
