/** Turns the calls of an attempt into statements, and their results back into each row's outcome. */
import { type Call, rowsIn, type Written } from "../../engine/call.ts"
import type { Binding, Profile, Profiles } from "../catalog/binding.ts"
import { advisoryLock, bare, type Query, type QueryResult } from "../connection/session.ts"
import { type Group, groupCalls } from "./grouping.ts"
import { Guards } from "./guard.ts"
import { segmentGroup, type Style } from "./segments.ts"
import { commandSteps, insertStep, mayReturnRows, type Outcomes, silent, type Step } from "./steps.ts"

export interface Plan {
  readonly queries: ReadonlyArray<Query>
  /** Throws if the results are not such as the plan could have caused. */
  readonly read: (results: ReadonlyArray<QueryResult>) => Written
  /** What a commit will have written, if that was asked for and is known before the server answers. */
  readonly predicted: Written | undefined
  /** Statements that must come before any other, the ledger's included. */
  readonly preamble: ReadonlyArray<Query>
  /** It needs BEGIN and COMMIT, and its results in hand between them. */
  readonly needsBlock: boolean
  /** Other servers commit too, each by itself. */
  readonly distributed: boolean
}

export interface PlanOptions {
  /** The calls have the transaction to themselves, rather than run inside a caller's own. */
  readonly ownsTransaction: boolean
  readonly style: Style
  /** Asks for `predicted`, which must then be proven even for a single row. */
  readonly predicts: boolean
}

/** Throws `Unencodable` if any value does not fit its column. */
export const makePlan = (calls: ReadonlyArray<Call>, profiles: Profiles, options: PlanOptions): Plan => {
  const { ownsTransaction, predicts, style } = options
  const groups = groupCalls(calls, profiles)
  const guards = new Guards()
  const isShared = calls.length > 1
  const steps = groups.flatMap((group) =>
    group.binding === undefined
      ? commandSteps(group, style === "plain")
      : tableSteps(group, group.binding, guards, style, isShared || predicts)
  )
  const has = (feature: Profile["limitedBy"]) => [...profiles.values()].some((p) => p.footprint.features.has(feature))
  const distributed = has("a foreign table")
  const checksEarly = isShared && steps.length > 1 && has("a key that is checked at the commit")
  const preamble: Array<Query> = []
  if (ownsTransaction) {
    if (guards.locks.size > 0) {
      preamble.push(
        bare(`LOCK ${Array.from(guards.locks, (table) => `ONLY ${table}`).join(", ")} IN ROW EXCLUSIVE MODE`)
      )
    }
    // Left to the commit, a deferred check would let a later call make up for an earlier one. A call that needs the
    // deferral fails here, and passes alone.
    if (checksEarly) preamble.push(checkNow)
    // Keys that cannot be taken in order are taken by one process at a time.
    steps.unshift(...unsortedTables(steps).map((oid) => silent(advisoryLock(oid))))
    if (isShared) steps.push(...commandGuard(profiles, guards))
    // Once another server has committed, it is too late to refuse a row.
    if (distributed) steps.push(silent(checkNow))
  }
  const rowCount = rowsIn(calls)
  const filled = (count: number): Outcomes => ({ counts: new Array<number>(rowCount).fill(count), returned: [] })
  const isPredictable = steps.every((step) => step.isPredictable)
  return {
    queries: steps.map(({ query }) => query),
    read: (results) => {
      const outcomes = filled(0)
      if (!isPredictable) outcomes.returned.length = rowCount
      steps.forEach(({ read }, i) => read?.(results[i], outcomes))
      return outcomes
    },
    predicted: predicts && isPredictable ? filled(1) : undefined,
    preamble,
    needsBlock: distributed || preamble.length > 0
      || [...profiles.keys()].some((subject) => typeof subject === "string" && mayReturnRows(subject)),
    distributed
  }
}

const checkNow = bare("SET CONSTRAINTS ALL IMMEDIATE")

const tableSteps = (group: Group, binding: Binding, guards: Guards, style: Style, watches: boolean): Array<Step> => {
  const { segments, sorted } = segmentGroup(group, binding, style)
  const isSinkPart = group.calls.every(({ sinkPart }) => sinkPart !== undefined)
  const returning = binding.reader !== undefined && !isSinkPart
  const isPlain = style === "plain" || binding.isRewritten
  const steps = segments.map((segment) =>
    insertStep(binding, segment, { guards: isPlain ? undefined : guards, watches, sorted, returning })
  )
  if (binding.upsert !== undefined && !isSinkPart) {
    const isOneKey = segments.length === 1 && segments[0].rows.length === 1
    steps[0].upserts = { table: binding.relation.oid, inKeyOrder: sorted || isOneKey }
  }
  // A rule would repeat a guard that was part of its statement. Afterwards, the table's lock is held.
  const guard = style !== "plain" && isPlain ? guards.ofTable(binding, []) : undefined
  return guard === undefined ? steps : [...steps, silent(bare(`SELECT ${guard}`))]
}

/** The OIDs of the tables whose keys the steps do not take in one ascending pass. */
const unsortedTables = (steps: ReadonlyArray<Step>): Array<number> => {
  const [seen, unsorted] = [new Set<number>(), new Set<number>()]
  for (const { upserts } of steps) {
    if (upserts === undefined) continue
    if (!upserts.inKeyOrder || seen.has(upserts.table)) unsorted.add(upserts.table)
    seen.add(upserts.table)
  }
  return [...unsorted].sort((a, b) => a - b)
}

/** It comes last, when the statements hold their tables' locks. */
const commandGuard = (profiles: Profiles, guards: Guards): Array<Step> => {
  const conditions = [...profiles].flatMap(([subject, { footprint }]) =>
    typeof subject === "string" ? footprint.conditions : []
  )
  const guard = guards.of(conditions)
  return guard === undefined ? [] : [silent(bare(`SELECT ${guard}`))]
}
