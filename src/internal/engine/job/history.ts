/** Remembers how often each subject's recent calls were refused or blocked, and says how to send its next ones. */
import { Recent } from "../../row/recent.ts"
import type { Subject } from "../model/call.ts"

export interface Approach {
  /** Ask the database first which calls are likely to be refused. */
  readonly screens: boolean
  /** The most calls that should share an attempt. */
  readonly size: number
}

export const allTogether: Approach = { screens: false, size: Infinity }

// Sending calls to a screen in advance gains 0.6 with 1% duplicates, and fivefold with 10%. The constants are guesses.

/** With fewer failures than this to be expected in an attempt, it pays just to try. */
const negligible = 0.3
/** Above this rate, hardly any group passes, and every call is better off alone. */
const hopeless = 0.07
/** A screen costs about as much as sending this many calls alone. */
const leastGain = 10
/** Older failures fade once there are more than this. */
const memory = 16
/** After so many suspects in a row have passed, screens are ignored until so many calls have failed. */
const [leastFalseAlarms, failuresWithoutScreens] = [4, 100]

/** So many calls repay the cost of a shared transaction, and so many small ones show a steady load. */
const leastSeries = 24

export class History {
  /** When one of its calls last met a lock. */
  lockedAt = -Infinity
  /** Until then, unordered atomic calls that begin with it go alone, since one such call had to. */
  soloUntil = -Infinity
  /** How many flushes in a row have had only a few of its calls, with a statement each. */
  private smallSeries = 0
  /** It starts with some good calls, so that one failure does not end batching. */
  private calls = 30
  private failures = 0
  /** Failures that a screen missed, or could not have found. */
  private surprises = 0
  private passesInARow = 0
  private falseAlarmsInARow = 0
  private distrust = 0

  get trustsScreens(): boolean {
    return this.distrust === 0
  }

  /** A few calls that cannot share a statement are faster side by side: twice as fast with 2 callers, a third with 8. */
  prefersApart(calls: number): boolean {
    return calls < leastSeries && this.smallSeries >= leastSeries
  }

  sharedTransaction(calls: number): void {
    this.smallSeries = calls < leastSeries ? this.smallSeries + 1 : 0
  }

  passed(calls: number): void {
    this.calls += calls
    this.passesInARow += calls
  }

  /** `failures` of these `calls` failed, or are expected to. */
  failed(calls: number, failures: number, surprises: number): void {
    const weight = Math.min(1, memory / this.failures)
    this.calls = this.calls * weight + calls
    this.failures = this.failures * weight + failures
    this.surprises = this.surprises * weight + surprises
    this.passesInARow = 0
    if (surprises > 0 && this.distrust > 0) this.distrust--
  }

  /** A call that was expected to fail has passed. */
  falseAlarm(): void {
    this.failures = Math.max(this.surprises, this.failures - 1)
    if (++this.falseAlarmsInARow < leastFalseAlarms) return
    this.distrust = failuresWithoutScreens
    this.failures = this.surprises
  }

  /** A call that was expected to fail has done so. */
  trueAlarm(): void {
    this.falseAlarmsInARow = 0
  }

  /** A long run of passes outweighs what came before, so batches grow back quickly. */
  private rateOf(count: number): number {
    return Math.min(count / this.calls, 3 / this.passesInARow)
  }

  isTroubled(calls: number): boolean {
    const rate = this.rateOf(this.failures)
    return rate > hopeless || calls * rate >= negligible
  }

  approach(calls: number): Approach {
    if (!this.isTroubled(calls)) return allTogether
    const rate = this.rateOf(this.failures)
    const screens = this.trustsScreens && this.surprises < this.failures / 2 && calls * (1 - rate) >= leastGain
      && this.passesInARow < 3 * calls
    const left = screens ? this.rateOf(this.surprises) : rate
    return { screens, size: left > hopeless ? 1 : Math.floor(0.4 / left) }
  }
}

/** A subject that has never had a failure has no history, and pays nothing for this. */
export class Histories extends Recent<Subject, History> {
  of(subject: Subject): History {
    return this.obtain(subject, () => new History())
  }
}
