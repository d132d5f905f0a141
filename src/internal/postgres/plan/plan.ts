/** Turns the calls of an attempt into statements, and their results back into each row's outcome. */
import { type Call, rowsIn, type Written } from "../../engine/model/call.ts"
import type { Row } from "../../row/value.ts"
import type { Profiles } from "../catalog/binding.ts"
import { type Naming, system } from "../connection/names.ts"
import { advisoryLock, bare, type Query, type QueryResult, unprepared } from "../connection/session.ts"
import { areSame } from "../connection/switching.ts"
import { mayCommitEachStatement } from "../sharing/footprint.ts"
import { watchSetting } from "../sharing/watch.ts"
import type { Feature } from "../sharing/ways.ts"
import { bodyOf } from "./body.ts"
import { type Group, groupCalls } from "./grouping.ts"
import { failUnless, wholeGuard } from "./guard.ts"
import type { Stage } from "./inStage.ts"
import type { Style } from "./segments.ts"
import { type Outcomes, silent, type Step } from "./steps.ts"
import { runsAsWritten } from "./textSteps.ts"
import type { Inferred } from "./typing.ts"

export interface Plan {
  readonly queries: ReadonlyArray<Query>
  /** For one run of a statement: the same queries for other values of the same signature. */
  readonly queriesFor?: (rows: ReadonlyArray<Row>) => ReadonlyArray<Query>
  /** Throws if the results are not such as the plan could have caused. */
  readonly read: (results: ReadonlyArray<QueryResult>) => Written
  /** What a commit will have written, if that was asked for and is known before the server answers. */
  readonly predicted: Written | undefined
  /** For `predicted` from a lone statement: a guard to run wherever its commit is recorded, out of any rule's reach. */
  readonly premise: string | undefined
  /** Statements that must come before any other, the ledger's included. */
  readonly preamble: ReadonlyArray<Query>
  /** Statements for the end of a transaction block, if there is one. */
  readonly closing: ReadonlyArray<Query>
  /** For a lone call's stage: a guard to run if it took long enough for new code to have caught a lock's timeout. */
  readonly guardIfLate: (() => Query) | undefined
  /** It is one statement, as written or nearly so, which waits for its locks as it would on a pool. */
  readonly isBare: boolean
  /** How many of `queries` write rows. */
  readonly writes: number
  /** A wait for a lock ends after `lockMillis`. */
  readonly limitsLocks: boolean
  /** It may wait for another process's flush, which the plain statement would not. */
  readonly takesTurns: boolean
  /** It needs BEGIN and COMMIT, and its results in hand between them. */
  readonly needsBlock: boolean
  /** It changes the role or another setting. */
  readonly hasSettings: boolean
  /** Other servers commit too, each by itself. */
  readonly distributed: boolean
  /** Its one statement may commit on a shard, even though this server then answers with a cancel. */
  readonly commitsEarly: boolean
}

export interface PlanOptions {
  readonly naming: Naming
  readonly inferred: Inferred
  readonly stage: Stage | undefined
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
  /** A lone statement may do without the limit. */
  readonly mayWait: boolean
}

/** In a block, up to this many statements are sent one by one, since to plan a guard costs more than a round trip. */
const mostPrepared = 3

/** Throws `Unencodable` if any value does not fit its column. */
export const makePlan = (calls: ReadonlyArray<Call>, profiles: Profiles, options: PlanOptions): Plan => {
  const { ownsTransaction, predicts, stage, style } = options
  const groups = groupCalls(calls, profiles, stage)
  const has = featureTest(profiles)
  const footprints = Array.from(profiles.values(), ({ footprint }) => footprint)
  const mustNotStall = options.mustNotStall || stage !== undefined || footprints.some((f) => f.actsBeforeRows)
  const rowCount = rowsIn(calls)
  const hasCompany = stage?.hasCompany ?? calls.length > 1
  // It relies on the catalog only so that no new code catches the error of the limit, and goes on as if it had the lock.
  const isLone = !hasCompany && !options.watches
  const isLoneText = isLone && stage === undefined && runsAsWritten(groups[0])
  const hasSettings = groups.some(({ settings }) => settings !== undefined)
  const isLoneRow = isLone && stage === undefined && isPlainRow(groups[0])
  const isBare = (isLoneText || isLoneRow) && options.mayWait && !options.mustNotStall && rowCount === 1 && !hasSettings
    && !predicts
  const mayLimit = !isBare && style !== "plain" && stage?.mayLimitLocks !== false
    && footprints.every((f) => f.mayLimitLocks)
  const lockMillis = mayLimit ? options.lockMillis : undefined
  const limit = lockMillis === undefined ? undefined : limitLocksSql(lockMillis)
  const guardsLate = isLone && stage !== undefined && !footprints.some(({ keepsSnapshot }) => keepsSnapshot)
    && !has("a key that is checked at the commit")
  // A prepared statement also keeps the rights and the literals that it was first parsed with.
  const mayPrepare = footprints.every(({ mayBePrepared }) => mayBePrepared)
    && !groups.some(({ settings }) => settings?.outlook)
  const preparesEach = mayPrepare && (isBare
    || (stage !== undefined && groups.length <= mostPrepared && (!hasCompany || !groups.some(runsAsWritten))))
  const isMixed = stage?.settings === "restores"
    || groups.some(({ settings }) => !areSame(settings, groups[0].settings))

  // Inside the statement, the limit leaves it the only one, and so prepared.
  const once = rowCount === 1 && groups[0].binding?.text === undefined ? limit : `(SELECT ${limit})`
  const { locks, steps } = bodyOf(groups, profiles, {
    naming: options.naming,
    inferred: options.inferred,
    ownsTransaction,
    style,
    firstTest: limit === undefined || mustNotStall ? undefined : `${once} IS NOT NULL`,
    watchesTables: !guardsLate && (!isLone || predicts || limit !== undefined),
    watchesStatements: !guardsLate && style !== "plain" && (!isLone || limit !== undefined),
    preparesEach,
    onlyAfter: isLoneText && !has("a key that is checked at the commit") ? lockMillis : undefined,
    settings: ownsTransaction ? stage?.settings ?? "sets" : "held",
    isMixed
  })

  const writes = steps.filter(({ read }) => read !== undefined).length
  const distributed = has("a foreign table")
  // Keys that cannot be taken in order are taken by one process at a time. A lone call that may wait long, or has stages
  // to come, does not keep the others out meanwhile.
  const mayTakeTurns = hasCompany || (limit !== undefined && !options.mustNotStall && stage === undefined)
  const turns = ownsTransaction && mayTakeTurns ? unsortedTables(steps) : []
  const preamble: Array<Query> = []
  if (ownsTransaction) {
    if (locks.size > 0) {
      if (lockMillis !== undefined) {
        preamble.push(setLimit(lockMillis))
      }
      preamble.push(bare(`LOCK ${Array.from(locks, (table) => `ONLY ${table}`).join(", ")} IN ROW EXCLUSIVE MODE`))
    }
    // Left to the commit, a deferred check would let a later call make up for an earlier one, and a deferred trigger
    // would see another call's settings. A call that needs the deferral fails here, and passes alone.
    if (
      (hasCompany && (writes > 1 || stage !== undefined) && has("a key that is checked at the commit"))
      || (isMixed && footprints.some(({ runsAtCommit }) => runsAtCommit))
    ) preamble.push(checkNow)
    if (
      limit !== undefined && stage?.isFirst !== false
      && (mustNotStall || steps.length + turns.length > 1 || runsAsWritten(groups[0]))
    ) {
      steps.unshift(silent(stage === undefined ? bare(`SELECT ${limit}`) : setLimit(lockMillis!)))
    }
    steps.unshift(...turns.map((oid) => silent(advisoryLock(oid))))
    // The user's own timeout is for the locks that the call needs.
    if (turns.length > 0 && !hasCompany) steps.unshift(silent(bare(`SELECT ${limitLocksSql(0)}`)))
    // Once another server has committed, it is too late to refuse a row.
    if (distributed && stage === undefined) steps.push(silent(checkNow))
  }
  const filled = (count: number): Outcomes => ({ counts: new Array<number>(rowCount).fill(count), returned: [] })
  const isPredictable = steps.every((step) => step.isPredictable)
  // A new rule can keep a statement's own guard from running. Several groups have a guard that is a statement of its own.
  const isPredicted = predicts && isPredictable && (groups.length > 1 || steps.length === 1)
  // To plan such a guard costs more than the round trips that let it be prepared.
  const hasCostlyGuard = footprints.some((f) => f.isWide || (f.runsUserCode && hasCompany && groups.length === 1))
  const queries = steps.map(({ isGuard, query, read }): Query => {
    if (query.mode !== undefined) return query
    if (!mayPrepare) return { ...query, mode: "unprepared" }
    return (preparesEach && !isBare && writes <= 2 * mostPrepared && read !== undefined)
        || (hasCostlyGuard && (isGuard || query.sql.includes(watchSetting)))
      ? { ...query, travelsAlone: true }
      : query
  })
  const commitsEach = footprints.some(mayCommitEachStatement)
  return {
    queries,
    queriesFor: (rows) =>
      queries.map((query, i) => {
        const { complete, mode, sql, travelsAlone } = query
        const params = steps[i].paramsOf?.(rows)
        return params === undefined ? query : { sql, params, mode, travelsAlone, complete }
      }),
    read: (results) => {
      const outcomes = filled(0)
      if (!isPredictable) outcomes.returned.length = rowCount
      steps.forEach(({ read }, i) => read?.(results[i], outcomes))
      return outcomes
    },
    predicted: isPredicted ? filled(1) : undefined,
    premise: isPredicted && steps.length === 1 ? failUnless(groups[0].binding!.conditions.noRule) : undefined,
    preamble,
    closing: limit === undefined || stage !== undefined ? [] : closingFor(calls, profiles, true),
    guardIfLate: guardsLate && limit !== undefined ? () => wholeGuard(profiles) : undefined,
    isBare,
    writes,
    limitsLocks: limit !== undefined,
    takesTurns: turns.length > 0,
    needsBlock: distributed || preamble.length > 0 || stage !== undefined || steps.some(({ needsBlock }) => needsBlock)
      || (commitsEach && (queries.length > 1 || predicts)),
    commitsEarly: commitsEach && limit === undefined,
    hasSettings,
    distributed
  }
}

const isPlainRow = ({ binding }: Group): boolean =>
  binding !== undefined && binding.text === undefined && binding.upsert === undefined && !binding.layout.isStreamed
  && !binding.needsPlain && !binding.isTakenOver

export const limitLocksSql = (millis: number): string => system`set_config('lock_timeout', '${millis}', true)`

/** Only for a transaction block. */
const setLimit = (millis: number): Query => unprepared(`SET LOCAL lock_timeout = ${millis}`)

const checkNow = bare("SET CONSTRAINTS ALL IMMEDIATE")

export const unlimitLocks = bare("SET LOCAL lock_timeout TO DEFAULT")

const featureTest = (profiles: Profiles) => (feature: Feature): boolean => {
  for (const { footprint } of profiles.values()) if (footprint.features.has(feature)) return true
  return false
}

/** The limit on locks is lifted for the commit, so deferred keys are checked before it, unless other code is still to run. */
export const closingFor = (
  calls: ReadonlyArray<Call>,
  profiles: Profiles,
  limitsLocks: boolean
): ReadonlyArray<Query> => {
  const has = featureTest(profiles)
  const checksKeys = limitsLocks && has("a key that is checked at the commit")
    && !has("a deferred trigger that uses tables") && calls.every(({ stream }) => stream?.checkpoint === undefined)
  return checksKeys || has("a foreign table") ? [checkNow] : []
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
