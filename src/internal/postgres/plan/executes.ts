/** The steps for statements that the developer wrote. */
import type { Call } from "../../engine/model/call.ts"
import { type Command, firstKeyword } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import type { Profiles } from "../catalog/binding.ts"
import type { Naming } from "../connection/names.ts"
import type { Query } from "../connection/session.ts"
import type { Footprint } from "../sharing/footprint.ts"
import { encodeUntyped } from "./encode.ts"
import type { Group } from "./grouping.ts"
import type { Step } from "./steps.ts"

/** Such a statement runs in a block: a procedure could commit half-way, and a huge row costs the driver its answer. */
export const mayReturnRows = (statement: string): boolean =>
  /\breturning\b/i.test(statement) || !["INSERT", "UPDATE", "DELETE", "MERGE"].includes(firstKeyword(statement))

const commandQuery = (statement: string, values: Row, skipsRows: boolean): Query => ({
  sql: statement,
  params: values.map((value) => encodeUntyped(value ?? null)),
  mode: skipsRows ? "countOnly" : "unprepared"
})

/** The query in a form that may be prepared, if it has one. The server parses a WITH query that nothing uses, and no more. */
const preparable = ({ params, sql }: Query, { typeCheck }: Footprint): Query | undefined => {
  if (params.every((param) => param !== null && typeof param !== "string") || typeCheck?.sql === "") {
    return { sql, params }
  }
  const [, start, rest] =
    /^(\s*with\s+(?:recursive\s+)?(?=[\w"])|\s*(?=insert|update|delete|merge|select))(.*)$/is.exec(sql) ?? []
  if (typeCheck === undefined || rest === undefined) return undefined
  const check = `pg_batcher_types AS (SELECT ${typeCheck.sql})`
  return { sql: start.trim() === "" ? `WITH ${check} ${rest}` : `${start}${check}, ${rest}`, params }
}

export const checkpointsOf = (calls: ReadonlyArray<Call>): ReadonlyArray<Query> => {
  const queries = []
  for (const { stream } of calls) {
    const checkpoint = stream?.checkpoint
    if (checkpoint !== undefined) queries.push(commandQuery(checkpoint.statement, checkpoint.values, true))
  }
  return queries
}

/** A statement whose rows are left undecoded takes a round trip of its own, so that is kept for the plain style. */
export const commandSteps = (
  { calls, offsets }: Group,
  profiles: Profiles,
  isPlain: boolean,
  prepares: boolean,
  naming: Naming
): Array<Step> =>
  calls.flatMap(({ rows, subject }, i) => {
    const { keepsRows, statement } = subject as Command
    const skipsRows = isPlain && !keepsRows && mayReturnRows(statement)
    const queryOf = (values: Row) => {
      const query = commandQuery(statement, values, skipsRows)
      return prepares && !isPlain && preparable(query, profiles.get(subject)!.footprint) || query
    }
    return rows.map((values, j): Step => ({
      query: queryOf(values),
      read: (result, { counts, returned }) => {
        counts[offsets[i] + j] = result.rowCount
        if (keepsRows) returned[offsets[i] + j] = naming.fromRows(result.rows)
      },
      isPredictable: false
    }))
  })
