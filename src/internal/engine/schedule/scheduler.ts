/**
 * Decides which calls get a connection next. A flush runs in a lane. Calls that
 * would hold a lane up go to the side queue, or are parked behind an earlier call.
 */
import { allTogether, type Approach } from "../job/history.ts"
import { Job, type JobContext } from "../job/job.ts"
import { Loop } from "../job/loop.ts"
import { type Call, type FlushRecord, mustFollow, Order } from "../model/call.ts"
import { isSettled } from "../model/moves.ts"
import type { Backlog } from "../queue/backlog.ts"
import { type Batch, flushCause, laneOrderOf, leastShare, shareFor, takeBatch } from "./due.ts"
import { type Line, type SideJob, SideQueue } from "./sideQueue.ts"
import { Turns } from "./turns.ts"

/** A flush that takes longer may be waiting for its table's lock, which no timeout inside its statement can bound. */
const stallMillis = 50

interface Running {
  readonly job: Job
  readonly startedAt: number
  /** While it occupies a lane. */
  batch: Batch | undefined
  readonly side: SideJob | undefined
  /** The lines in which it counts since it stalled, and whether as one of the few whole jobs that each may have. */
  lines: ReadonlyArray<readonly [Line, isWhole: boolean]>
  readonly loop: Loop
}

export interface SchedulerContext
  extends
    Omit<JobContext, "mustNotStall" | "mayWait" | "mayNowBePassed" | "isBesideLanes" | "takeSideCalls" | "aboutToEnd">
{
  readonly backlog: Backlog
  /** Has the flush fiber dispatch, at the end of the tick. */
  readonly wake: () => void
  /** What the flush fiber does after it has dispatched. */
  readonly keepWatch: () => void
}

export class Scheduler {
  /** A flush that has left its lane and is waking its callers. It will then dispatch what they have queued. */
  private ending: Job | undefined
  private isDispatching = false
  /** Each running job has a slot, and each slot one connection. */
  private readonly slots: Array<Running | undefined> = []
  private running = 0
  private lanes = 0
  private lanesGoFirst = true
  private isStarting = false
  private isStopped = false
  /** The most connections in use at once. A tenth of the pool is left to the app. */
  private readonly budget: number
  private readonly side: SideQueue
  private readonly turns: Turns
  private readonly context: SchedulerContext & JobContext

  constructor(context: SchedulerContext) {
    const { poolSize } = context.writer
    this.budget = Math.max(1, poolSize - Math.ceil(poolSize / 10))
    this.side = new SideQueue(context.limits, context.histories, context.writer, context.now)
    this.turns = new Turns(this.budget, context.limits, context.now)
    this.context = {
      ...context,
      mustNotStall: (slot) => this.mustNotStall(slot),
      // However many such calls meet a lock, a turn and one more job still have a connection.
      mayWait: (slot) => slot < this.budget - 2,
      mayNowBePassed: () => context.backlog.queuedRows > 0 ? context.wake() : undefined,
      isBesideLanes: (slot) => this.slots[slot]!.side !== undefined,
      takeSideCalls: () => this.takeSideCalls(),
      aboutToEnd: (slot) => this.aboutToEnd(slot)
    }
  }

  /** When there may be work although nothing has happened. */
  get nextDeadline(): number {
    const { backlog, limits } = this.context
    // Even if it is past: the pause may have ended since `dispatch` looked.
    let deadline = this.side.blocked > 0 && this.running === 0 ? this.turns.resumeAt : this.side.resumeAt
    const oldest = backlog.peek()
    if (oldest === undefined) return deadline
    for (const slot of this.slots) {
      if (slot !== undefined && this.mayBePassed(slot)) deadline = Math.min(deadline, slot.startedAt + stallMillis)
    }
    const isFree = this.hasFreeLane && !mustFollow(laneOrderOf(oldest), this.orderAhead)
    return isFree ? Math.min(deadline, oldest.queuedAt + limits.linger) : deadline
  }

  /** The lanes and the side queue take turns at having first pick. */
  dispatch(): void {
    this.isDispatching = true
    this.releaseStalledLanes()
    if (!this.lanesGoFirst) this.startSideJobs(0)
    this.startFlushes()
    this.startSideJobs(0)
    this.isDispatching = false
  }

  get isAboutToDispatch(): boolean {
    return this.ending !== undefined
  }

  /** Stops the running jobs, which settle their own calls. One that is in the middle of a step ends right after it. */
  stop(): void {
    this.isStopped = true
    for (const slot of this.slots) slot?.loop.stop()
  }

  noticeInterruption(): void {
    for (const slot of this.slots) slot?.job.noticeInterruption()
  }

  get isIdle(): boolean {
    return this.running === 0
  }

  takeSideCalls(): ReadonlyArray<Call> {
    return this.side.takeAll()
  }

  /** A lane may have the app's part of the pool if that is no larger than `concurrency`, or all the rest is stuck. */
  private get hasFreeLane(): boolean {
    const { limits, writer } = this.context
    if (this.lanes >= limits.concurrency || this.running >= writer.poolSize) return false
    return this.running < this.budget || this.running === this.lanes
      || this.slots.every((slot) => slot === undefined || slot.lines.length > 0 || slot.side?.turn !== undefined)
  }

  private get orderAhead(): Order {
    let order: Order = Order.Free
    for (const slot of this.slots) if (slot?.batch !== undefined && slot.batch.order > order) order = slot.batch.order
    return order
  }

  private startFlushes(): void {
    const { backlog, limits, now, telemetry } = this.context
    const loops: Array<Loop> = []
    const flushes: Array<FlushRecord> = []
    while (this.hasFreeLane && !this.isStopped) {
      const cause = flushCause(backlog, limits, now)
      if (cause === undefined) break
      const queued = backlog.queuedRows
      const divert = (call: Call) => this.side.wants(call, queued)
      const share = shareFor(this.context, limits.concurrency - this.lanes)
      const taken = takeBatch(this.context, share, this.orderAhead, divert)
      if (taken === undefined) break
      const { batch, diverted } = taken
      flushes.push(telemetry.startFlush(diverted.length === 0 ? batch.calls : [...batch.calls, ...diverted], cause))
      for (const call of diverted) this.side.add(call, call.atomic === undefined ? "untried" : "alone")
      if (batch.calls.length === 0) continue
      this.lanes++
      this.lanesGoFirst = false
      loops.push(this.assign(batch.calls, this.approachTo(batch.calls), batch, undefined))
    }
    // Only now, since a job may end, and wake its callers, before `start` returns.
    for (const loop of loops) loop.start()
    for (const flush of flushes) flush.report()
  }

  /** Unordered calls of a troubled subject never reach a lane, so this is for ordered ones. */
  private approachTo(calls: ReadonlyArray<Call>): Approach {
    const { histories } = this.context
    if (histories.size === 0) return allTogether
    const { subject } = calls[0]
    const history = histories.get(subject)
    return history !== undefined && calls.every((call) => call.subject === subject)
      ? history.approach(calls.length)
      : allTogether
  }

  /** Leaves `spare` connections unused. */
  private startSideJobs(spare: number): void {
    if (this.isStarting) return
    this.side.resumeAt = Infinity
    if (this.side.isEmpty) return
    this.isStarting = true
    while (this.running < this.budget - spare && !this.isStopped) {
      const next = this.side.next(
        Math.max(1, this.budget - 1),
        this.side.blocked > 0 && (this.turns.running === 0 || this.running < this.budget - 1)
          ? this.turns.available
          : undefined,
        this.context.mayWait(this.freeSlot)
      )
      if (next === undefined) break
      const { approach, calls, isWhole, route } = next
      if (route === "untried" && !isWhole && calls.length === 1) {
        const shares = this.context.writer.wayOf(calls[0].subject) === "statement"
        this.context.telemetry.alone(calls[0], shares ? "refusals" : "unshareable")
      }
      this.lanesGoFirst = true
      this.assign(calls, approach, undefined, next).start()
    }
    this.isStarting = false
  }

  private get freeSlot(): number {
    let slot = 0
    while (this.slots[slot] !== undefined) slot++
    return slot
  }

  private assign(calls: ReadonlyArray<Call>, approach: Approach, batch: Batch | undefined, side: SideJob | undefined) {
    const slot = this.freeSlot
    const turnMillis = side?.turn && this.turns.start(side.turn, calls, this.side.blocked)
    const job = new Job(calls, approach, slot, this.context, turnMillis)
    const loop = new Loop(job, this.context, () => this.ended(slot, job))
    this.slots[slot] = { job, startedAt: this.context.now(), batch, side, lines: [], loop }
    this.running++
    return loop
  }

  /**
   * Dispatching here, and not at the end of the tick, gains a lone caller a fifth. A job that ends without having waited
   * must not, or busy callers could keep the event loop from turning.
   */
  private aboutToEnd(slot: number): void {
    const { batch, job } = this.slots[slot]!
    if (batch === undefined || this.isDispatching || this.ending !== undefined) return
    if (job.worklist.departures.length > 0) return
    this.ending = job
    this.vacate(slot)
    // The server works on the next flush while this one's callers are woken. A few calls do better to wait for those.
    if (this.context.backlog.queuedRows >= leastShare) this.dispatch()
  }

  private ended(slot: number, job: Job): void {
    const { backlog, keepWatch, wake } = this.context
    if (this.ending !== job) this.vacate(slot)
    else {
      this.ending = undefined
      // Its callers have had their chance to queue again, so they need not wait for the end of the tick.
      if (backlog.queuedRows > 0) {
        this.dispatch()
        return keepWatch()
      }
    }
    // While calls are queued, the last connection is the flush fiber's to give.
    this.startSideJobs(backlog.queuedRows > 0 ? 1 : 0)
    wake()
  }

  private vacate(slot: number): void {
    const { batch, job, lines, side, startedAt } = this.slots[slot]!
    this.slots[slot] = undefined
    this.running--
    if (batch !== undefined) this.lanes--
    const { departures } = job.worklist
    for (const [call, route] of departures) this.side.add(call, route)
    for (const [line, isWhole] of lines) this.side.ended(line, isWhole)
    if (side !== undefined) this.side.finished(side, startedAt)
    if (side?.turn !== undefined) {
      this.side.endedTurn(side.line, side.turn, departures.length === 0)
      this.turns.end(side.turn, departures.length === 0)
    }
  }

  /** Only calls of another subject can gain by passing a flush. A call that is alone may wait for a row, too. */
  private mayBePassed({ batch, job }: Running): boolean {
    const { backlog, limits, writer } = this.context
    return batch !== undefined && writer.canStall && limits.concurrency > 1
      && (backlog.lastChangeOfSubject > batch.calls[0].number || job.mayWaitAlone)
  }

  /** A stalled flush goes on, but gives up its lane. It counts towards its subjects' own limit. */
  private releaseStalledLanes(): void {
    const { backlog, now, sequencer } = this.context
    if (this.lanes === 0 || backlog.queuedRows === 0) return
    for (const slot of this.slots) {
      if (slot === undefined || !this.mayBePassed(slot) || now() - slot.startedAt < stallMillis) continue
      const calls = slot.batch!.calls.filter((call) => !isSettled(call))
      // All its stages are known by now, so the calls that need none of them can pass.
      if (calls.length === 1 && (calls[0].atomic?.isLastStage ?? calls[0].subject._tag === "Statement")) {
        sequencer.stepAside(calls[0])
      }
      slot.lines = Array.from(new Set(calls.map(({ subject }) => subject)), (subject) => {
        // A lone call may be waiting for one row, which the table's other calls do not need.
        const isWhole = subject._tag === "Table" && !slot.job.mayWaitAlone
        return [this.side.started(subject, isWhole), isWhole]
      })
      slot.batch = undefined
      this.lanes--
    }
  }

  private mustNotStall(own: number): boolean {
    const { backlog, now } = this.context
    if (own >= this.budget) return true
    if (own === this.budget - 1 && backlog.lastChangeOfSubject > 1) return true
    if (this.running === 1) return false
    const stalledBefore = now() - stallMillis
    return this.slots.some((slot, i) =>
      i !== own && slot !== undefined && slot.startedAt < stalledBefore && slot.side?.route !== "blocked"
    )
  }
}
