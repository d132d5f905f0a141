/** All that a write may touch and run, as far as the catalog shows. */
import * as Effect from "effect/Effect"
import * as Record from "effect/Record"
import type { SqlError } from "effect/sql/SqlError"
import type { TableName } from "../../row/tableName.ts"
import { firstUserOid, quote, system } from "../connection/names.ts"
import { bare, type Session } from "../connection/session.ts"
import type { Condition } from "./checksum.ts"
import { type ClockUse, clockUseOf, noClockUse } from "./clock.ts"
import { type ForeignKey, mayReadObjectsSql, type Objects, readObjects, type Wanted } from "./objects.ts"
import { runsOutOfStep } from "./outOfStep.ts"
import { anyChange, type RowChanges } from "./rowChanges.ts"
import type { Scan } from "./scan.ts"
import { callOf } from "./trees.ts"
import { type Origin, Walk } from "./walk.ts"
import { leastToWatch, watching } from "./watch.ts"
import type { Cause, Feature } from "./ways.ts"

export interface Footprint {
  readonly features: ReadonlySet<Feature>
  /** Where the walk met those of them that keep calls from sharing a statement. */
  readonly causes: ReadonlyArray<Cause>
  /** It would share less without `batchSafe`. */
  readonly isVouchedFor: boolean
  /** Its conditions have a watch. */
  readonly isWide: boolean
  /** OIDs of tables. Neither is complete if `reachesAnything`. */
  readonly reads: ReadonlySet<number>
  readonly writes: ReadonlySet<number>
  readonly reachesAnything: boolean
  /** Those of `reads` that code reads, rather than only the check of a foreign key or a trigger under `afterTriggers`. */
  readonly codeReads: ReadonlySet<number>
  /** The table, its partitions, and a view's sources. */
  readonly family: ReadonlySet<number>
  /** Those of `family`. */
  readonly foreignKeys: ReadonlyArray<ForeignKey>
  /** It runs a function that is not compiled. */
  readonly runsUserCode: boolean
  /** The names of the functions of the table's AFTER triggers. The empty name stands for any. */
  readonly afterTriggers: ReadonlySet<string>
  readonly clock: ClockUse
  /** Its code takes numbers from a sequence or the like, which show the order of its rows. */
  readonly countsUp: boolean
  /** An extension may run its INSERT, and so return its rows in any order, from another server. */
  readonly mayBeTakenOver: boolean
  /** It may fire a deferred trigger, which sees the settings that hold at the commit. */
  readonly runsAtCommit: boolean
  /** Some of its code sees the tables as they are at the start or the end of the statement, rather than at its row. */
  readonly runsOutOfStep: boolean
  /** What BEFORE triggers may do to its rows. */
  readonly changes: { readonly insert: RowChanges; readonly update: RowChanges }
  /** On the developer's word, a statement is shared although its triggers can tell the order of its rows. */
  readonly showsOrder: boolean
  /** Code may leave something behind even for a row that is skipped. */
  readonly skippingHasEffects: boolean
  /** If it affects no row, it has changed nothing. */
  readonly countsItsWrites: boolean
  /** The table has row-level security. */
  readonly hasPolicies: boolean
  /** For `select`: the table has a statement trigger for UPDATE, which DO UPDATE fires even if it updates no row. */
  readonly noticesDoUpdate: boolean
  /** The columns whose default may give another value each time. */
  readonly volatileDefaults: ReadonlySet<string>
  /** The table has an `UPDATE OF` trigger. */
  readonly watchesColumns: boolean
  /** The columns of the table's foreign keys to itself. */
  readonly selfReferences: ReadonlySet<string>
  /** A short `lock_timeout` can be set for it, and nothing but the batcher will notice. */
  readonly mayLimitLocks: boolean
  /** Code runs before the statement reads its rows, and so before a limit that is set among them. */
  readonly actsBeforeRows: boolean
  /** For a statement: the tables to lock before the snapshot is taken, so that its guard sees a migration. */
  readonly locks: ReadonlyArray<string>
  readonly hasKeysOnPartitions: boolean
  /** SQL that is true while all of this is. */
  readonly conditions: ReadonlyArray<Condition>
  /**
   * For a statement. A prepared one keeps the types that the server first inferred for its values, whatever becomes of
   * the columns. `sql` is a list of expressions that then fails to parse. `undefined` if there can be no such list.
   */
  readonly typeCheck: { readonly sql: string; readonly holds: Condition } | undefined
  /** A prepared statement would keep no value that belongs to one call, such as the time or a tenant. */
  readonly mayBePrepared: boolean
  /** Its own SQL calls a function of the user's, from which the server may infer a value's type. */
  readonly callsUserFunction: boolean
  /** Its code may store the text of the statement, as an audit trigger does with `current_query()`. */
  readonly readsOwnText: boolean
  readonly keepsSnapshot: boolean
  /** What `sessionSql` gave when it was read. */
  readonly session: string
  /** When it was read, by `performance.now()`. */
  readonly readAt: number
}

/** Assumes the worst. */
const unknownFootprint: Footprint = {
  features: new Set(["a catalog that the role may not read"]),
  causes: [],
  isVouchedFor: false,
  isWide: false,
  reads: new Set(),
  writes: new Set(),
  reachesAnything: true,
  codeReads: new Set(),
  family: new Set(),
  foreignKeys: [],
  runsUserCode: true,
  afterTriggers: new Set([""]),
  clock: noClockUse,
  countsUp: true,
  mayBeTakenOver: true,
  runsAtCommit: true,
  runsOutOfStep: true,
  changes: { insert: anyChange, update: anyChange },
  showsOrder: true,
  skippingHasEffects: true,
  countsItsWrites: false,
  hasPolicies: true,
  noticesDoUpdate: true,
  volatileDefaults: new Set(),
  watchesColumns: true,
  selfReferences: new Set(),
  mayLimitLocks: false,
  actsBeforeRows: true,
  locks: [],
  typeCheck: undefined,
  mayBePrepared: true,
  callsUserFunction: true,
  readsOwnText: true,
  keepsSnapshot: true,
  session: "",
  readAt: Infinity,
  hasKeysOnPartitions: true,
  conditions: []
}

/** For one call in a caller's transaction, which has at most one result. */
export const unreadFootprint: Footprint = { ...unknownFootprint, mayBeTakenOver: false }

const noObjects: Objects = {
  relations: new Map(),
  functions: new Map(),
  types: new Map(),
  relationsNamed: new Map(),
  functionsNamed: new Map(),
  typesNamed: new Map(),
  operatorsNamed: new Map(),
  sameColumns: "true",
  conditions: []
}

/** The transaction takes its snapshot before it waits for a migration's lock, and keeps it. */
export const keepsSnapshotSql = system`current_setting('transaction_isolation') <> 'read committed'`

export const maySetConfigSql = system`has_function_privilege('${"pg_catalog.set_config"}'::regproc::oid, 'EXECUTE')`

/** Three letters, each `t` or `f`. */
export const sessionSql = system`concat(${mayReadObjectsSql}, ${maySetConfigSql}, ${keepsSnapshotSql})`

export const readFootprint = (
  session: Session,
  origin: Origin,
  batchSafe: ReadonlyArray<TableName> = []
): Effect.Effect<Footprint, SqlError> => Effect.map(readFootprints(session, [origin], batchSafe), ([only]) => only)

/**
 * Each round reads everything again, so the last is one consistent picture. Origins that are read together pool the
 * schemas that their code names, which can only make each look worse than it is.
 */
export const readFootprints = Effect.fnUntraced(function*(
  session: Session,
  origins: ReadonlyArray<Origin>,
  batchSafe: ReadonlyArray<TableName>
): Effect.fn.Return<ReadonlyArray<Footprint>, SqlError> {
  const { rows } = yield* session.query(bare(`SELECT ${sessionSql} AS flags`))
  const flags = rows[0].flags as string
  if (flags[0] === "f") return origins.map(() => ({ ...unknownFootprint, session: flags }))
  const walksOver = (objects: Objects) => origins.map((origin) => new Walk(objects, origin))
  for (let wanted = wantedBy(walksOver(noObjects));;) {
    const objects = yield* readObjects(session, wanted, origins[0].table !== undefined, batchSafe)
    const walks = walksOver(objects)
    if (keyOf(wanted) === keyOf(wanted = wantedBy(walks))) {
      return walks.map((walk, i) => summarize(walk, objects, origins[i], flags))
    }
  }
})

const wantedBy = ([first, ...others]: ReadonlyArray<Walk>): Wanted =>
  others.length === 0 ? first.wanted : Record.map<keyof Wanted, Set<unknown>, Set<unknown>>(
    first.wanted,
    (own, kind) => new Set([...own, ...others.flatMap(({ wanted }) => [...wanted[kind]])])
  ) as Wanted

const keyOf = (wanted: Wanted): string => JSON.stringify(Object.values(wanted).map((set) => [...set].sort()))

/**
 * The planner puts the value of an IMMUTABLE function into a plan. A prepared statement keeps that plan for the next
 * call, and before PostgreSQL 18 so may an SQL function, until the transaction ends.
 */
const falseConstants = ({ nestedCalls, wanted }: Walk, objects: Objects): ReadonlyArray<string> =>
  [...wanted.functions].flatMap((oid) => {
    const facts = objects.functions.get(oid)
    if (oid < firstUserOid || facts?.volatility !== "i") return []
    const { codeReads, readsSettings } = new Walk(objects, { sql: [], tree: callOf(oid) })
    return readsSettings || (codeReads.size > 0 && nestedCalls.has(oid)) ? facts.name : []
  })

const isWide = ({ relations }: Objects): boolean =>
  [...relations.values()].reduce((size, { triggers }) => size + 1 + triggers.length, 0) >= leastToWatch

const withWatch = (conditions: ReadonlyArray<Condition>): ReadonlyArray<Condition> => [
  watching(conditions.filter((condition) => typeof condition !== "string"), `NOT ${keepsSnapshotSql}`),
  ...conditions.filter((condition) => typeof condition === "string")
]

const typeCheckOf = ({ events, names }: Scan, { relations, relationsNamed, sameColumns }: Objects) => {
  const checks: Array<string> = []
  for (const oid of names.flatMap((name) => relationsNamed.get(name) ?? [])) {
    const { columns = [], kind, rowType } = relations.get(oid) ?? {}
    for (const { name, typeSql } of kind === "S" ? [] : columns) {
      // An INSERT need not name its columns.
      if (!names.includes(name) && !events.includes("insert")) continue
      if (!rowType || typeSql === null) return undefined
      checks.push(sameTypeSql(rowType, name, typeSql))
    }
  }
  return { sql: checks.join(", "), holds: sameColumns }
}

/** Arrays of two different types cannot be compared, so after a change of type this fails to parse. */
export const sameTypeSql = (rowType: string, column: string, type: string): string =>
  system`ARRAY[(NULL::${rowType}).${quote(column)}] = ARRAY[NULL::${type}]`

const summarize = (walk: Walk, objects: Objects, origin: Origin, session: string): Footprint => {
  const { relations } = objects
  const { changes, features, hasKeysOnPartitions, reads, selfReferences, watchesColumns, writes } = walk
  const [maySetConfig, keepsSnapshot] = [session[1] === "t", session[2] === "t"]
  const locks = keepsSnapshot
    ? Array.from(origin.statement ? [origin.table!.oid] : walk.targets, (oid) => relations.get(oid)?.lockAs ?? "")
    : []
  if (locks.includes("")) features.add("a snapshot that may be older than the table's definition")
  const texts = [...origin.sql, origin.statement ?? []].flat()
  const constants = falseConstants(walk, objects)
  for (const name of constants) {
    const feature = "an IMMUTABLE function that reads a setting or a table"
    features.add(feature)
    walk.causes.push({ feature, path: [`function ${name}`], table: undefined })
  }
  const hasWatch = maySetConfig && !keepsSnapshot && isWide(objects)
  const conditions = hasWatch ? withWatch(objects.conditions) : objects.conditions
  const clock = clockUseOf(walk, objects, origin)
  if (clock.decides) features.add("a conflict or a condition that the transaction's clock can decide")
  return {
    features,
    causes: walk.causes,
    isVouchedFor: features.has("code under batchSafe"),
    isWide: hasWatch,
    reads,
    writes,
    reachesAnything: walk.reachesAnything,
    codeReads: walk.codeReads,
    family: walk.family,
    foreignKeys: walk.foreignKeys,
    runsUserCode: walk.runsUserCode,
    afterTriggers: walk.afterTriggers,
    clock,
    countsUp: walk.countsUp,
    mayBeTakenOver: [...walk.family].some((oid) => relations.get(oid)?.mayBeTakenOver),
    runsAtCommit: walk.runsAtCommit,
    runsOutOfStep: runsOutOfStep(walk, objects),
    changes,
    showsOrder: features.has("an AFTER trigger that may see other calls' rows") || features.has("code under batchSafe"),
    skippingHasEffects: walk.skippingHasEffects,
    countsItsWrites: origin.table !== undefined && !walk.skippingHasEffects,
    hasPolicies: walk.hasPolicies,
    noticesDoUpdate: walk.noticesDoUpdate,
    volatileDefaults: walk.volatileDefaults,
    watchesColumns,
    selfReferences,
    hasKeysOnPartitions,
    mayLimitLocks: maySetConfig && walk.passesErrorsOn,
    actsBeforeRows: walk.actsBeforeRows,
    locks,
    typeCheck: origin.table === undefined ? typeCheckOf(origin.sql[0], objects) : undefined,
    mayBePrepared: constants.length === 0 && !texts.some(({ hasTimeLiteral }) => hasTimeLiteral),
    callsUserFunction: texts.flatMap(({ calls }) => calls).flatMap((name) => objects.functionsNamed.get(name) ?? [])
      .some((oid) => oid >= firstUserOid),
    readsOwnText: [...objects.functions.values()].some(({ name }) => name === "current_query"),
    keepsSnapshot,
    session,
    readAt: performance.now(),
    conditions: keepsSnapshot ? conditions : [`NOT ${keepsSnapshotSql}`, ...conditions]
  }
}
