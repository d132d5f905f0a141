/**
 * Calls that run beside the lanes, by subject. They are served in whatever order is fair and fast,
 * since each attempt asks the sequencer first.
 */
import * as MutableList from "effect/MutableList"
import { allTogether, type Approach, type Histories } from "../job/history.ts"
import type { Route } from "../job/worklist.ts"
import type { Call, Subject } from "../model/call.ts"
import type { Limits } from "../model/limits.ts"
import { move, moveAll } from "../model/moves.ts"
import type { Stopwatch } from "../model/stopwatch.ts"
import type { Writer } from "../model/writer.ts"
import { shareOf } from "./due.ts"
import type { Turn } from "./turns.ts"

export interface Line extends Readonly<Record<Route, MutableList.MutableList<Call>>> {
  readonly subject: Subject
  /** Its jobs that are running, and how many of those hold as many calls as they could get. */
  running: number
  runningWhole: number
  /** How many blocked calls to try together. It doubles while they pass, as they do once the lock has gone. */
  readonly turnSize: Record<Turn, number>
  /** For statements that cannot be merged: the latest job was quick, and no large one has been slow since this time. */
  isQuick: boolean
  slowUntil: number
  /** When its latest job started. */
  startedAt: number
  /** Its running jobs that wait for a lock. */
  readonly turns: Record<Turn, number>
}

export interface SideJob {
  readonly line: Line
  readonly route: Route
  readonly calls: ReadonlyArray<Call>
  readonly approach: Approach
  readonly isWhole: boolean
  /** For blocked calls. */
  readonly turn?: Turn
}

/**
 * Statements that cannot be merged get a connection each, unless many wait and each is quick. One transaction then takes
 * them in a pipeline, which doubles the rate of a simple one. The sizes and times are guesses.
 */
const pipeline = { leastCalls: 32, mostCalls: 512, millis: 5, millisForEach: 0.25 }

/**
 * On the last connections a statement needs a limit on locks, and so is not prepared. If it is quick, and so many of its
 * kind are running, it waits up to this long for one of them to end. With 8 callers that gains a fifth.
 */
const holdBack = { leastRunning: 4, millis: 50 }

export class SideQueue {
  blocked = 0
  /** When `next` may give a job that it has held back. */
  resumeAt = Infinity
  private queued = 0
  /** In the order in which they get their turns. A line exists while it has a call or a job. */
  private readonly lines = new Map<Subject, Line>()
  private readonly limits: Limits
  private readonly histories: Histories
  private readonly writer: Writer
  private readonly now: Stopwatch

  constructor(limits: Limits, histories: Histories, writer: Writer, now: Stopwatch) {
    this.now = now
    this.writer = writer
    this.limits = limits
    this.histories = histories
  }

  get isEmpty(): boolean {
    return this.queued === 0
  }

  /** Whether a new call, one of so many, is better off here than in a lane. */
  wants({ atomic, subject }: Call, calls: number): boolean {
    if (atomic !== undefined) {
      const soloUntil = this.histories.get(atomic.operations[0].subject)?.soloUntil
      return (soloUntil !== undefined && this.now() < soloUntil)
        || atomic.operations.some((operation) => this.isUnmerged(operation.subject))
    }
    if (this.isUnmerged(subject)) return true
    if (this.lines.size === 0 && this.histories.size === 0) return false
    return this.lines.has(subject) || this.histories.get(subject)?.isTroubled(calls) === true
      || this.prefersApart(subject, calls)
  }

  private prefersApart(subject: Subject, calls: number): boolean {
    return this.histories.get(subject)?.prefersApart(calls) === true && this.writer.wayOf(subject) === "transaction"
  }

  add(call: Call, route: Route): void {
    move(call, route)
    MutableList.append(this.lineOf(call.subject)[route], call)
    this.queued++
    if (route === "blocked") this.blocked++
  }

  /**
   * The next job. No subject gets more than `share` at once, turns aside. Blocked calls get one only if a turn is
   * `available`. `mayWait`: a lone call would need no limit on locks.
   */
  next(share: number, available: Turn | undefined, mayWait: boolean): SideJob | undefined {
    if (this.isEmpty) return undefined
    for (const line of this.lines.values()) {
      const job = line.running - line.turns.short - line.turns.patient < share
        ? this.jobFrom(line, available, mayWait)
        : undefined
      if (job === undefined) continue
      this.lines.delete(line.subject)
      this.lines.set(line.subject, line)
      this.started(line.subject, job.isWhole).startedAt = this.now()
      return job
    }
    return undefined
  }

  started(subject: Subject, isWhole: boolean): Line {
    const line = this.lineOf(subject)
    line.running++
    if (isWhole) line.runningWhole++
    return line
  }

  ended(line: Line, isWhole: boolean): void {
    line.running--
    if (isWhole) line.runningWhole--
    this.dropIfIdle(line)
  }

  finished({ calls, isWhole, line }: SideJob, startedAt: number): void {
    if (line.subject._tag === "Statement") {
      const now = this.now()
      line.isQuick = now - startedAt < pipeline.millis + calls.length * pipeline.millisForEach
      if (isWhole && !line.isQuick) line.slowUntil = now + 10 * (now - startedAt)
    }
    this.ended(line, isWhole)
  }

  endedTurn(line: Line, turn: Turn, hasPassed: boolean): void {
    line.turns[turn]--
    line.turnSize[turn] = hasPassed ? line.turnSize[turn] * 2 : 1
  }

  takeAll(): ReadonlyArray<Call> {
    const calls = [...this.lines.values()].flatMap((line) => {
      const taken = [line.alone, line.blocked, line.untried].flatMap(MutableList.takeAll)
      this.dropIfIdle(line)
      return taken
    })
    this.queued = this.blocked = 0
    return calls
  }

  private isUnmerged(subject: Subject): boolean {
    return subject._tag === "Statement" && (this.writer.wayOf(subject) ?? "statement") !== "statement"
  }

  private jobFrom(line: Line, available: Turn | undefined, mayWait: boolean): SideJob | undefined {
    const job = (route: Route, size: number, approach = allTogether, isWhole = false): SideJob => ({
      line,
      route,
      calls: this.take(line, route, size),
      approach,
      isWhole
    })
    if (available !== undefined && line.blocked.length > 0) {
      const turn = line.turns.patient > 0 ? "short" : available
      line.turns[turn]++
      return { ...job("blocked", line.turnSize[turn]), turn }
    }
    if (this.histories.get(line.subject)?.trustsScreens === false) this.clearSuspects(line)
    if (line.alone.length > 0) return job("alone", 1)
    if (line.untried.length === 0) return undefined
    // Several go to the writer together, which checks that they still cannot share.
    if (line.untried.length === 1 && this.writer.wayOf(line.subject) === "alone") return job("untried", 1)
    if (this.prefersApart(line.subject, line.untried.length)) return job("untried", 1)
    const approach = this.histories.get(line.subject)?.approach(line.untried.length) ?? allTogether
    if (this.isUnmerged(line.subject)) {
      // Two pipelines would soon want the same rows, and deadlock.
      if (line.runningWhole > 0) return undefined
      const size = Math.min(line.untried.length, approach.size, pipeline.mostCalls)
      const shares = size >= pipeline.leastCalls && line.isQuick && this.now() >= line.slowUntil
      if (shares) return job("untried", size, allTogether, true)
      return mayWait || !this.holdsBack(line) ? job("untried", 1) : undefined
    }
    if (approach.screens || approach === allTogether) {
      const free = this.limits.concurrency - line.runningWhole
      return free > 0
        ? job("untried", this.limits.linger > 0 ? Infinity : shareOf(line.untried.length, free), approach, true)
        : undefined
    }
    // A whole job's callers will soon be back, and then there may be enough to screen.
    return line.runningWhole === 0 ? job("untried", approach.size) : undefined
  }

  private holdsBack({ isQuick, running, startedAt }: Line): boolean {
    const until = startedAt + holdBack.millis
    if (!isQuick || running < holdBack.leastRunning || this.now() >= until) return false
    this.resumeAt = Math.min(this.resumeAt, until)
    return true
  }

  private clearSuspects(line: Line): void {
    for (const call of MutableList.takeAll(line.alone)) {
      if (call.screened === "suspect") {
        call.screened = undefined
        move(call, "untried")
      }
      MutableList.append(line[call.state as Route], call)
    }
  }

  private take(line: Line, route: Route, size: number): ReadonlyArray<Call> {
    const list = line[route]
    const calls: Array<Call> = []
    for (let rows = 0, bytes = 0; calls.length < size && list.length > 0;) {
      const call = MutableList.take(list) as Call
      rows += call.rows.length
      bytes += call.bytes
      if (calls.length > 0 && (rows > this.limits.maxRows || bytes > this.limits.maxBytes)) {
        MutableList.prepend(list, call)
        break
      }
      calls.push(call)
    }
    this.queued -= calls.length
    if (route === "blocked") this.blocked -= calls.length
    moveAll(calls, "running")
    return calls.sort((a, b) => a.number - b.number)
  }

  private lineOf(subject: Subject): Line {
    let line = this.lines.get(subject)
    if (line === undefined) {
      const [alone, blocked, untried] = [MutableList.make<Call>(), MutableList.make<Call>(), MutableList.make<Call>()]
      const [turns, turnSize] = [{ short: 0, patient: 0 }, { short: 1, patient: 1 }]
      const idle = { running: 0, runningWhole: 0, isQuick: false, slowUntil: 0, startedAt: 0 }
      this.lines.set(subject, line = { subject, alone, blocked, untried, turns, turnSize, ...idle })
    }
    return line
  }

  private dropIfIdle({ alone, blocked, running, subject, untried }: Line): void {
    if (running + alone.length + blocked.length + untried.length === 0) this.lines.delete(subject)
  }
}
