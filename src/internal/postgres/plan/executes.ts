/** The steps for statements that run as the developer wrote them. */
import type { Call } from "../../engine/model/call.ts"
import type { Command } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import { isBinding, type Profile } from "../catalog/binding.ts"
import { type Inference, isLoose } from "../catalog/inference.ts"
import type { Naming } from "../connection/names.ts"
import type { Query, QueryResult } from "../connection/session.ts"
import { throughText } from "./decoding.ts"
import { encodeUntyped } from "./encode.ts"
import type { Style } from "./segments.ts"
import type { Step } from "./steps.ts"
import { type Inferred, parameterOf, signatureOf } from "./typing.ts"

export interface TextOptions {
  readonly naming: Naming
  readonly style: Style
  readonly inferred: Inferred
  readonly ownsTransaction: boolean
  /** Each statement is to have a round trip of its own, and so can be prepared. */
  readonly preparesEach: boolean
}

export const checkpointsOf = (calls: ReadonlyArray<Call>): ReadonlyArray<Query> => {
  const queries: Array<Query> = []
  for (const { stream } of calls) {
    const { statement, values } = stream?.checkpoint ?? {}
    if (statement !== undefined) {
      queries.push({ sql: statement, params: values!.map((value) => encodeUntyped(value ?? null)), mode: "text" })
    }
  }
  return queries
}

/** `profile` is absent inside a caller's transaction. */
export const writtenStep = (
  command: Command,
  profile: Profile | undefined,
  values: Row,
  slot: number,
  options: TextOptions
): Step => {
  const { isTagged, keepsRows, mayReturnRows, statement } = command
  const signature = signatureOf(values, command)
  const inference = mayReturnRows || (!isTagged && signature.some(isLoose))
    ? options.inferred(command, signature)
    : undefined
  const paramsOf = ([row]: ReadonlyArray<Row>) =>
    row.map((value) => parameterOf(value, command, inference?.needsText === true))
  const params = paramsOf([values])
  const isTyped = inference?.needsText !== true && !signature.includes(0)
  const sql = !options.preparesEach || options.style === "plain"
    ? undefined
    : isTyped
    ? statement
    : withTypeCheck(command, profile!)
  return {
    ...fetching(
      sql === undefined ? { sql: statement, params, mode: "unprepared" } : { sql, params },
      command,
      inference,
      options
    ),
    paramsOf,
    read: (result, { counts, returned }) => {
      counts[slot] = result.rowCount
      if (keepsRows) returned[slot] = keptOf(command, options, result.rows, result.fields)
    },
    isPredictable: false
  }
}

/** What a call that `keepsRows` is given. */
export const keptOf = (
  { isRaw }: Command,
  { naming }: TextOptions,
  rows: ReadonlyArray<object>,
  fields: QueryResult["fields"]
): object => isRaw ? { rows, fields } : naming.fromRows(rows)

/**
 * Rows that the driver may fail to decode would cost a commit its answer, so they are fetched in a block. If that fails,
 * the call is sent again in the plain style, and they come as text, which takes round trips of its own.
 */
export const fetching = (
  query: Query,
  { keepsRows, mayReturnRows }: Command,
  inference: Inference | undefined,
  { ownsTransaction, style }: TextOptions
): Pick<Step, "query" | "needsBlock"> => {
  if (!mayReturnRows) return { query }
  const decodes = inference?.decodes ?? "most"
  const asText = decodes === "text" || (style === "plain" && (!keepsRows || (ownsTransaction && decodes === "most")))
  // A procedure could also commit half-way.
  return {
    query: asText ? throughText(query, keepsRows) : query,
    needsBlock: decodes !== "always" || style === "plain"
  }
}

const checked = new WeakMap<Profile, WeakMap<Command, string | undefined>>()

/**
 * A text that can be prepared, if there is one: it fails to parse once a column's type has changed. The server parses a
 * WITH query that nothing uses, and does no more with it.
 */
const withTypeCheck = (command: Command, profile: Profile): string | undefined => {
  const known = checked.get(profile) ?? checked.set(profile, new WeakMap()).get(profile)!
  if (known.has(command)) return known.get(command)
  const checks = isBinding(profile) ? profile.conditions.parses : profile.footprint.typeCheck?.sql
  const [, start, rest] =
    /^(\s*with\s+(?:recursive\s+)?(?=[\w"])|\s*(?=insert|update|delete|merge|select))(.*)$/is.exec(command.statement)
      ?? []
  const check = `/* effect-pg-batcher: fails on purpose if a type has changed */ pg_batcher_types AS (SELECT ${checks})`
  // A rule that adds statements refuses any WITH.
  const sql = profile.footprint.callsUserFunction || profile.footprint.readsOwnText
    ? undefined
    : checks === ""
    ? command.statement
    : checks === undefined || rest === undefined || profile.footprint.features.has("a rule")
    ? undefined
    : start.trim() === ""
    ? `WITH ${check} ${rest}`
    : `${start}${check}, ${rest}`
  known.set(command, sql)
  return sql
}
