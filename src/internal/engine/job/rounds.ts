/**
 * Takes the calls of one attempt through their stages. A writer asks for a round of operations, sends it, and hands back
 * what it wrote. A call that is not atomic is one operation, in one stage.
 */
import * as Exit from "effect/Exit"
import { Atomic } from "../model/atomic.ts"
import { type Call, rowsIn, type Written } from "../model/call.ts"
import type { Limits } from "../model/limits.ts"
import type { NotWritten } from "../model/writer.ts"

/** Calls that run one after another cost a round trip each, and hold their locks until the last has ended. */
const mostInLine = 100

/** An operation, and where it stands. */
export interface Placed {
  readonly operation: Call
  /** The index of its call among the attempt's. */
  readonly rank: number
  /** Its index in its stage. */
  readonly column: number
  /** How many rows it wrote or gave, once it has been sent. */
  count: number
}

export class Rounds {
  /** For each call, the operations that it has yet to send. */
  private readonly stages: Array<ReadonlyArray<Call>> = []
  /** The atomic calls that have stopped short. The others go on. */
  readonly failed = new Set<Call>()
  /** For each call, where the results of its latest stage are. */
  private readonly shares: Array<Array<readonly [Written, offset: number]>>
  /** How many calls, from the first, fit in one attempt. */
  private fit = Infinity
  private readonly calls: ReadonlyArray<Call>
  private readonly limits: Limits

  constructor(calls: ReadonlyArray<Call>, limits: Limits) {
    this.calls = calls
    this.limits = limits
    this.shares = new Array(calls.length)
    calls.forEach((call, rank) => this.step(rank, () => call.atomic?.start() ?? [call]))
    this.weigh()
  }

  /** The next round, in the order of the calls. An operation that `mustWait` goes only after all of every earlier call. */
  next(mustWait: (operation: Call) => boolean): Array<Placed> {
    const round: Array<Placed> = []
    let isFirstInLine = true
    for (const [rank, stage] of this.stages.entries()) {
      if (!isFirstInLine && stage.some(mustWait)) {
        if (this.calls.length - rank > mostInLine) this.fit = Math.min(this.fit, rank + mostInLine)
        break
      }
      stage.forEach((operation, column) => round.push({ operation, rank, column, count: 0 }))
      if (stage.length > 0 && this.calls[rank].atomic?.isLastStage === false) isFirstInLine = false
    }
    return round
  }

  /** Takes what a round wrote, numbered in the order in which it was sent. This runs the writes' functions. */
  take(round: ReadonlyArray<Placed>, written: Written): void {
    let offset = 0
    for (const placed of round) {
      const { column, operation, rank } = placed
      if (column === 0) this.shares[rank] = new Array(this.stages[rank].length)
      this.shares[rank][column] = [written, offset]
      for (const end = offset + operation.rows.length; offset < end; offset++) placed.count += written.counts[offset]
    }
    for (const { column, rank } of round) {
      if (column > 0) continue
      const { atomic } = this.calls[rank]
      this.step(rank, () => atomic?.advance(this.shares[rank]) ?? [])
    }
    this.weigh()
  }

  /** Why the attempt has to be rolled back at once, if it does. */
  get overflow(): NotWritten | undefined {
    return this.fit < this.calls.length ? { _tag: "TooMany", fit: this.fit } : undefined
  }

  /**
   * How the attempt ends if some calls have failed. What one was told may have come from a neighbour that is now rolled
   * back, so it is only a suspect, unless it is alone or is among those that are `unaffected`.
   */
  setback(unaffected?: ReadonlySet<Call>): NotWritten {
    const isOwn = (call: Call) => this.calls.length === 1 || unaffected?.has(call)
    const failed = [...this.failed]
    return {
      _tag: "Failed",
      calls: new Set(failed.filter(isOwn)),
      suspects: new Set(failed.filter((call) => !isOwn(call)))
    }
  }

  /** Once there is no further round. An atomic call keeps its own results. */
  get written(): Written {
    const length = rowsIn(this.calls)
    const [counts, returned] = [new Array<number>(length).fill(0), new Array<object | undefined>(length)]
    let slot = 0
    for (const [rank, call] of this.calls.entries()) {
      const [written, offset] = call.atomic === undefined ? this.shares[rank][0] : []
      for (let i = 0; written !== undefined && i < call.rows.length; i++) {
        counts[slot + i] = written.counts[offset! + i]
        returned[slot + i] = written.returned[offset! + i]
      }
      slot += call.rows.length
    }
    return { counts, returned }
  }

  private step(rank: number, run: () => ReadonlyArray<Call>): void {
    const exit = Atomic.attempt(run)
    this.stages[rank] = Exit.isSuccess(exit) ? exit.value : []
    if (Exit.isSuccess(exit)) return
    this.calls[rank].atomic!.failure = exit.cause
    this.failed.add(this.calls[rank])
  }

  private weigh(): void {
    let [rows, bytes] = [0, 0]
    for (const [rank, call] of this.calls.entries()) {
      rows += call.atomic?.rows ?? call.rows.length
      bytes += call.atomic?.bytes ?? call.bytes
      if (rank > 0 && (rows > this.limits.maxRows || bytes > this.limits.maxBytes)) return void (this.fit = rank)
    }
  }
}
