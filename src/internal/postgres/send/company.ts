/** Finds the calls that may not share a transaction, now that their subjects are known. */
import { type Call, operationsIn } from "../../engine/model/call.ts"
import type { NotWritten } from "../../engine/model/writer.ts"
import { isBinding, type Profile, type Profiles } from "../catalog/binding.ts"
import { uniqueKeysOf } from "../catalog/canonical.ts"
import { testsAnyOf } from "../sharing/clock.ts"
import { isAlone } from "./lookups.ts"

/** The operations that each need a transaction of their own. */
export const needingOwn = (operations: ReadonlyArray<Call>, profiles: Profiles, isStaged: boolean): Array<Call> => {
  // In stages, the rows of several calls change places, so the last value of a sequence may be another call's.
  const always = (profile: Profile) =>
    isAlone(profile)
    || (isStaged && profile.footprint.features.has("code that uses a sequence's last value or takes a lock"))
    // To check each call's deferred keys in turn would also fire a deferred trigger between its stages.
    || (isStaged && profile.footprint.isVouchedFor && profile.footprint.runsAtCommit)
  const sometimes = (profile: Profile) => isBinding(profile) && profile.clockCells.length > 0
  if (![...profiles.values()].some((profile) => always(profile) || sometimes(profile))) return []
  return operations.filter((operation) => {
    const profile = profiles.get(operation.subject)!
    return always(profile) || bringsClock(operation, profile)
  })
}

/** The transaction's clock could decide whether one of its rows meets a conflict. */
const bringsClock = ({ rows }: Call, profile: Profile): boolean =>
  isBinding(profile)
  && profile.clockCells.some(({ cell, isDefault }) =>
    rows.some(({ [cell]: value }) => value === undefined ? isDefault : typeof value === "string" && /now/i.test(value))
  )

/** Why calls that could each share a transaction cannot share this one. `profiles` are all that it has met so far. */
export const keptApart = (calls: ReadonlyArray<Call>, profiles: Profiles): NotWritten | undefined => {
  const apart = withOtherRights(calls, profiles)
  if (apart.length > 0) return { _tag: "Apart", calls: new Set(apart) }
  const alone = calls.length > 1 ? [...testingOthersClock(calls, profiles), ...repeatingKeys(calls, profiles)] : []
  return alone.length > 0 ? { _tag: "Regroup", alone: new Set(alone) } : undefined
}

/**
 * PL/pgSQL sets up a simple expression once for each transaction, with the rights of the first call to reach it. Before
 * PostgreSQL 18, an SQL function that it calls keeps its plan as long, with the first call's policies, tables and
 * literals. So a transaction that runs a function of the user's has only one role, search path and time zone. Code under
 * `batchSafe` may remember any setting.
 */
const withOtherRights = (calls: ReadonlyArray<Call>, profiles: Profiles): ReadonlyArray<Call> => {
  const footprints = Array.from(profiles.values(), ({ footprint }) => footprint)
  const isVouchedFor = footprints.some((footprint) => footprint.isVouchedFor)
  if (!isVouchedFor && !footprints.some(({ runsUserCode }) => runsUserCode)) return []
  const keyOf = ({ settings }: Call) => isVouchedFor ? settings?.key : settings?.outlook?.key
  return calls.filter((call) => keyOf(call) !== keyOf(calls[0]))
}

/** The calls that may update a row which an earlier one has stamped, where a trigger would take that for no change. */
const repeatingKeys = (calls: ReadonlyArray<Call>, profiles: Profiles): ReadonlyArray<Call> =>
  [...new Set(profiles.values())].flatMap((profile) => {
    if (!profile.footprint.clock.decidesRepeats || !isBinding(profile)) return []
    const { family } = profile.footprint
    const hasRival = [...profiles.values()].some((other) =>
      other !== profile && [...other.footprint.writes].some((oid) => family.has(oid))
    )
    const seen = new Set<string>()
    return calls.filter((call) => {
      const own = operationsIn(call).filter(({ subject }) => profiles.get(subject) === profile)
      const keys = own.map((operation) => uniqueKeysOf(profile)(operation))
      if (keys.some((texts) => hasRival || texts === undefined || texts.some((key) => seen.has(key)))) return true
      for (const key of keys.flat()) seen.add(key!)
      return false
    })
  })

/** The calls that test a column which a write of another kind stamps with the transaction's clock. */
const testingOthersClock = (calls: ReadonlyArray<Call>, profiles: Profiles): ReadonlyArray<Call> => {
  if (profiles.size === 1) return []
  const uses = [...new Set(Array.from(profiles.values(), ({ footprint }) => footprint.clock))]
  const stamps = new Set(uses.flatMap((use) => [...use.stamps]))
  const testing = new Set(stamps.size === 0 ? [] : uses.filter((use) => testsAnyOf(use, stamps)))
  const isTesting = ({ subject }: Call) => profiles.has(subject) && testing.has(profiles.get(subject)!.footprint.clock)
  return testing.size === 0 ? [] : calls.filter((call) => operationsIn(call).some(isTesting))
}
