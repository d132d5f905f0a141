/**
 * Keeps order while an ordered call is away from the lanes. It claims what it
 * will write, and a later call whose outcome could depend on it waits behind
 * that claim. All other calls pass.
 */
import {
  type Call,
  Claim,
  type Dependence,
  hasOnlyPlainInserts,
  mustFollow,
  operationsIn,
  Order,
  type Subject
} from "../model/call.ts"
import type { Writer } from "../model/writer.ts"

/** Keys in the index beside those of rows: every claim on the subject, and those that cover all its rows. */
const [someRows, allRows] = ["some", "all"]

type Index = Map<Subject, Map<string, Set<Claim>>>

/** The order of all the call's operations. Its plain inserts keep their place too, once it holds anything else. */
const orderWithin = (call: Call): Order =>
  call.atomic === undefined
    ? call.order
    : hasOnlyPlainInserts(call)
    ? Order.Open
    : Math.max(call.order, Order.Keyed) as Order

export class Claims {
  private readonly indexes = new Map<Order, Index>()
  private readonly writer: Pick<Writer, "keysOf" | "relate">

  constructor(writer: Claims["writer"]) {
    this.writer = writer
  }

  get isEmpty(): boolean {
    return this.indexes.size === 0
  }

  /** Adds the call's rows to the claim. An atomic call of several stages claims everything, unless it is blocked. */
  add(claim: Claim, call: Call): void {
    if (call.atomic?.hasOneStage === false && !claim.isBlocked) return this.addWhole(claim, call)
    if (call.order === Order.Free) return
    claim.since = Math.min(claim.since, call.number)
    const order = orderWithin(call)
    for (const operation of operationsIn(call)) this.index(claim, order, operation, false)
  }

  /** Adds all rows of the call's subjects. Those of later stages may be any, until a run that `isAlone` has met them. */
  addWhole(claim: Claim, call: Call, isAlone = false): void {
    if (call.order === Order.Free) return
    claim.since = Math.min(claim.since, call.number)
    const isKnown = isAlone ? call.atomic?.isLastStage : call.atomic?.hasOneStage
    const order = isKnown ? orderWithin(call) : call.order
    for (const operation of isKnown ? operationsIn(call) : [call]) this.index(claim, order, operation, true)
  }

  /** Gives a call that leaves the lanes its own claim. */
  stake(call: Call, isBlocked: boolean): void {
    const { atomic } = call
    this.add(call.claim = new Claim(isBlocked), call)
    if (atomic !== undefined) atomic.claimed = isBlocked || atomic.hasOneStage ? atomic.operations.length : Infinity
  }

  private index(claim: Claim, order: Order, call: Call, whole: boolean): void {
    const { subject } = call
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
    const order = orderWithin(call)
    for (const operation of operationsIn(call)) {
      const blocker = this.claimAgainst(operation, order, call.number, own)
      if (blocker !== undefined) return blocker
    }
    return undefined
  }

  private claimAgainst(call: Call, order: Order, number: number, own: Claim | undefined): Claim | undefined {
    for (const [claimed, index] of this.indexes) {
      if (!mustFollow(order, claimed)) continue
      for (const [subject, byKey] of index) {
        const earlier = (key: string) => {
          for (const claim of byKey.get(key) ?? []) if (claim !== own && claim.since < number) return claim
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
    if (this.isEmpty) return false
    const behind = this.blockerOf(call)
    if (behind === undefined) {
      this.notePassing(call)
      return false
    }
    behind.waiters.add(call)
    call.held = { behind, claim: new Claim(behind.isBlocked) }
    this.add(call.held.claim, call)
    return true
  }

  /** Whether it should not have passed, by what is known now. The call that it passed may be back in the queue. */
  isOutOfTurn(call: Call, own?: Claim): boolean {
    if (call.passed !== undefined) {
      for (const [subject, known] of call.passed) if (this.dependence(subject, call) !== known) return true
    }
    return !this.isEmpty && this.blockerOf(call, own) !== undefined
  }

  /** Gives the calls that waited for it, or for one of those. They may yet have to wait for another. */
  release(claim: Claim): ReadonlyArray<Call> {
    const freed: Array<Call> = []
    const claims = [claim]
    for (const next of claims) {
      this.unindex(next)
      for (const call of next.waiters) {
        claims.push(call.held!.claim)
        call.held = undefined
        freed.push(call)
      }
      next.waiters.clear()
    }
    return freed
  }

  /** Forgets a call that is held, and releases its claim. */
  drop(call: Call): ReadonlyArray<Call> {
    const { behind, claim } = call.held!
    behind.waiters.delete(call)
    call.held = undefined
    return this.release(claim)
  }

  /** For an atomic call, the strictest over its operations. */
  private dependence(earlier: Subject, call: Call): Dependence {
    if (call.atomic === undefined) return this.writer.relate(earlier, call.subject)
    const found = call.atomic.operations.map(({ subject }) => this.writer.relate(earlier, subject))
    return found.includes("any") ? "any" : found.includes("byKey") ? "byKey" : "none"
  }

  private notePassing(call: Call): void {
    for (const [order, index] of this.indexes) {
      if (!mustFollow(call.order, order)) continue
      const passed = call.passed ??= new Map()
      for (const subject of index.keys()) {
        if (!passed.has(subject)) passed.set(subject, this.dependence(subject, call))
      }
    }
  }

  private unindex(claim: Claim): void {
    for (const [order, subject, key] of claim.places.splice(0)) {
      const index = this.indexes.get(order)!
      const byKey = index.get(subject)!
      const claims = byKey.get(key)!
      claims.delete(claim)
      if (claims.size === 0) byKey.delete(key)
      if (byKey.size === 0) index.delete(subject)
      if (index.size === 0) this.indexes.delete(order)
    }
  }
}
