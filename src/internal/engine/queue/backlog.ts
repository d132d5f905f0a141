/**
 * The bounded queue: admits calls by rows and bytes, in arrival order, and
 * settles each one exactly once.
 *
 * Completing a `Deferred` runs its caller there and then, and the caller may
 * call straight back in. So every method finishes its bookkeeping first, and
 * wakes callers last.
 */
import * as Exit from "effect/Exit"
import * as Queue from "effect/Queue"
import type { WriteError } from "../../../Errors.ts"
import type { Access } from "../model/access.ts"
import { type Call, type Complete, Order } from "../model/call.ts"
import { Epochs } from "../model/epochs.ts"
import type { Limits } from "../model/limits.ts"
import { assert, move, type Settled } from "../model/moves.ts"
import type { Stopwatch } from "../model/stopwatch.ts"
import type { Telemetry } from "../observe/telemetry.ts"
import { Sequencer } from "./sequencer.ts"

export class Backlog {
  readonly epochs = new Epochs()
  readonly sequencer: Sequencer
  /** Calls that wait for room, oldest first. While there is one, no newcomer is let in. */
  readonly waiting = new Set<Call>()
  queuedRows = 0
  queuedBytes = 0
  /** Queued calls that cannot be shared between lanes. */
  queuedOrdered = 0
  /** Queued or in flight. Within `capacity`, unless they are all one call's. */
  heldRows = 0
  /** The number of the latest call whose subject differed from that of the call before it. */
  lastChangeOfSubject = 0
  private lastSubject: Call["subject"] | undefined
  private accepted = 0
  private heldBytes = 0
  /** Calls that have come back, and go before those in `queue`. The oldest is last. */
  private readonly returned: Array<Call> = []
  /** The oldest queued call, taken off `queue` to be looked at. */
  private head: Call | undefined
  /** Calls that were withdrawn but still sit in `queue`, which cannot remove from its middle. */
  private withdrawn = 0
  private readonly queue: Queue.Queue<Call>
  private readonly limits: Limits
  private readonly now: Stopwatch
  private acceptedAt = 0
  private readonly complete: Complete
  private readonly telemetry: Telemetry
  /** Calls have entered the queue, though no caller has just made them. */
  private readonly onRefill: () => void

  constructor(
    queue: Queue.Queue<Call>,
    limits: Limits,
    access: Access,
    now: Stopwatch,
    telemetry: Telemetry,
    complete: Complete,
    onRefill: () => void
  ) {
    this.sequencer = new Sequencer(access, (calls) => this.putBack(calls))
    this.onRefill = onRefill
    this.telemetry = telemetry
    this.complete = complete
    this.queue = queue
    this.limits = limits
    this.now = now
  }

  get isFull(): boolean {
    return this.waiting.size > 0 || this.heldRows >= this.limits.capacity || this.heldBytes >= this.limits.capacityBytes
  }

  hasRoomFor(call: Call): boolean {
    return this.waiting.size === 0 && this.fits(call)
  }

  /** Accepts the call, or puts it in line for room. */
  add(call: Call): void {
    this.epochs.enter(call)
    if (this.hasRoomFor(call)) return this.accept(call)
    move(call, "waitingForRoom")
    this.waiting.add(call)
  }

  peek(): Call | undefined {
    while (this.head?.state !== "queued") {
      if (this.head !== undefined) this.withdrawn--
      this.head = this.returned.pop() ?? this.dequeue()
      if (this.head === undefined) break
    }
    return this.head
  }

  /** Hands the call that `peek` gave to a flush. */
  advance(): void {
    this.leaveQueue(this.head!)
    move(this.head!, "running")
    this.head = undefined
  }

  /** Queues calls again, in their old places, now that what they waited for has settled. */
  private putBack(calls: ReadonlyArray<Call>): void {
    if (calls.length === 0) return
    if (this.head !== undefined) this.returned.push(this.head)
    this.head = undefined
    for (const call of calls) {
      call.wasTaken = true
      this.enterQueue(call)
      this.returned.push(call)
    }
    this.returned.sort((a, b) => b.number - a.number)
    this.onRefill()
  }

  /** Forgets a call that no flush has taken yet. */
  withdraw(call: Call): void {
    call.flush?.leave()
    this.release(call, "notWritten")
    this.sequencer.remove([call])
    this.epochs.leave(call)
    call.rows = []
    if (this.withdrawn > 1024 && this.withdrawn * 2 > Queue.sizeUnsafe(this.queue)) this.compact()
    this.wakeAccepted(this.admitWaiting())
    this.epochs.notify(this.complete)
  }

  /** Gives each call its outcome. */
  settle(calls: ReadonlyArray<Call>, state: Settled, exits: ReadonlyArray<Exit.Exit<unknown, WriteError>>): void {
    for (let i = 0; i < calls.length; i++) this.release(calls[i], state)
    this.sequencer.remove(calls)
    const admitted = this.admitWaiting()
    this.telemetry.queueDepth(this.heldRows)
    this.wakeAccepted(admitted)
    for (let i = 0; i < calls.length; i++) {
      calls[i].onSettled?.(calls[i], exits[i])
      // Only now, so that whoever `flush` wakes finds every receipt complete.
      this.epochs.leave(calls[i])
      this.complete(calls[i].deferred, exits[i])
    }
    this.epochs.notify(this.complete)
  }

  private fits(call: Call): boolean {
    const { capacity, capacityBytes } = this.limits
    return this.heldRows === 0
      || (this.heldRows + call.rows.length <= capacity && this.heldBytes + call.bytes <= capacityBytes)
  }

  private accept(call: Call): void {
    call.number = ++this.accepted
    if (call.subject !== this.lastSubject) this.lastChangeOfSubject = call.number
    this.lastSubject = call.subject
    // Without a linger the time feeds only a metric, which is not worth reading the clock for each call.
    if (this.limits.linger > 0 || this.queuedRows % 64 === 0) this.acceptedAt = this.now()
    call.queuedAt = this.acceptedAt
    this.heldRows += call.rows.length
    this.heldBytes += call.bytes
    this.sequencer.add(call)
    this.enterQueue(call)
    Queue.offerUnsafe(this.queue, call)
  }

  private enterQueue(call: Call): void {
    move(call, "queued")
    this.queuedRows += call.rows.length
    this.queuedBytes += call.bytes
    if (call.order >= Order.Keyed) this.queuedOrdered++
  }

  private admitWaiting(): ReadonlyArray<Call> {
    const admitted: Array<Call> = []
    for (const call of this.waiting) {
      if (!this.fits(call)) break
      this.waiting.delete(call)
      this.accept(call)
      admitted.push(call)
    }
    if (admitted.length > 0) this.onRefill()
    return admitted
  }

  private wakeAccepted(calls: ReadonlyArray<Call>): void {
    for (const { accepted } of calls) if (accepted !== undefined) this.complete(accepted, Exit.void)
  }

  private leaveQueue(call: Call): void {
    this.queuedRows -= call.rows.length
    this.queuedBytes -= call.bytes
    if (call.order >= Order.Keyed) this.queuedOrdered--
  }

  private release(call: Call, state: Settled): void {
    assert(call.epoch !== undefined, "a call is answered once")
    if (call.state === "waitingForRoom") this.waiting.delete(call)
    else {
      this.heldRows -= call.rows.length
      this.heldBytes -= call.bytes
    }
    if (call.state === "queued") {
      this.leaveQueue(call)
      this.withdrawn++
    }
    // A job marks its calls as written at once, so that the next flush need not wait for them to be answered.
    if (state !== "written" || call.state !== state) move(call, state)
  }

  private dequeue(): Call | undefined {
    const next = Queue.takeUnsafe(this.queue)
    return next?._tag === "Success" ? next.value : undefined
  }

  private compact(): void {
    for (let left = Queue.sizeUnsafe(this.queue); left > 0; left--) {
      const call = this.dequeue()!
      if (call.state === "queued") Queue.offerUnsafe(this.queue, call)
      else this.withdrawn--
    }
  }
}
