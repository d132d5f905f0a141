/** Decides when a flush is due, and which calls go in it. */
import { type Call, hasOnlyPlainInserts, locksRows, mustFollow, Order } from "../model/call.ts"
import type { FlushCause } from "../model/epochs.ts"
import type { Limits } from "../model/limits.ts"
import type { Stopwatch } from "../model/stopwatch.ts"
import type { Backlog } from "../queue/backlog.ts"
import { Company } from "../queue/search.ts"

/** Fewer rows than this gain nothing from a lane of their own. */
export const leastShare = 64

/** The calls that one flush takes from the queue to a lane. */
export interface Batch {
  readonly calls: ReadonlyArray<Call>
  /** The strictest `laneOrderOf` among its calls. */
  readonly order: Order
}

/** Two flushes that locked the same rows would deadlock, so they take turns even if their calls have no order. */
export const laneOrderOf = ({ order, subject }: Call): Order =>
  order === Order.Free && locksRows(subject) ? Order.Keyed : order

/** Callers that are shared between lanes come back at different times, so Node and the server both stay busy. */
export const shareOf = (rows: number, freeLanes: number): number =>
  Math.ceil(rows / Math.max(1, Math.min(freeLanes, Math.floor(rows / leastShare))))

/** Why the queue should be flushed now, or `undefined` if it is empty or may linger on. */
export const flushCause = (backlog: Backlog, limits: Limits, now: Stopwatch): FlushCause | undefined => {
  const oldest = backlog.peek()
  if (oldest === undefined) return undefined
  if (backlog.queuedRows >= Math.min(limits.flushAt, limits.maxRows)) return "rows"
  if (backlog.queuedBytes >= limits.maxBytes) return "bytes"
  if (oldest.epoch!.sealedBy !== undefined) return oldest.epoch!.sealedBy
  if (backlog.isFull) return "full"
  if (limits.linger === 0 || oldest.wasTaken) return "idle"
  return now() - oldest.queuedAt >= limits.linger ? "linger" : undefined
}

interface Sources {
  readonly backlog: Backlog
  readonly limits: Limits
}

/** Orders with their lines share the lanes as plain inserts do. With 1,024 callers, that gains a third over one lane. */
const sharesLanes = (call: Call): boolean => call.isExpectedPlain && hasOnlyPlainInserts(call)

/** The most queued rows for the next flush. */
export const shareFor = ({ backlog, limits }: Sources, freeLanes: number): number => {
  if (limits.linger > 0) return Infinity
  const oldest = backlog.peek()!
  const isFree = backlog.queuedOrdered === 0 && laneOrderOf(oldest) === Order.Free
  return isFree || sharesLanes(oldest) ? shareOf(backlog.queuedRows, freeLanes) : Infinity
}

/**
 * Takes the oldest calls that fit in one flush. `ahead` is the strictest order in the lanes: a call that follows it
 * stays in the queue, unless it `sharesLanes` and conflicts with nothing. On the way, this parks the calls that must
 * follow one outside the lanes, and sets apart those that `divert` asks for.
 */
export const takeBatch = (
  { backlog, limits }: Sources,
  share: number,
  ahead: Order,
  divert: (call: Call) => boolean
): { readonly batch: Batch; readonly diverted: ReadonlyArray<Call> } | undefined => {
  const [calls, diverted]: [Array<Call>, Array<Call>] = [[], []]
  // If every ordered call is in the queue, they all leave it in order.
  const company = backlog.sequencer.size === backlog.queuedOrdered ? undefined : new Company(backlog.sequencer)
  let rows = 0
  let bytes = 0
  const queued = backlog.queuedRows
  let order: Order = Order.Free
  for (let call = backlog.peek(); call !== undefined; call = backlog.peek()) {
    if (rows > 0 && queued - backlog.queuedRows >= share) break
    if (rows > 0 && (rows + call.rows.length > limits.maxRows || bytes + call.bytes > limits.maxBytes)) break
    const isDiverted = call.order === Order.Free && order !== Order.Barrier && divert(call)
    const followsLane = mustFollow(isDiverted ? Order.Free : laneOrderOf(call), ahead)
    if (followsLane && !(ahead === Order.Keyed && queued >= leastShare && sharesLanes(call))) break
    const blocker = company?.blockerOf(call)
    if (followsLane && blocker !== undefined) break
    backlog.advance()
    if (blocker !== undefined && backlog.sequencer.isRead(call)) {
      backlog.sequencer.park(call, blocker)
      if (call.atomic !== undefined) company!.forget()
      continue
    }
    company?.add(call)
    rows += call.rows.length
    bytes += call.bytes
    ;(isDiverted ? diverted : calls).push(call)
    if (!isDiverted && laneOrderOf(call) > order) order = laneOrderOf(call)
  }
  return rows === 0 ? undefined : { batch: { calls, order }, diverted }
}
