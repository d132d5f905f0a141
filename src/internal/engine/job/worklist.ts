/** The calls that a job has yet to deal with, which of them go in its next attempt, and those that are leaving it. */
import { type Call, Claim, Order } from "../model/call.ts"
import type { Writer } from "../model/writer.ts"
import { Claims } from "../queue/claims.ts"
import { Bisection } from "./bisection.ts"

/**
 * Why a call runs beside the lanes.
 *
 * - `alone`: it needs a transaction of its own, or is likely to be refused.
 * - `blocked`: it needs a lock that someone else holds.
 * - `untried`: it may share with others of its subject. Those are grouped only when a connection is free, so that
 *   they gather while the connections are busy.
 */
export type Route = "alone" | "blocked" | "untried"

/** `queue`: it has to wait for another call, and then starts afresh. */
export type Departure = readonly [call: Call, route: Route | "queue"]

export class Worklist {
  /** They go when the job ends, since they may have to follow calls that it has yet to write. */
  readonly departures: Array<Departure> = []
  search: Bisection
  private calls: ReadonlyArray<Call>
  /** Calls that each get an attempt of their own, in their place. */
  private isolated: Set<Call> | undefined
  private size: number
  /** `size` is a bound, not just the size to start with. */
  private isLimited = false
  private readonly writer: Writer

  constructor(calls: ReadonlyArray<Call>, size: number, writer: Writer) {
    this.calls = calls
    this.size = size
    this.writer = writer
    this.search = new Bisection(calls.length, size)
  }

  get part(): ReadonlyArray<Call> {
    const { end, start } = this.search
    return end - start === this.calls.length ? this.calls : this.calls.slice(start, end)
  }

  get remaining(): ReadonlyArray<Call> {
    return this.calls.slice(this.search.start)
  }

  /** The part has committed. */
  pass(): void {
    this.search.pass()
    if (this.isLimited && this.search.end - this.search.start > this.size) this.restart(this.remaining)
  }

  limitTo(size: number): void {
    this.size = size
    this.isLimited = true
    this.restart(this.remaining)
  }

  /** Takes out the remaining calls that match. */
  remove(matches: (call: Call) => boolean): ReadonlyArray<Call> {
    const [kept, removed]: [Array<Call>, Array<Call>] = [[], []]
    for (const call of this.remaining) (matches(call) ? removed : kept).push(call)
    if (removed.length > 0) this.restart(kept)
    return removed
  }

  /** Takes out the calls that were to leave, and match. */
  removeDeparted(matches: (call: Call) => boolean): ReadonlyArray<Call> {
    const removed: Array<Call> = []
    for (const departure of this.departures.splice(0)) {
      if (matches(departure[0])) removed.push(departure[0])
      else this.departures.push(departure)
    }
    return removed
  }

  /** Sends calls elsewhere, and with them any later call that has to wait for one of them. */
  sendAway(calls: ReadonlySet<Call>, route: Departure[1]): void {
    const followers = this.followersOf(calls, route === "blocked")
    const { search } = this
    const isOnlyPart = calls.size === 1 && search.end - search.start === 1 && calls.has(this.calls[search.start])
    if (isOnlyPart && followers.size === 0) {
      // What the search has learnt of the others still holds.
      this.departures.push([this.calls[search.start], route])
      return search.fail()
    }
    for (const call of this.remove((other) => calls.has(other) || followers.has(other))) {
      this.departures.push([call, calls.has(call) ? route : "queue"])
    }
  }

  /** Gives each call a transaction of its own: beside the lanes if that holds up no other call, or else in its place. */
  isolate(calls: ReadonlySet<Call>): void {
    if (calls.size === 0) return
    // Even a suspect may pass, and a barrier must then commit in its turn.
    const keyed = new Set([...calls].filter(({ order }) => order === Order.Open || order === Order.Keyed))
    const keyedMayLeave = this.followersOf(keyed, false).size === 0
    const mayLeave = (call: Call) => call.order === Order.Free || (keyed.has(call) && keyedMayLeave)
    for (const call of calls) if (!mayLeave(call)) (this.isolated ??= new Set()).add(call)
    for (const call of this.remove((other) => calls.has(other) && mayLeave(other))) {
      this.departures.push([call, "alone"])
    }
    this.restart(this.remaining)
  }

  private followersOf(leaders: ReadonlySet<Call>, areBlocked: boolean): ReadonlySet<Call> {
    const followers = new Set<Call>()
    if ([...leaders].every(({ order }) => order === Order.Free)) return followers
    const [claims, claim] = [new Claims(this.writer), new Claim(areBlocked)]
    for (const call of this.remaining) {
      if (claims.blockerOf(call) !== undefined) followers.add(call)
      if (followers.has(call) || leaders.has(call)) claims.add(claim, call)
    }
    return followers
  }

  private restart(calls: ReadonlyArray<Call>): void {
    this.calls = calls
    this.search = new Bisection(calls.length, this.size)
    const { isolated } = this
    if (isolated !== undefined) this.search.isolate(calls.flatMap((call, i) => isolated.has(call) ? [i] : []))
  }
}
