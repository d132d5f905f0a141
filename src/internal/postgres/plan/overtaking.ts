/** Proves that operations which run out of their calls' order end as they would have in it. */
import type { Placed } from "../../engine/job/rounds.ts"
import { keysOf, type Tie } from "../../engine/model/access.ts"
import { isBinding, type Profile, type Profiles } from "../catalog/binding.ts"
import { conflicts, shareNumbers } from "../catalog/ties.ts"

/** The operations of one profile, by their places in the sequence. */
type Line = ReadonlyArray<readonly [place: number, Placed]>

/** `undefined` if they are not known. */
type Keys = (placed: Placed) => ReadonlyArray<string> | undefined

const anyKey: Keys = () => [""]

const keysIn = ({ earlier, later }: Tie): readonly [Keys, Keys] => [
  ({ operation }) => keysOf(operation, earlier),
  ({ operation }) => keysOf(operation, later)
]

const linesOf = (sequence: ReadonlyArray<Placed>, profiles: Profiles): ReadonlyMap<Profile, Line> => {
  const lines = new Map<Profile, Array<Line[number]>>()
  sequence.forEach((placed, place) => {
    const profile = profiles.get(placed.operation.subject)!
    ;(lines.get(profile) ?? lines.set(profile, []).get(profile)!).push([place, placed])
  })
  return lines
}

/** Gives one number for the ranks of calls that write one row, or may. */
type Threads = (rank: number) => number

/** `undefined` if no two calls do. */
export const tiedCalls = (sequence: ReadonlyArray<Placed>, profiles: Profiles): Threads | undefined => {
  const lines = linesOf(sequence, profiles)
  /** A forest over the calls' ranks. */
  const parents = new Map<number, number>()
  const rootOf = (rank: number): number => {
    let root = rank
    while (parents.has(root)) root = parents.get(root)!
    if (root !== rank) parents.set(rank, root)
    return root
  }
  const join = (a: number, b: number) => {
    const [low, high] = [rootOf(a), rootOf(b)].sort((x, y) => x - y)
    if (low !== high) parents.set(high, low)
  }
  for (const [a, first] of lines) {
    for (const [b, second] of lines) {
      // Plain inserts and the checks of foreign keys take no lock that makes one call wait for another.
      if (!locksRows(a) || !locksRows(b)) continue
      const conflict = conflicts(a, b)
      const [keysOfA, keysOfB] = conflict === "always"
        ? [anyKey, anyKey]
        : conflict.length > 0
        ? keysIn(conflict[0])
        : []
      if (keysOfA === undefined || keysOfB === undefined) continue
      const isKnown = first.every(([, placed]) => keysOfA(placed)) && second.every(([, placed]) => keysOfB(placed))
      const holders = new Map<string, number>()
      for (const [, placed] of first) for (const key of isKnown ? keysOfA(placed)! : [""]) holders.set(key, placed.rank)
      for (const [, placed] of second) {
        for (const key of isKnown ? keysOfB(placed)! : [""]) join(holders.get(key) ?? placed.rank, placed.rank)
      }
    }
  }
  return parents.size === 0 ? undefined : rootOf
}

const locksRows = (profile: Profile): boolean =>
  !isBinding(profile) || profile.upsert !== undefined || profile.footprint.writes.size > profile.footprint.family.size

/**
 * A profile whose operation runs before an earlier call's, and might end otherwise or make that one do so. Calls that
 * are `tied` must also take their sequence numbers in order.
 */
export const findOvertaker = (
  sequence: ReadonlyArray<Placed>,
  profiles: Profiles,
  tied: Threads | undefined
): Profile | undefined => {
  const threads: Keys | undefined = tied && (({ rank }) => [String(tied(rank))])
  const lines = linesOf(sequence, profiles)
  for (const [early, earlyLine] of lines) {
    for (const [late, lateLine] of lines) {
      const conflict = conflicts(early, late)
      const sharesNumbers = threads !== undefined && shareNumbers(early, late)
      if ((conflict.length === 0 && !sharesNumbers) || !overtakes(earlyLine, lateLine, anyKey, anyKey)) continue
      if (conflict === "always") return early
      // An attempt that fails is split, and its calls are then sent in their order.
      const ties = conflict.filter(({ failsIfSwapped }) => !failsIfSwapped)
      if (ties.some((tie) => overtakes(earlyLine, lateLine, ...keysIn(tie), tie.isCertain))) return early
      if (sharesNumbers && overtakes(earlyLine, lateLine, threads, threads)) return early
    }
  }
  return undefined
}

/**
 * Whether an early operation comes before a late one of an earlier call, and has one of its keys. With `onlyFirst`, a key
 * counts only for the first operation that has it.
 */
const overtakes = (early: Line, late: Line, earlyKeys: Keys, lateKeys: Keys, onlyFirst = false): boolean => {
  const ranks = new Map<string, number>()
  let [next, highest, highestUnknown] = [0, -1, -1]
  for (const [place, lateOne] of late) {
    const { rank } = lateOne
    for (; next < early.length && early[next][0] < place; next++) {
      const [, placed] = early[next]
      const keys = earlyKeys(placed)
      if (keys === undefined) highestUnknown = Math.max(highestUnknown, placed.rank)
      if (keys?.length !== 0) highest = Math.max(highest, placed.rank)
      for (const key of keys ?? []) {
        if (!onlyFirst || !ranks.has(key)) ranks.set(key, Math.max(ranks.get(key) ?? -1, placed.rank))
      }
    }
    if (highest <= rank) continue
    if (highestUnknown > rank || (lateKeys(lateOne)?.some((key) => (ranks.get(key) ?? -1) > rank) ?? true)) {
      return true
    }
  }
  return false
}

/** The ranks of the calls that may have seen what another call's operation, one of those that are `changing`, had done. */
export const influencedRanks = (
  sequence: ReadonlyArray<Placed>,
  changing: ReadonlySet<Placed>,
  profiles: Profiles
): ReadonlySet<number> => {
  const lines = linesOf(sequence, profiles)
  const ranks = new Set<number>()
  for (const [early, earlyLine] of lines) {
    const changes = earlyLine.filter(([, placed]) => changing.has(placed))
    for (const [late, lateLine] of lines) {
      const conflict = conflicts(early, late)
      for (const [earlyKeys, lateKeys] of conflict === "always" ? [[anyKey, anyKey]] : conflict.map(keysIn)) {
        // The earliest call to change each key. A later one that ran first would have been an overtaker.
        const first = new Map<string | undefined, number>()
        for (const [, placed] of changes) {
          for (const key of earlyKeys(placed) ?? [undefined]) {
            first.set(key, Math.min(placed.rank, first.get(key) ?? Infinity))
          }
        }
        for (const [, placed] of lateLine) {
          const keys = lateKeys(placed) ?? [...first.keys()]
          if (keys.length > 0 && [undefined, ...keys].some((key) => first.get(key)! < placed.rank)) {
            ranks.add(placed.rank)
          }
        }
      }
    }
  }
  return ranks
}
