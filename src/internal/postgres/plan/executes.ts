/** The steps for statements that the developer wrote. */
import type { Call } from "../../engine/model/call.ts"
import { type Command, firstKeyword } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import type { Naming } from "../connection/names.ts"
import type { Query } from "../connection/session.ts"
import { encodeUntyped } from "./encode.ts"
import type { Group } from "./grouping.ts"
import type { Step } from "./steps.ts"

/** Such a statement runs in a block: a procedure could commit half-way, and a huge row costs the driver its answer. */
export const mayReturnRows = (statement: string): boolean =>
  /\breturning\b/i.test(statement) || !["INSERT", "UPDATE", "DELETE", "MERGE"].includes(firstKeyword(statement))

/** Never prepared: nothing would notice if a migration changed the types that the server inferred for its values. */
const commandQuery = (statement: string, values: Row, skipsRows: boolean): Query => ({
  sql: statement,
  params: values.map((value) => encodeUntyped(value ?? null)),
  mode: skipsRows ? "countOnly" : "unprepared"
})

export const checkpointsOf = (calls: ReadonlyArray<Call>): ReadonlyArray<Query> => {
  const queries = []
  for (const { stream } of calls) {
    const checkpoint = stream?.checkpoint
    if (checkpoint !== undefined) queries.push(commandQuery(checkpoint.statement, checkpoint.values, true))
  }
  return queries
}

/** A statement whose rows are left undecoded takes a round trip of its own, so that is kept for the plain style. */
export const commandSteps = ({ calls, offsets }: Group, isPlain: boolean, naming: Naming): Array<Step> =>
  calls.flatMap(({ rows, subject }, i) => {
    const { keepsRows, statement } = subject as Command
    const skipsRows = isPlain && !keepsRows && mayReturnRows(statement)
    return rows.map((values, j): Step => ({
      query: commandQuery(statement, values, skipsRows),
      read: (result, { counts, returned }) => {
        counts[offsets[i] + j] = result.rowCount
        if (keepsRows) returned[offsets[i] + j] = naming.fromRows(result.rows)
      },
      isPredictable: false
    }))
  })
