/** What the later stages of an atomic call are likely to hold, going by the calls that have lately committed. */
import { type Call, hasOnlyPlainInserts } from "../model/call.ts"
import type { Stopwatch } from "../model/stopwatch.ts"

const memoryMillis = 1000

export class Expectation {
  /** A little more than the average, with all stages. */
  rows = 0
  bytes = 0
  private orderedUntil = -Infinity
  private readonly now: Stopwatch

  constructor(now: Stopwatch) {
    this.now = now
  }

  get isOnlyPlainInserts(): boolean {
    return this.rows > 0 && this.now() >= this.orderedUntil
  }

  sawOrder(): void {
    this.orderedUntil = this.now() + memoryMillis
  }

  committed(calls: ReadonlyArray<Call>): void {
    let [count, rows, bytes, isOrdered] = [0, 0, 0, false]
    for (const call of calls) {
      if (call.atomic === undefined) continue
      count++
      rows += call.atomic.rows
      bytes += call.atomic.bytes
      isOrdered ||= !hasOnlyPlainInserts(call)
    }
    if (count === 0) return
    this.rows = 1.1 * rows / count
    this.bytes = 1.1 * bytes / count
    if (isOrdered) this.sawOrder()
  }
}
