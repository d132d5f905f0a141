/**
 * Recognises `INSERT … VALUES`, and an UPDATE or a DELETE of one table, with no subquery. Anything else gives `undefined`,
 * and runs as written. This need not notice invalid SQL, since the server checks a text before its calls are merged.
 */
import { Phrase } from "./phrase.ts"
import type { Expression, OnConflict, Pair, SimpleWrite } from "./simple.ts"

export const recognise = (statement: string): SimpleWrite | undefined => {
  const whole = Phrase.of(statement)
  if (whole === undefined || whole.has("select", "table", ";") || /pg_batcher/i.test(statement)) return undefined
  const [body, results] = whole.cut("returning")
  const head = takeTarget(body)
  const rest = head && (head.event === "insert" ? insertOf(body) : changeOf(head.event, body))
  if (head === undefined || rest === undefined) return undefined
  // The name of a result may come from the text of its parameter.
  if (results !== undefined && (results.length === 0 || results.word() === "with" || !isFixed(results))) {
    return undefined
  }
  const uses: Array<number> = []
  for (const part of whole.parts) {
    if (typeof part === "string") continue
    if (part < 1 || part > 65_535) return undefined
    uses[part - 1] = (uses[part - 1] ?? 0) + 1
  }
  const returning = results?.split(",").map(({ sql }) => sql)
  return { ...nothing, ...head, ...rest, returning, uses: Array.from(uses, (count) => count ?? 0) }
}

/** A query with the same columns as the statement's result, and no rows. `undefined` if its form gives none. */
export const resultsProbeOf = (statement: string): string | undefined => {
  const whole = Phrase.of(statement)
  if (whole === undefined) return undefined
  const [body, results] = whole.cut("returning")
  const withNulls = ({ parts }: Phrase) => parts.map((part) => typeof part === "string" ? part : "NULL").join("")
  if (results === undefined) {
    return whole.word() === "select" ? `SELECT * FROM (${withNulls(whole)}) q LIMIT 0` : undefined
  }
  const head = takeTarget(body)
  return head && results.length > 0 ? `SELECT ${withNulls(results)} FROM ${head.target} LIMIT 0` : undefined
}

type Clauses = Partial<SimpleWrite> | undefined

const nothing = {
  columns: undefined,
  overriding: "",
  tuples: [],
  onConflict: undefined,
  assignments: [],
  condition: undefined,
  equalities: []
}

const isFixed = (phrase: Phrase): boolean =>
  phrase.length === 0 || (!phrase.has("values") && phrase.parts.every((part) => typeof part === "string"))

const allOf = <A>(items: ReadonlyArray<A | undefined>) => items.includes(undefined) ? undefined : items as Array<A>

const takeTarget = (body: Phrase): Pick<SimpleWrite, "event" | "table" | "target" | "reference"> | undefined => {
  const event = body.skip("insert", "into")
    ? "insert"
    : body.skip("update")
    ? "update"
    : body.skip("delete", "from")
    ? "delete"
    : undefined
  const start = body.slice(0)
  const taken = () => start.slice(0, start.length - body.length)
  body.skip("only")
  const names = event && body.takeName(2)
  if (event === undefined || names === undefined) return undefined
  const hasAlias = body.skip("as")
    || (event !== "insert" && body.length > 0 && !/^(set|where|using)$/.test(body.word()))
  if (hasAlias && body.takeName() === undefined) return undefined
  const target = taken()
  const table = { schema: names.at(-2), name: names.at(-1)! }
  return { event, table, target: target.sql, reference: target.slice(target.length - 1).sql }
}

const namesIn = (list: Phrase): ReadonlyArray<string> | undefined =>
  allOf(list.split(",").map((item) => item.length === 1 ? item.takeName()?.[0] : undefined))

const insertOf = (body: Phrase): Clauses => {
  const list = body.takeGroup()
  const columns = list && namesIn(list)
  if (list !== undefined && columns === undefined) return undefined
  // With OVERRIDING USER VALUE, the key that a row gives may not be the one that it gets.
  const overriding = body.skip("overriding", "system", "value") ? "OVERRIDING SYSTEM VALUE" : ""
  const tuples: Array<ReadonlyArray<Expression>> = []
  if (body.skip("default", "values")) tuples.push([])
  else if (body.skip("values")) {
    do {
      const tuple = allOf(body.takeGroup()?.split(",").map(expressionOf) ?? [undefined])
      if (tuple === undefined || tuple.length !== (columns ?? tuples[0] ?? tuple).length) return undefined
      tuples.push(tuple)
    } while (body.skip(","))
  } else return undefined
  if (body.length === 0) return { columns, overriding, tuples }
  const [arbiter, action] = body.skip("on", "conflict") ? body.cut("do") : []
  const updates = action?.skip("update") === true
  const onConflict = arbiter && arbiterOf(arbiter, updates)
  const change = updates ? changeOf("update", action) : action?.skip("nothing") && action.length === 0 ? {} : undefined
  return onConflict && change && { columns, overriding, tuples, onConflict, ...change, equalities: [] }
}

const arbiterOf = (phrase: Phrase, updates: boolean): OnConflict | undefined => {
  const clause = phrase.sql
  if (!isFixed(phrase)) return undefined
  const constraint = phrase.skip("on", "constraint") ? phrase.takeName()?.[0] : undefined
  const list = phrase.takeGroup()
  const columns = list && namesIn(list)
  const isPartial = phrase.skip("where")
  const isRead = (list === undefined || columns !== undefined) && (isPartial || phrase.length === 0)
  return isRead ? { clause, columns, constraint, isPartial, updates } : undefined
}

const changeOf = (event: "update" | "delete", body: Phrase): Clauses => {
  const [sets, where] = body.cut("where")
  const hasFrom = sets.find((word, i) => word === "from" && sets.word(i - 1) !== "distinct") >= 0
  if (event === "update" ? !sets.skip("set") || hasFrom : sets.length > 0) return undefined
  const assignments = event === "delete" ? [] : allOf(sets.split(",").map(assignmentOf))
  const condition = where && expressionOf(where)
  if (where !== undefined && (condition === undefined || where.skip("current", "of"))) return undefined
  return assignments && { assignments, condition, equalities: where === undefined ? [] : equalitiesIn(where) }
}

const assignmentOf = (phrase: Phrase): Pair | undefined => {
  const column = phrase.takeName()?.[0]
  const value = column !== undefined && phrase.skip("=") ? expressionOf(phrase) : undefined
  return value && { column: column!, value }
}

const equalitiesIn = (condition: Phrase): ReadonlyArray<Pair> => {
  const phrase = condition.bare
  if (phrase.find((word) => word === "or") >= 0) return []
  const terms = phrase.split("and")
  // The AND after a BETWEEN is part of it.
  const isBound = (i: number) => i > 0 && terms[i - 1].find((word) => word === "between") >= 0
  if (terms.length > 1) return terms.flatMap((term, i) => isBound(i) ? [] : equalitiesIn(term))
  const [left, right] = phrase.cut("=")[1] === undefined ? phrase.cut("in") : phrase.cut("=")
  if (right === undefined) return []
  return equalityOf(left, right) ?? (phrase.has("in") ? undefined : equalityOf(right, left)) ?? []
}

const equalityOf = (side: Phrase, other: Phrase): ReadonlyArray<Pair> | undefined => {
  const reference = side.bare
  const isKeyword = reference.length === 1 && valueWords.test(reference.word())
  const column = reference.takeName(3)?.at(-1)
  const value = expressionOf(other)
  return column !== undefined && !isKeyword && reference.length === 0 && value?.whole ? [{ column, value }] : undefined
}

/** Without quotes, these are never a column. */
const valueWords =
  /^(null|true|false|user|(current|session|system)_(user|role|catalog|schema|date|time(stamp)?)|localtime(stamp)?)$/

const expressionOf = (phrase: Phrase): Expression | undefined => {
  if (phrase.length === 0 || phrase.has("values")) return undefined
  const { bare } = phrase
  return { parts: phrase.parts, isDefault: bare.length === 1 && bare.word() === "default", whole: wholeOf(bare) }
}

const wholeOf = ({ sql }: Phrase): Expression["whole"] => {
  const [, text = "", cast] =
    /^(.+?)(?:\s*::\s*(\w+))?$/s.exec(sql.replace(/^cast\s*\((.+)\s+as\s+(\w+)\)$/is, "$1::$2")) ?? []
  const casts = cast === undefined ? {} : { cast: cast.toLowerCase() }
  if (/^\$\d+$/.test(text)) return { parameter: Number(text.slice(1)), ...casts }
  if (/^null$/i.test(text)) return { constant: null, ...casts }
  if (/^(0|-?[1-9]\d*)$/.test(text)) return { constant: text, ...casts }
  return /^'(?:[^'\\]|'')*'$/.test(text) ? { constant: text.slice(1, -1).replaceAll("''", "'"), ...casts } : undefined
}
