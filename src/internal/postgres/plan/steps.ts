/** The statements of a plan, each with the way to read its result. */
import type { Call } from "../../engine/model/call.ts"
import { type Command, firstKeyword } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Query, QueryResult } from "../connection/session.ts"
import { encodeUntyped } from "./encode.ts"
import type { Group } from "./grouping.ts"
import type { Guards } from "./guard.ts"
import { guardedInsert, insertMany, plainInsert } from "./insert.ts"
import type { Segment } from "./segments.ts"

export interface Outcomes {
  readonly counts: Array<number>
  readonly returned: Array<object | undefined>
}

export interface Step {
  readonly query: Query
  /** Absent if the statement's result says nothing of the calls. */
  readonly read?: (result: QueryResult, outcomes: Outcomes) => void
  /** If it succeeds, it has written each of its rows, and returns nothing. */
  readonly isPredictable: boolean
  /** Set on the first step of a group of upserts. */
  upserts?: { readonly table: number; readonly inKeyOrder: boolean }
}

export const silent = (query: Query): Step => ({ query, isPredictable: true })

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
  for (const { sinkPart } of calls) {
    const checkpoint = sinkPart?.checkpoint
    if (checkpoint !== undefined) queries.push(commandQuery(checkpoint.statement, checkpoint.values, true))
  }
  return queries
}

/** A statement whose rows are left undecoded takes a round trip of its own, so that is kept for the plain style. */
export const commandSteps = ({ calls, offsets }: Group, isPlain: boolean): Array<Step> =>
  calls.flatMap(({ rows, target }, i) => {
    const { statement } = target as Command
    const skipsRows = isPlain && mayReturnRows(statement)
    return rows.map((values, j): Step => ({
      query: commandQuery(statement, values, skipsRows),
      read: ({ rowCount }, { counts }) => counts[offsets[i] + j] = rowCount,
      isPredictable: false
    }))
  })

interface InsertStepOptions {
  /** `undefined` for the plain statement. */
  readonly guards: Guards | undefined
  /** Even a single row relies on the table's behaviour. */
  readonly watches: boolean
  readonly sorted: boolean
  readonly returning: boolean
}

export const insertStep = (
  binding: Binding,
  { rows, slots }: Segment,
  { guards, returning, sorted, watches }: InsertStepOptions
): Step => {
  const isPredictable = guards !== undefined && binding.writesAll && !returning
  const record = (slot: number, row: Record<string, unknown> | undefined, outcomes: Outcomes) => {
    outcomes.counts[slot] = 1
    if (returning && row !== undefined) outcomes.returned[slot] = binding.reader!.read(row)
  }
  if (guards === undefined || rows.length === 1) {
    const guard = guards?.ofTable(binding, watches ? ["behaviour"] : [])
    return {
      query: guard === undefined
        ? plainInsert(binding, rows, returning)
        : guardedInsert(binding, rows[0], returning, guard),
      // Several rows here are one call's, which needs to know only how many were written, or that all were.
      read: (result, outcomes) => {
        for (let i = 0; i < Math.min(result.rowCount, slots.length); i++) record(slots[i], result.rows[i], outcomes)
      },
      isPredictable
    }
  }
  // When every row is written, in order, its place among the results is its ordinal.
  const traced = !binding.writesAll || (returning && sorted)
  return {
    query: insertMany(binding, rows, { guards, returning, sorted, traced }),
    read: (result, outcomes) => {
      if (!traced) {
        if (result.rowCount !== slots.length) throw new Error("A plain table did not take every row")
        for (let i = 0; i < slots.length; i++) record(slots[i], result.rows[i], outcomes)
        return
      }
      for (const row of result.rows) {
        const slot = slots[(row.ordinal as number) - 1]
        if (outcomes.counts[slot] !== 0) throw new Error("A returned row does not belong to one source row")
        record(slot, row, outcomes)
      }
    },
    isPredictable
  }
}
