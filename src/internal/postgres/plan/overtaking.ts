/** Proves that operations which run out of their calls' order end as they would have in it. */
import type { Placed } from "../../engine/job/rounds.ts"
import type { Call } from "../../engine/model/call.ts"
import type { Binding, Profile, Profiles } from "../catalog/binding.ts"
import { dependenceOf, isBinding, keysOf } from "../catalog/dependence.ts"
import { linkOf } from "../catalog/links.ts"
import type { Footprint } from "../sharing/footprint.ts"
import { wayOf } from "../sharing/ways.ts"

/** The operations of one profile, by their places in the sequence. */
type Line = ReadonlyArray<readonly [place: number, Placed]>

/** `undefined` if they are not known. */
type Keys = (operation: Call) => ReadonlyArray<string> | undefined

const anyKey: Keys = () => [""]

/** A profile whose operation runs before an earlier call's, and might end otherwise or make that one do so. */
export const findOvertaker = (sequence: ReadonlyArray<Placed>, profiles: Profiles): Profile | undefined => {
  const lines = new Map<Profile, Array<Line[number]>>()
  sequence.forEach((placed, place) => {
    const profile = profiles.get(placed.operation.subject)!
    ;(lines.get(profile) ?? lines.set(profile, []).get(profile)!).push([place, placed])
  })
  for (const [early, earlyLine] of lines) {
    for (const [late, lateLine] of lines) {
      const dependence = dependenceOf(early, late)
      if (dependence === "none" || !overtakes(earlyLine, lateLine, anyKey, anyKey)) continue
      if (!isPlain(early) || !isPlain(late)) return early
      const isSafe = dependence === "byKey"
        ? keysDiffer(early, earlyLine, late, lateLine)
        : areOnlyParentAndChild(early, earlyLine, late, lateLine)
      if (!isSafe || readsWhatIsWritten(early.footprint, late.footprint)) return early
    }
  }
  return undefined
}

const isPlain = (profile: Profile): profile is Binding =>
  isBinding(profile) && wayOf(profile.limitedBy) === "statement" && !profile.footprint.reachesAnything

const overlap = (a: ReadonlySet<number>, b: ReadonlySet<number>): boolean => [...a].some((oid) => b.has(oid))

const readsWhatIsWritten = (a: Footprint, b: Footprint): boolean =>
  overlap(a.codeReads, b.writes) || overlap(b.codeReads, a.writes)

/** Two plain inserts with the same key fail the attempt in either order, and are then sent apart. */
const keysDiffer = (early: Binding, earlyLine: Line, late: Binding, lateLine: Line): boolean =>
  (early.upsert === undefined && late.upsert === undefined)
  || !overtakes(earlyLine, lateLine, (call) => keysOf(call, early), (call) => keysOf(call, late))

/** A child that passes before its parent's table has been written to would pass afterwards too. The reverse needs proof. */
const areOnlyParentAndChild = (early: Binding, earlyLine: Line, late: Binding, lateLine: Line): boolean => {
  const [a, b] = [early.footprint, late.footprint]
  const isParentsOwnWrite = ({ foreignKeys }: Footprint, { family, writes }: Footprint) =>
    foreignKeys.every(({ relation }) => family.has(relation) || !writes.has(relation))
  const readsTriggersWrite = ({ reads }: Footprint, { family, showsOrder, writes }: Footprint) =>
    showsOrder && [...writes].some((oid) => reads.has(oid) && !family.has(oid))
  if ((a.showsOrder || b.showsOrder) && overlap(a.writes, b.writes)) return false
  if (readsTriggersWrite(a, b) || readsTriggersWrite(b, a)) return false
  return !overlap(a.family, b.writes) && !overlap(b.family, a.writes) && isParentsOwnWrite(a, b)
    && isParentsOwnWrite(b, a)
    && b.foreignKeys.every((foreignKey) => {
      if (!a.family.has(foreignKey.relation)) return true
      const link = linkOf(foreignKey, late, early)
      return link !== undefined && !overtakes(earlyLine, lateLine, link.parentKeys, link.childKeys, link.isCertain)
    })
}

/**
 * Whether an early operation comes before a late one of an earlier call, and has one of its keys. With `onlyFirst`, a key
 * counts only for the first operation that has it.
 */
const overtakes = (early: Line, late: Line, earlyKeys: Keys, lateKeys: Keys, onlyFirst = false): boolean => {
  const ranks = new Map<string, number>()
  let [next, highest, highestUnknown] = [0, -1, -1]
  for (const [place, { operation, rank }] of late) {
    for (; next < early.length && early[next][0] < place; next++) {
      const [, placed] = early[next]
      const keys = earlyKeys(placed.operation)
      if (keys === undefined) highestUnknown = Math.max(highestUnknown, placed.rank)
      if (keys?.length !== 0) highest = Math.max(highest, placed.rank)
      for (const key of keys ?? []) {
        if (!onlyFirst || !ranks.has(key)) ranks.set(key, Math.max(ranks.get(key) ?? -1, placed.rank))
      }
    }
    if (highest <= rank) continue
    if (highestUnknown > rank || (lateKeys(operation)?.some((key) => (ranks.get(key) ?? -1) > rank) ?? true)) {
      return true
    }
  }
  return false
}
