/** The calls that a job has yet to deal with, which of them go in its next attempt, and those that are leaving it. */
import type { Call } from "../model/call.ts"
import type { Parked } from "../model/moves.ts"
import { Bisection } from "./bisection.ts"

/** The lines of the side queue. */
export type Route = Exclude<Parked, "behind">

export type Departure = readonly [call: Call, route: Route]

export class Worklist {
  /** They go when the job ends: a suspect may only lack a parent that the job has yet to write. */
  readonly departures: Array<Departure> = []
  search: Bisection
  private calls: ReadonlyArray<Call>
  /** Calls that each get an attempt of their own, in their place. */
  private isolated: Set<Call> | undefined
  private size: number
  /** `size` is a bound, not just the size to start with. */
  private isLimited = false

  constructor(calls: ReadonlyArray<Call>, size: number) {
    this.calls = calls
    this.size = size
    this.search = new Bisection(calls.length, size)
  }

  get part(): ReadonlyArray<Call> {
    const { end, start } = this.search
    return end - start === this.calls.length ? this.calls : this.calls.slice(start, end)
  }

  get remaining(): ReadonlyArray<Call> {
    return this.calls.slice(this.search.start)
  }

  /** No other call waits for the part to end. */
  get isAtLast(): boolean {
    return this.search.end === this.calls.length && this.departures.length === 0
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

  sendAway(calls: ReadonlySet<Call>, route: Route): void {
    const { search } = this
    if (calls.size === 1 && search.end - search.start === 1 && calls.has(this.calls[search.start])) {
      // What the search has learnt of the others still holds.
      this.departures.push([this.calls[search.start], route])
      return search.fail()
    }
    for (const call of this.remove((other) => calls.has(other))) this.departures.push([call, route])
  }

  /** Gives each call a transaction of its own: beside the lanes if it is `leaving`, or else in its place. */
  isolate(calls: ReadonlySet<Call>, leaving: ReadonlySet<Call>): void {
    for (const call of calls) if (!leaving.has(call)) (this.isolated ??= new Set()).add(call)
    for (const call of this.remove((other) => leaving.has(other))) this.departures.push([call, "alone"])
    this.restart(this.remaining)
  }

  private restart(calls: ReadonlyArray<Call>): void {
    this.calls = calls
    this.search = new Bisection(calls.length, this.size)
    const { isolated } = this
    if (isolated !== undefined) this.search.isolate(calls.flatMap((call, i) => isolated.has(call) ? [i] : []))
  }
}
