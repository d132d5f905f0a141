/** Gathers the calls of a flush into groups of like rows, moving a call only where no outcome can tell. */
import { type KeysOf, keysOf, never } from "../../engine/model/access.ts"
import { type Call, mustFollow, Order } from "../../engine/model/call.ts"
import { type Binding, bindingOf, type Profiles } from "../catalog/binding.ts"
import { conflicts, shareNumbers } from "../catalog/ties.ts"
import type { Stage } from "./inStage.ts"

export class Group {
  /** `undefined` for statements that run as written. */
  readonly binding: Binding | undefined
  readonly settings: Call["settings"]
  readonly calls: Array<Call> = []
  /** For each call, the number within the flush of its first row. */
  readonly offsets: Array<number> = []
  /** The strictest order among its calls. */
  order: Order = Order.Free
  /** Its rows must get their sequence numbers in the order of their calls. */
  keepsNumbering = false
  private readonly indexes = new Map<KeysOf, { readonly keys: Set<string>; length: number; hasAny: boolean }>()

  constructor(binding: Binding | undefined, settings: Call["settings"]) {
    this.binding = binding
    this.settings = settings
  }

  /** Whether one of its calls may have one of these keys. */
  mayHave(of: KeysOf, keys: ReadonlyArray<string> | undefined): boolean {
    const index = this.indexes.get(of) ?? this.indexes.set(of, { keys: new Set(), length: 0, hasAny: false }).get(of)!
    for (; index.length < this.calls.length; index.length++) {
      const own = keysOf(this.calls[index.length], of)
      index.hasAny ||= own === undefined
      for (const key of own ?? []) index.keys.add(key)
    }
    return keys?.some((key) => index.hasAny || index.keys.has(key)) ?? (index.hasAny || index.keys.size > 0)
  }
}

/**
 * In a `stage`, every operation counts as a barrier. Those of a lone call neither move nor share a statement, since its
 * error must be that of the first to fail.
 */
export const groupCalls = (calls: ReadonlyArray<Call>, profiles: Profiles, stage: Stage | undefined): Array<Group> => {
  const groups: Array<Group> = []
  const latest = new Map<Binding | undefined, Map<string | undefined, Group>>()
  const threads: KeysOf | undefined = stage && ((operation) => [String(stage.threadOf(operation))])
  let offset = 0
  for (const call of calls) {
    const binding = bindingOf(call, profiles)
    const alike = latest.get(binding) ?? latest.set(binding, new Map()).get(binding)!
    let group = stage?.hasCompany === false ? undefined : alike.get(call.settings?.key)
    for (let i = groups.length - 1; group !== undefined && groups[i] !== group; i--) {
      if (mustFollow(call.order, groups[i].order) && meets(groups[i], call, binding, threads)) group = undefined
    }
    if (group === undefined) {
      alike.set(call.settings?.key, group = new Group(binding, call.settings))
      groups.splice(stage?.hasCompany === false ? groups.length : placeFor(groups, binding), 0, group)
    }
    group.calls.push(call)
    group.offsets.push(offset)
    if (stage !== undefined || call.order > group.order) group.order = stage ? Order.Barrier : call.order
    group.keepsNumbering ||= call.rows.length > 1 || stage?.hasConflicts === true
    offset += call.rows.length
  }
  return groups
}

/** Whether the call could end otherwise, or take its numbers out of turn, if it went before the group. */
const meets = (group: Group, call: Call, binding: Binding | undefined, threads: KeysOf | undefined): boolean => {
  if (group.binding === undefined || binding === undefined) return true
  const conflict = conflicts(group.binding, binding)
  return conflict === "always" || conflict.some(({ earlier, later }) => group.mayHave(earlier, keysOf(call, later)))
    || (threads !== undefined && shareNumbers(group.binding, binding) && group.mayHave(threads, threads(call)))
}

/** Unrelated tables go in the order of their OIDs, so that every process locks them in the same order. */
const placeFor = (groups: ReadonlyArray<Group>, binding: Binding | undefined): number => {
  const passes = ({ binding: other }: Group) =>
    binding && other && conflicts(other, binding) === never && !shareNumbers(other, binding)
    && other.relation.oid > binding.relation.oid
  return groups.findLastIndex((group) => !passes(group)) + 1
}
