/**
 * Shares a few connections among the calls that wait for locks. Most turns are short, so that each call soon finds
 * out that its lock has gone. Some are patient: a row that is never free goes only to those who stay in line for it.
 * Neither kind is for speed. With only short turns such a call fails, and with only patient ones a call waits for seconds
 * after its lock has gone.
 */
import type { Call } from "../model/call.ts"
import type { Limits } from "../model/limits.ts"
import { lockMillis } from "../model/lockWait.ts"
import type { Stopwatch } from "../model/stopwatch.ts"

export type Turn = "short" | "patient"

/** Every blocked call has a turn about this often. */
const roundMillis = 500
/** The pause between turns, when there is no connection to spare for them. */
const pauseMillis = 25
/**
 * The longest patient turns. Calls that share one, and rows whose order the batcher has chosen, give way before the
 * default `deadlock_timeout` could make the app a victim.
 */
const longest = { shared: 400, manyRows: 900, onlyConnection: 1000, any: 5000 }

export class Turns {
  running = 0
  resumeAt = 0
  private patient = 0
  private patienceResumesAt = 0
  private readonly most: number
  private readonly isCramped: boolean
  private readonly limits: Limits
  private readonly now: Stopwatch

  constructor(budget: number, limits: Limits, now: Stopwatch) {
    this.most = Math.max(1, Math.floor(budget / 3))
    this.isCramped = budget === 1
    this.limits = limits
    this.now = now
  }

  /** The longest kind of turn that may start now. */
  get available(): Turn | undefined {
    if (this.running >= this.most) return undefined
    const now = this.now()
    if (now < this.resumeAt) return undefined
    return this.patient < Math.max(1, this.most - 1) && now >= this.patienceResumesAt ? "patient" : "short"
  }

  /** Gives its length. `others` are the blocked calls that have no turn at present. */
  start(turn: Turn, calls: ReadonlyArray<Call>, others: number): number {
    this.running++
    if (turn === "patient") this.patient++
    const now = this.now()
    const millis = turn === "patient" ? this.patience(calls, now) : this.fairShare(calls, others)
    const left = calls.reduce((least, { lockWait }) => Math.min(least, lockWait?.millisLeft(now) ?? least), millis)
    return Math.max(lockMillis.probe, Math.ceil(Math.min(left, this.limits.flushTimeout / 2)))
  }

  end(turn: Turn, hasPassed: boolean): void {
    this.running--
    if (turn === "patient") this.patient--
    if (hasPassed) return
    if (this.isCramped) this.resumeAt = this.now() + pauseMillis
    if (turn === "patient" && this.most === 1) this.patienceResumesAt = this.now() + roundMillis
  }

  private fairShare(calls: ReadonlyArray<Call>, others: number): number {
    if (this.isCramped || calls.length > 1) return lockMillis.probe
    return roundMillis * Math.min(1, (this.most - this.patient) / (others + 1))
  }

  private patience(calls: ReadonlyArray<Call>, now: number): number {
    const waited = now - (calls[0].lockWait?.since ?? now)
    const millis = this.most === 1
      ? Math.min(longest.onlyConnection, Math.max(roundMillis / 2, waited / 10))
      : Math.max(roundMillis, 2 * waited)
    if (calls.length > 1) return Math.min(millis, longest.shared)
    return Math.min(millis, calls[0].rows.length > 1 && waited < longest.any ? longest.manyRows : longest.any)
  }
}
