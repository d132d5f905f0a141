/** Gathers the calls of a flush into groups of like rows, moving a call only where no outcome can tell. */
import { never } from "../../engine/model/access.ts"
import { type Call, mustFollow, Order } from "../../engine/model/call.ts"
import { type Binding, bindingOf, type Profiles } from "../catalog/binding.ts"
import { conflicts } from "../catalog/ties.ts"
import { areSame } from "../connection/switching.ts"

export interface Group {
  /** `undefined` for calls of `execute`. */
  readonly binding: Binding | undefined
  readonly settings: Call["settings"]
  readonly calls: Array<Call>
  /** For each call, the number within the flush of its first row. */
  readonly offsets: Array<number>
  /** The strictest order among its calls. */
  order: Order
  /** Its rows must get their sequence numbers in the order of their calls. */
  keepsNumbering: boolean
}

/**
 * In a `stage`, every operation counts as a barrier. Those of a lone call neither move nor share a statement, since its
 * error must be that of the first to fail.
 */
export const groupCalls = (
  calls: ReadonlyArray<Call>,
  profiles: Profiles,
  stage: { readonly hasCompany: boolean; readonly hasConflicts: boolean } | undefined
): Array<Group> => {
  const keepsOrder = stage !== undefined
  const groups: Array<Group> = []
  let offset = 0
  for (const call of calls) {
    const binding = bindingOf(call, profiles)
    const group = stage?.hasCompany === false
      ? openGroup(groups, binding, call, groups.length)
      : groupToJoin(groups, call, binding) ?? openGroup(groups, binding, call, placeFor(groups, binding))
    group.calls.push(call)
    group.offsets.push(offset)
    if (keepsOrder || call.order > group.order) group.order = keepsOrder ? Order.Barrier : call.order
    group.keepsNumbering ||= call.rows.length > 1 || stage?.hasConflicts === true
    offset += call.rows.length
  }
  return groups
}

const groupToJoin = (groups: ReadonlyArray<Group>, call: Call, binding: Binding | undefined): Group | undefined => {
  for (let i = groups.length - 1; i >= 0; i--) {
    if (groups[i].binding === binding && areSame(groups[i].settings, call.settings)) return groups[i]
    if (mustFollow(call.order, groups[i].order) && interact(groups[i].binding, binding)) break
  }
  return undefined
}

/** Unrelated tables go in the order of their OIDs, so that every process locks them in the same order. */
const placeFor = (groups: ReadonlyArray<Group>, binding: Binding | undefined): number => {
  let place = groups.length
  while (place > 0) {
    const before = groups[place - 1].binding
    if (interact(before, binding) || before!.relation.oid < binding!.relation.oid) break
    place--
  }
  return place
}

const openGroup = (groups: Array<Group>, binding: Binding | undefined, { settings }: Call, place: number): Group => {
  const group: Group = { binding, settings, calls: [], offsets: [], order: Order.Free, keepsNumbering: false }
  groups.splice(place, 0, group)
  return group
}

/** Whether a write to one could change the outcome of a write to the other. */
const interact = (a: Binding | undefined, b: Binding | undefined): boolean =>
  a === undefined || b === undefined || conflicts(a, b) !== never
