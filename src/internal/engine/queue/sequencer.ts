/**
 * The only place that knows the order of calls. An ordered call is here from its acceptance until it settles, wherever
 * it sits meanwhile, and nothing is sent before `Company.blockerOf` has cleared it. A call is only ever blocked by an
 * earlier one, so waits cannot form a ring.
 */
import type { Access } from "../model/access.ts"
import { type Call, operationsIn, Order, type Subject } from "../model/call.ts"
import { assert, isSettled, move } from "../model/moves.ts"
import { Line } from "./line.ts"
import { Company, follows, type Kind, kindOf, type Lines } from "./search.ts"

export class Sequencer implements Lines {
  readonly all = new Line()
  readonly staged = new Line()
  readonly lines = new Map<Kind, Map<Subject, Line>>()
  readonly access: Access
  size = 0
  private readonly blockers = new Map<Call, Call>()
  private readonly waiters = new Map<Call, Set<Call>>()
  /** The blockers that may only seem to conflict, since their subjects were unknown. */
  private readonly unread = new WeakSet<Call>()
  /** The kind under which each later stage's operation is in `lines`. */
  private readonly reached = new WeakMap<Call, Kind>()
  private readonly requeue: (calls: ReadonlyArray<Call>) => void

  constructor(access: Access, requeue: Sequencer["requeue"]) {
    this.access = access
    this.requeue = requeue
  }

  add(call: Call): void {
    if (call.order === Order.Free) return
    this.size++
    this.all.add(call)
    if (call.atomic === undefined) this.lineOf(call.order, call.subject).add(call)
    else if (call.atomic.hasOneStage) this.addOperations(call)
    else this.staged.add(call)
  }

  /** The call may wait long, so those behind it look again at whether they must. */
  stepAside(call: Call): void {
    const wasAside = call.hasSteppedAside
    call.hasSteppedAside = true
    this.update(call)
    if (!wasAside) this.wake([call])
  }

  /** Until its subjects are read, a call conflicts with everything. Its attempt reads them, and asks again. */
  isRead(call: Call): boolean {
    return operationsIn(call).every(({ subject }) => this.access.knows(subject))
  }

  /** More may be known of the call: its subjects, or another stage. */
  private update(call: Call): void {
    if (this.waiters.size > 0 && this.unread.has(call) && this.isRead(call)) {
      this.unread.delete(call)
      this.wake([call])
    }
    if (call.order !== Order.Free && call.atomic?.hasOneStage === false && call.hasSteppedAside) {
      this.addOperations(call)
    }
  }

  /** The calls have settled. */
  remove(calls: ReadonlyArray<Call>): void {
    if (this.size === 0 && this.blockers.size === 0) return
    for (let i = 0; i < calls.length; i++) {
      // One that waited for room has no number, and was never added.
      if (calls[i].order !== Order.Free && calls[i].number > 0) this.size--
      if (this.blockers.size > 0) this.unpark(calls[i])
    }
    if (this.all.operations.length > 2 * this.size) this.compact()
    this.wake(calls)
  }

  /** The call goes back to the queue once the blocker settles, steps aside, is read, or goes back itself. */
  park(call: Call, blocker: Call): void {
    assert(blocker.number < call.number && !isSettled(blocker), "a call waits only for an earlier, unsettled one")
    move(call, "behind")
    this.blockers.set(call, blocker)
    if (!this.isRead(blocker)) this.unread.add(blocker)
    ;(this.waiters.get(blocker) ?? this.waiters.set(blocker, new Set()).get(blocker)!).add(call)
    if (blocker.hasSteppedAside) this.stepAside(call)
  }

  /** For calls that are to be sent together or in turn, in their order: who blocks each of those that must wait. */
  blockersOf(calls: ReadonlyArray<Call>, outsiders?: ReadonlySet<Call>): ReadonlyMap<Call, Call> {
    const blockers = new Map<Call, Call>()
    if (this.size === 0) return blockers
    for (const call of calls) this.update(call)
    if (outsiders === undefined && this.areFirst(calls)) return blockers
    const company = new Company(this)
    for (const call of calls) {
      const blocker = company.blockerOf(call)
      if (blocker !== undefined) blockers.set(call, blocker)
      else if (!outsiders?.has(call)) company.add(call)
    }
    return blockers
  }

  /** The subjects of the earlier calls that these would pass. */
  subjectsPassedBy(calls: ReadonlyArray<Call>): ReadonlyArray<Subject> {
    if (this.size === 0 || this.areFirst(calls)) return []
    const company = new Company(this)
    for (const call of calls) company.add(call)
    const order = calls.reduce<Order>((most, call) => call.order > most ? call.order : most, Order.Free)
    const last = calls[calls.length - 1]
    return [...this.lines].flatMap(([kind, lines]) =>
      follows(order, kind)
        ? [...lines].flatMap(([subject, line]) => company.firstOutsider(line, last) ? [subject] : [])
        : []
    )
  }

  /** The usual case, which needs no search: no other ordered call is earlier than any of these. */
  private areFirst(calls: ReadonlyArray<Call>): boolean {
    const { operations } = this.all
    let place = this.all.start
    for (let i = 0; i < calls.length; i++) {
      if (calls[i] === operations[place]) place++
      else if (place < operations.length && operations[place].number < calls[i].number) return false
    }
    return true
  }

  private addOperations(call: Call): void {
    const kind = kindOf(call)
    for (const operation of operationsIn(call)) {
      if (this.reached.get(operation) === kind) continue
      this.reached.set(operation, kind)
      operation.owner = call
      this.lineOf(kind, operation.subject).add(operation)
    }
  }

  private lineOf(kind: Kind, subject: Subject): Line {
    const lines = this.lines.get(kind) ?? this.lines.set(kind, new Map()).get(kind)!
    return lines.get(subject) ?? lines.set(subject, new Line()).get(subject)!
  }

  private unpark(call: Call): void {
    const blocker = this.blockers.get(call)
    if (blocker !== undefined) this.waiters.get(blocker)?.delete(call)
    this.blockers.delete(call)
  }

  /** A whole chain goes back at once, so that it can share a flush. */
  private wake(calls: ReadonlyArray<Call>): void {
    if (this.waiters.size === 0) return
    const chain = [...calls]
    for (const call of chain) {
      for (const waiter of this.waiters.get(call) ?? []) {
        this.blockers.delete(waiter)
        waiter.hasSteppedAside = waiter.lockWait !== undefined
        chain.push(waiter)
      }
      this.waiters.delete(call)
    }
    this.requeue(chain.slice(calls.length))
  }

  private compact(): void {
    this.all.compact()
    this.staged.compact()
    for (const lines of this.lines.values()) {
      for (const [subject, line] of lines) {
        line.compact()
        if (line.operations.length === 0) lines.delete(subject)
      }
    }
  }
}
