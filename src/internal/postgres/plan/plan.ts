/** Turns the calls of a flush into statements, and their results back into each row's outcome. */
import type { Call, Command, Written } from "../../engine/call.ts"
import type { Layout } from "../../row/layout.ts"
import { firstKeyword } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import { advisoryLock, bare, type Query, type QueryResult } from "../connection/session.ts"
import { encodeUntyped } from "./encode.ts"
import { type Group, groupCalls } from "./grouping.ts"
import { Guard, sideEffectsOf } from "./guard.ts"
import { insertMany, insertOne, type InsertOptions } from "./insert.ts"
import { type Segment, segmentGroup } from "./segments.ts"

export interface Plan {
  readonly queries: ReadonlyArray<Query>
  /** Throws if the results are not such as the plan could have caused. */
  readonly read: (results: ReadonlyArray<QueryResult>) => Written
  /** What a commit will have written, if that was asked for and is known before the server answers. */
  readonly foreseen: Written | undefined
  /** It starts with SET CONSTRAINTS, which belongs in a transaction block. */
  readonly checksEarly: boolean
  /** The results must be in hand before the commit is sent. */
  readonly needsBlock: boolean
  /** Other servers commit too, each by itself. */
  readonly distributed: boolean
}

export interface PlanOptions {
  /** The calls have the transaction to themselves, rather than run inside a caller's own. */
  readonly ownsTransaction: boolean
  readonly keysCollide: boolean
  /** Asks for `foreseen`, which must then be proven even for a single row. */
  readonly foresees: boolean
}

interface Outcomes {
  readonly counts: Array<number>
  readonly returned: Array<object | undefined>
}

interface Step {
  readonly query: Query
  /** Absent if the statement's result says nothing of the calls. */
  readonly read?: (result: QueryResult, outcomes: Outcomes) => void
  /** If it succeeds, it has written each of its rows, and returns nothing. */
  readonly foreseeable: boolean
}

/** Throws `Unencodable` if any value does not fit its column. */
export const planFlush = (
  calls: ReadonlyArray<Call>,
  bindings: ReadonlyMap<Layout, Binding>,
  options: PlanOptions
): Plan => {
  const groups = groupCalls(calls, bindings)
  const guards = new Map<Binding, Guard>()
  const unsorted = new Set<number>()
  const steps: Array<Step> = []
  // Foreign keys are triggers, and the order of the groups relies on knowing them.
  const watchesTriggers = options.foresees || groups.length > 1
  for (const group of groups) {
    const { binding } = group
    if (binding === undefined) {
      commandSteps(group, steps)
      continue
    }
    const { segments, sorted } = segmentGroup(group, binding, options.keysCollide)
    const isChunk = group.calls.every(({ chunk }) => chunk !== undefined)
    const returning = binding.reader !== undefined && !isChunk
    if (binding.upsert !== undefined && !isChunk) {
      const manyKeys = segments.length > 1 || segments[0].rows.length > 1
      if (guards.has(binding) || (manyKeys && !sorted)) unsorted.add(binding.relation.oid)
    }
    const guard = guards.get(binding) ?? new Guard(binding)
    guards.set(binding, guard)
    if (binding.rowByRow && guard.isFresh) {
      steps.push({ query: bare(`SELECT ${guard.condition(["rules"])}`), foreseeable: true })
    }
    for (const segment of segments) {
      steps.push(insertStep(binding, segment, { watchesTriggers, guard, sorted, returning }))
    }
  }

  const distributed = groups.some(({ binding }) => binding?.relation.hasForeign)
  const checksEarly = options.ownsTransaction && steps.length > 1 && calls.length > 1 && groups.some(defersChecks)
  if (options.ownsTransaction) {
    // Keys that cannot be taken in order are taken by one process at a time.
    steps.unshift(...[...unsorted].sort((a, b) => a - b).map(lockStep))
    if (checksEarly) steps.unshift(checkNow)
    // Once another server has committed, it is too late to refuse a row.
    if (distributed) steps.push(checkNow)
  }
  const rowCount = calls.reduce((sum, { rows }) => sum + rows.length, 0)
  const filled = (count: number): Outcomes => ({ counts: new Array<number>(rowCount).fill(count), returned: [] })
  return {
    queries: steps.map(({ query }) => query),
    read: (results) => {
      const outcomes = filled(0)
      if (steps.some(({ foreseeable }) => !foreseeable)) outcomes.returned.length = rowCount
      steps.forEach(({ read }, i) => read?.(results[i], outcomes))
      return outcomes
    },
    foreseen: options.foresees && steps.every(({ foreseeable }) => foreseeable) ? filled(1) : undefined,
    checksEarly,
    needsBlock: distributed || groups.some(mayDerail),
    distributed
  }
}

/**
 * Left to the commit, a deferred check would let a later call make up for an
 * earlier one. A call that needs the deferral fails here, and passes alone.
 */
const checkNow: Step = { query: bare("SET CONSTRAINTS ALL IMMEDIATE"), foreseeable: true }

const defersChecks = ({ binding }: Group): boolean => binding === undefined || binding.relation.hasDeferred

/** A procedure can commit half-way, and rows that the driver cannot decode cost it the answer. */
const mayDerail = ({ binding, calls }: Group): boolean =>
  binding === undefined
  && [...new Set(calls.map(({ target }) => (target as Command).statement))].some((statement) =>
    /\breturning\b/i.test(statement) || !["INSERT", "UPDATE", "DELETE", "MERGE"].includes(firstKeyword(statement))
  )

const lockStep = (oid: number): Step => ({ query: advisoryLock(oid), foreseeable: true })

export const commandQuery = (statement: string, values: Row): Query => ({
  sql: statement,
  params: values.map((value) => encodeUntyped(value ?? null))
})

const commandSteps = ({ calls, offsets }: Group, steps: Array<Step>): void =>
  calls.forEach(({ rows, target }, i) =>
    rows.forEach((values, j) =>
      steps.push({
        query: commandQuery((target as Command).statement, values),
        read: ({ rowCount }, { counts }) => counts[offsets[i] + j] = rowCount,
        foreseeable: false
      })
    )
  )

const insertStep = (
  binding: Binding,
  { rows, slots }: Segment,
  { guard, returning, sorted, watchesTriggers }: Omit<InsertOptions, "traced"> & { readonly watchesTriggers: boolean }
): Step => {
  const foreseeable = binding.writesAll && !binding.rowByRow && !returning
  const record = (slot: number, row: Record<string, unknown> | undefined, outcomes: Outcomes) => {
    outcomes.counts[slot] = 1
    if (returning && row !== undefined) outcomes.returned[slot] = binding.reader!.read(row)
  }
  if (rows.length === 1) {
    return {
      query: insertOne(binding, rows[0], returning, guard.condition(watchesTriggers ? sideEffectsOf(binding) : [])),
      read: (result, outcomes) => result.rowCount > 0 && record(slots[0], result.rows[0], outcomes),
      foreseeable
    }
  }
  // When every row is written, in order, its place among the results is its ordinal.
  const traced = !binding.writesAll || (returning && sorted)
  return {
    query: insertMany(binding, rows, { guard, returning, sorted, traced }),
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
    foreseeable
  }
}
