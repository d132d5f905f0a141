/** Says which writes could end otherwise if they changed places. Scheduling, grouping and interleaving all ask here. */
import { type Conflict, never, type Tie } from "../../engine/model/access.ts"
import type { Footprint } from "../sharing/footprint.ts"
import { wayOf } from "../sharing/ways.ts"
import { type Binding, changeOf, isBinding, type Profile } from "./binding.ts"
import { uniqueKeysOf } from "./canonical.ts"
import { linkOf } from "./links.ts"
import type { UniqueIndex } from "./relation.ts"
import { updatedColumns } from "./upsert.ts"

export interface KeyTie extends Tie {
  /** If the two ran in the wrong order and it mattered, the server would refuse one of them, or no one could say so. */
  readonly failsIfSwapped: boolean
  /** After the earlier has run, its keys are sure to be there. */
  readonly isCertain: boolean
}

const known = new WeakMap<Profile, WeakMap<Profile, Conflict<KeyTie>>>()

export const conflicts = (earlier: Profile, later: Profile): Conflict<KeyTie> => {
  const byLater = known.get(earlier) ?? known.set(earlier, new WeakMap()).get(earlier)!
  return byLater.get(later) ?? byLater.set(later, workOut(earlier, later)).get(later)!
}

const overlap = (a: ReadonlySet<number>, b: ReadonlySet<number>): boolean => [...a].some((oid) => b.has(oid))

const workOut = (earlier: Profile, later: Profile): Conflict<KeyTie> => {
  const [a, b] = [earlier.footprint, later.footprint]
  if (a.reachesAnything || b.reachesAnything) return "always"
  if (!overlap(a.writes, b.writes) && !overlap(a.writes, b.reads) && !overlap(b.writes, a.reads)) return never
  if (!writesOnlyItsRows(earlier) || !writesOnlyItsRows(later)) return "always"
  if (overlap(a.codeReads, b.writes) || overlap(b.codeReads, a.writes)) return "always"
  return earlier.relation.versions.whole === later.relation.versions.whole
    ? onOneTable(earlier, later)
    : asParentAndChild(earlier, later)
}

/** Apart from what the triggers under `afterTriggers` write. */
const writesOnlyItsRows = (profile: Profile): profile is Binding =>
  isBinding(profile) && wayOf(profile.limitedBy) === "statement"

const onOneTable = (a: Binding, b: Binding): Conflict<KeyTie> => {
  if (!a.rowsMeetOnlyByKey || !b.rowsMeetOnlyByKey || mayMeetByOtherKeys(a, b)) return "always"
  const [change, other] = changeOf(a) ? [a, b] : [b, a]
  if (changeOf(change) && changeOf(other) === undefined) {
    const hasKey = (index: UniqueIndex) => placeOf(other, index) === placeOf(change, change.sharedKeys[0])
    if (maySet(change, [...change.footprint.selfReferences])) return "always"
    // A deletion frees the row's other keys too, and `select` reads the row by any of them.
    if ((changeOf(change) === "delete" || other.lookup !== undefined) && !other.sharedKeys.every(hasKey)) {
      return "always"
    }
    if (!other.sharedKeys.some(hasKey)) return other === a && other.numbersRows ? [guessedKey] : never
  }
  const failsIfSwapped = a.upsert === undefined && b.upsert === undefined
  return [{ earlier: uniqueKeysOf(a), later: uniqueKeysOf(b), failsIfSwapped, isCertain: false }]
}

const placeOf = ({ relation }: Binding, index: UniqueIndex): number => relation.indexes.indexOf(index)

const anyKeys = () => undefined

/** A later call may have guessed the next serial id. An earlier one that does is no worse off than on a pool. */
const guessedKey: KeyTie = { earlier: anyKeys, later: anyKeys, failsIfSwapped: true, isCertain: false }

/** Two upserts can find one stored row through different indexes, with no key in common. */
const mayMeetByOtherKeys = (a: Binding, b: Binding): boolean => {
  if (a === b || a.upsert === undefined || b.upsert === undefined) return false
  // An INSERT that skips its row asks only whether the keys are there, which an UPDATE leaves as it was.
  if (
    [a, b].some((one) => changeOf(one) === "update") && (a.upsert.assignments && b.upsert.assignments) === undefined
  ) return false
  const arbiters = (binding: Binding) => binding.upsert!.arbiters.map((index) => placeOf(binding, index))
  return (a.upsert.assignments ?? b.upsert.assignments) !== undefined && arbiters(a).join() !== arbiters(b).join()
}

/** A foreign key reads only its parent's key, so it conflicts only with the write that brings that key. */
const asParentAndChild = (earlier: Binding, later: Binding): Conflict<KeyTie> => {
  if (meetsOtherwise(earlier.footprint, later.footprint) || meetsOtherwise(later.footprint, earlier.footprint)) {
    return "always"
  }
  const linksOf = (parent: Binding, child: Binding) =>
    foreignKeysOf(parent, child).filter(({ columns }) => changeOf(parent) === undefined && maySet(child, columns))
      .map((foreignKey) => linkOf(foreignKey, child, parent))
  // No statement shows which parents its stored rows refer to.
  const removesParent = (parent: Binding, child: Binding) =>
    (changeOf(parent) === "delete" || (changeOf(parent) && !parent.rowsMeetOnlyByKey))
    && foreignKeysOf(parent, child).length > 0
  if (removesParent(earlier, later) || removesParent(later, earlier)) return "always"
  const ties = [
    ...linksOf(earlier, later).map((link) =>
      link && { earlier: link.parentKeys, later: link.childKeys, failsIfSwapped: false, isCertain: link.isCertain }
    ),
    ...linksOf(later, earlier).map((link) => ({
      earlier: link?.childKeys ?? anyKeys,
      later: link?.parentKeys ?? anyKeys,
      // The child would have run too early, and a child that passes before its parent's write passes after it too.
      failsIfSwapped: true,
      isCertain: false
    }))
  ]
  return ties.length === 0 ? never : ties.every((tie) => tie !== undefined) ? ties : "always"
}

const foreignKeysOf = (parent: Binding, child: Binding) =>
  child.footprint.foreignKeys.filter(({ relation }) => parent.footprint.family.has(relation))

const maySet = (child: Binding, names: ReadonlyArray<string>): boolean => {
  const change = changeOf(child)
  if (change !== "update" || names.length === 0) return change === undefined
  const { assigns } = child.footprint.changes.update
  const updated = updatedColumns(child.upsert!, child.relation)!
  return assigns === "any" || names.some((name) => updated.includes(name) || assigns.includes(name))
}

/** Whether `b` writes something that `a` uses, other than rows of its own table that a foreign key of `a` points to. */
const meetsOtherwise = (a: Footprint, b: Footprint): boolean =>
  overlap(a.family, b.writes)
  || (b.showsOrder && [...b.writes].some((oid) => a.writes.has(oid) || (a.reads.has(oid) && !b.family.has(oid))))
  || a.foreignKeys.some(({ relation }) => b.writes.has(relation) && !b.family.has(relation))
  // The foreign keys of the tables that a trigger writes to are not among its own.
  || (a.showsOrder && [...b.writes].some((oid) => a.reads.has(oid) && !a.foreignKeys.some((k) => k.relation === oid)))

/** The rows of both take their numbers from one sequence. */
export const shareNumbers = (a: Profile, b: Profile): boolean =>
  isBinding(a) && isBinding(b) && a.numbersRows && b.numbersRows
  && (a.relation.oid === b.relation.oid || a.sequences.some((name) => b.sequences.includes(name)))
