/** Turns the calls of an attempt into statements, and their results back into each row's outcome. */
import { type Call, rowsIn, type Written } from "../../engine/model/call.ts"
import type { Profiles } from "../catalog/binding.ts"
import { system } from "../connection/names.ts"
import { advisoryLock, bare, type Query, type QueryResult } from "../connection/session.ts"
import type { Feature } from "../sharing/ways.ts"
import { commandSteps, mayReturnRows } from "./executes.ts"
import { groupCalls } from "./grouping.ts"
import { Guards } from "./guard.ts"
import type { Style } from "./segments.ts"
import { type Outcomes, silent, type Step, tableSteps } from "./steps.ts"

export interface Plan {
  readonly queries: ReadonlyArray<Query>
  /** Throws if the results are not such as the plan could have caused. */
  readonly read: (results: ReadonlyArray<QueryResult>) => Written
  /** What a commit will have written, if that was asked for and is known before the server answers. */
  readonly predicted: Written | undefined
  /** Statements that must come before any other, the ledger's included. */
  readonly preamble: ReadonlyArray<Query>
  /** Statements for the end of a transaction block, if there is one. */
  readonly closing: ReadonlyArray<Query>
  /** How many of `queries` write rows. */
  readonly writes: number
  /** A wait for a lock ends after `lockMillis`. */
  readonly limitsLocks: boolean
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
  /** Even one row relies on what is known of its table's behaviour. */
  readonly watches: boolean
  /** The longest to wait for any one lock, if the session is the batcher's to limit. */
  readonly lockMillis: number | undefined
  /** That limit must hold for the table's lock too, which takes a statement of its own. */
  readonly mustNotStall: boolean
}

/** Throws `Unencodable` if any value does not fit its column. */
export const makePlan = (calls: ReadonlyArray<Call>, profiles: Profiles, options: PlanOptions): Plan => {
  const { ownsTransaction, predicts, style } = options
  const groups = groupCalls(calls, profiles)
  const footprints = Array.from(profiles.values(), ({ footprint }) => footprint)
  const has = (feature: Feature) => footprints.some(({ features }) => features.has(feature))
  const mustNotStall = options.mustNotStall || footprints.some(({ actsBeforeRows }) => actsBeforeRows)
  const lockMillis = style !== "plain" && footprints.every((f) => f.mayLimitLocks) ? options.lockMillis : undefined
  const limit = lockMillis === undefined ? undefined : limitLocksSql(lockMillis)
  // Inside the statement, the limit leaves it the only one, and so prepared.
  const rowCount = rowsIn(calls)
  const isOneTable = groups.length === 1
  const once = rowCount === 1 ? limit : `(SELECT ${limit})`
  const guards = new Guards(isOneTable, limit === undefined || mustNotStall ? undefined : `${once} IS NOT NULL`)
  const isShared = calls.length > 1
  const steps = groups.flatMap((group) =>
    group.binding === undefined
      ? commandSteps(group, style === "plain")
      : tableSteps(group, group.binding, guards, style, isShared || predicts || options.watches)
  )
  const writes = steps.filter(({ read }) => read !== undefined).length
  const distributed = has("a foreign table")
  const preamble: Array<Query> = []
  if (ownsTransaction) {
    if (isShared || (options.watches && style !== "plain")) guardCommands(profiles, guards)
    const { last } = guards
    if (last !== undefined) steps.push(silent(bare(`SELECT ${last}`)))
    if (guards.locks.size > 0) {
      if (lockMillis !== undefined) {
        preamble.push({ ...bare(`SET LOCAL lock_timeout = ${lockMillis}`), mode: "unprepared" })
      }
      preamble.push(
        bare(`LOCK ${Array.from(guards.locks, (table) => `ONLY ${table}`).join(", ")} IN ROW EXCLUSIVE MODE`)
      )
    }
    // Left to the commit, a deferred check would let a later call make up for an earlier one. A call that needs the
    // deferral fails here, and passes alone.
    if (isShared && writes > 1 && has("a key that is checked at the commit")) preamble.push(checkNow)
    if (limit !== undefined && (mustNotStall || steps.length > 1 || groups[0].binding === undefined)) {
      steps.unshift(silent(bare(`SELECT ${limit}`)))
    }
    // Keys that cannot be taken in order are taken by one process at a time. A call that may be in for a long wait
    // does not keep the others out meanwhile.
    if (style !== "plain" && (isShared || !options.mustNotStall)) {
      steps.unshift(...unsortedTables(steps).map((oid) => silent(advisoryLock(oid))))
    }
    // Once another server has committed, it is too late to refuse a row.
    if (distributed) steps.push(silent(checkNow))
  }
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
    closing: limit === undefined ? [] : closingFor(calls, has),
    writes,
    limitsLocks: limit !== undefined,
    needsBlock: distributed || preamble.length > 0
      || [...profiles.keys()].some((subject) => typeof subject === "string" && mayReturnRows(subject)),
    distributed
  }
}

export const limitLocksSql = (millis: number): string => system`set_config('lock_timeout', '${millis}', true)`

const checkNow = bare("SET CONSTRAINTS ALL IMMEDIATE")

/** A timeout inside COMMIT would prove nothing. So what may wait there is done before it, or waits without a limit. */
const closingFor = (calls: ReadonlyArray<Call>, has: (feature: Feature) => boolean): ReadonlyArray<Query> => {
  const checksKeys = has("a key that is checked at the commit")
  const runsCode = has("a deferred trigger that uses tables")
  const mayNotify = has("a command other than reading and writing rows") || has("a rule")
    || has("a function that is not known to be harmless")
  if (!checksKeys && !runsCode && !mayNotify && !has("a foreign table")) return []
  const isLast = !runsCode && calls.every(({ sinkPart }) => sinkPart?.checkpoint === undefined)
  return [...checksKeys && isLast ? [checkNow] : [], bare("SET LOCAL lock_timeout TO DEFAULT")]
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

const guardCommands = (profiles: Profiles, guards: Guards): void => {
  for (const [subject, { footprint }] of profiles) {
    if (typeof subject !== "string") continue
    guards.postpone(footprint.conditions)
    for (const table of footprint.locks) if (table !== "") guards.locks.add(table)
  }
}
