/**
 * Keeps order while an ordered call is away from the lanes. It claims what it
 * will write, and a later call whose outcome could depend on it waits behind
 * that claim. All other calls pass.
 */
import { type Call, type Claim, mustFollow, Order, type Subject } from "../model/call.ts"
import type { Writer } from "../model/writer.ts"

/** Keys in the index beside those of rows: every claim on the subject, and those that cover all its rows. */
const [someRows, allRows] = ["some", "all"]

type Index = Map<Subject, Map<string, Set<Claim>>>

export class Claims {
  private readonly indexes = new Map<Order, Index>()
  private readonly writer: Pick<Writer, "keysOf" | "relate">

  constructor(writer: Claims["writer"]) {
    this.writer = writer
  }

  get isEmpty(): boolean {
    return this.indexes.size === 0
  }

  /** Adds the call's rows to the claim, or with `whole`, all rows of its subject. */
  add(claim: Claim, call: Call, whole = false): void {
    const { number, order, subject } = call
    if (order === Order.Free) return
    claim.since = Math.min(claim.since, number)
    const index = this.indexes.get(order) ?? this.indexes.set(order, new Map()).get(order)!
    const byKey = index.get(subject) ?? index.set(subject, new Map()).get(subject)!
    if (byKey.get(allRows)?.has(claim)) return
    for (const key of [someRows, ...(whole ? undefined : this.writer.keysOf(call)) ?? [allRows]]) {
      const claims = byKey.get(key) ?? byKey.set(key, new Set()).get(key)!
      if (claims.size < claims.add(claim).size) claim.places.push([order, subject, key])
    }
  }

  /** The claim of an earlier call that this one must wait for, if there is any but `own`. */
  blockerOf(call: Call, own?: Claim): Claim | undefined {
    for (const [order, index] of this.indexes) {
      if (!mustFollow(call.order, order)) continue
      for (const [subject, byKey] of index) {
        const earlier = (key: string) => {
          for (const claim of byKey.get(key) ?? []) if (claim !== own && claim.since < call.number) return claim
          return undefined
        }
        const dependence = this.writer.relate(subject, call.subject)
        if (dependence === "none") continue
        let blocker = earlier(dependence === "any" ? someRows : allRows)
        if (blocker === undefined && dependence === "byKey") {
          for (const key of this.writer.keysOf(call) ?? [someRows]) blocker ??= earlier(key)
        }
        if (blocker !== undefined) return blocker
      }
    }
    return undefined
  }

  /** Puts the call behind the claim that it must wait for, and says whether there is one. */
  hold(call: Call): boolean {
    const blocker = this.isEmpty ? undefined : this.blockerOf(call)
    if (blocker === undefined) return false
    blocker.waiters.push(call)
    this.add(blocker, call)
    return true
  }

  /** Gives the calls that waited for it, which may yet have to wait for another. */
  release(claim: Claim): ReadonlyArray<Call> {
    for (const [order, subject, key] of claim.places.splice(0)) {
      const index = this.indexes.get(order)!
      const byKey = index.get(subject)!
      const claims = byKey.get(key)!
      claims.delete(claim)
      if (claims.size === 0) byKey.delete(key)
      if (byKey.size === 0) index.delete(subject)
      if (index.size === 0) this.indexes.delete(order)
    }
    return claim.waiters.splice(0)
  }
}
