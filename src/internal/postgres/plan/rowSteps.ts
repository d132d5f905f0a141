/** The steps for a group of rows of one table. */
import type { Binding } from "../catalog/binding.ts"
import { getOrCreateSteps } from "./getOrCreate.ts"
import type { Group } from "./grouping.ts"
import type { Guards } from "./guard.ts"
import { guardedInsert, insertMany, plainInsert } from "./insert.ts"
import { type Segment, segmentGroup, type Style } from "./segments.ts"
import type { Outcomes, Step } from "./steps.ts"

export const tableSteps = (
  group: Group,
  binding: Binding,
  guards: Guards,
  style: Style,
  watches: boolean
): Array<Step> => {
  const { segments, sorted } = segmentGroup(group, binding, style)
  const returning = binding.reader !== undefined
  const isPlain = style === "plain" || binding.needsPlain
  const options = { guards: isPlain ? undefined : guards, watches, sorted, returning }
  const steps = returning && binding.lookup !== undefined
    ? segments.flatMap((segment) => getOrCreateSteps(binding, segment, { ...options, style }))
    : segments.map((segment) => insertStep(binding, segment, options))
  if (binding.upsert !== undefined && !binding.layout.isStreamed) {
    const isOneKey = segments.length === 1 && segments[0].rows.length === 1
    steps[0].upserts = { table: binding.relation.oid, inKeyOrder: sorted || isOneKey }
  }
  // A rule would repeat a guard that was part of its statement.
  if (style !== "plain" && isPlain) guards.ofTable(binding, [], false)
  return steps
}

/** A plain table takes every row, unless a new rule does nothing instead, which discards the statement's guard too. */
export const checkAllOrNone = (written: number, sent: number): void => {
  if (written !== sent && written !== 0) throw new Error("A plain table did not take every row")
}

interface InsertStepOptions {
  /** `undefined` for the plain statement. */
  readonly guards: Guards | undefined
  /** Even a single row relies on the table's behaviour. */
  readonly watches: boolean
  readonly sorted: boolean
  readonly returning: boolean
}

const insertStep = (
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
        checkAllOrNone(result.rowCount, slots.length)
        for (let i = 0; i < result.rowCount; i++) record(slots[i], result.rows[i], outcomes)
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
