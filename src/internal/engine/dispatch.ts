/** Decides when a flush is due, and which calls go in it. */
import type { Backlog } from "./backlog.ts"
import type { Batch } from "./batch.ts"
import { type Call, mustFollow, Order } from "./call.ts"
import type { FlushCause } from "./epochs.ts"
import type { Limits } from "./limits.ts"

/** Fewer rows than this gain nothing from a lane of their own. */
const leastShare = 64

/** Why the queue should be flushed now, or `undefined` if it is empty or may linger on. */
export const flushCause = (backlog: Backlog, limits: Limits, now: number): FlushCause | undefined => {
  const oldest = backlog.peek()
  if (oldest === undefined) return undefined
  if (backlog.queuedRows >= Math.min(limits.flushAt, limits.maxRows)) return "rows"
  if (backlog.queuedBytes >= limits.maxBytes) return "bytes"
  if (oldest.epoch!.sealedBy !== undefined) return oldest.epoch!.sealedBy
  if (backlog.isFull) return "full"
  if (limits.linger === 0) return "idle"
  return now - oldest.queuedAt >= limits.linger ? "linger" : undefined
}

/**
 * Takes the oldest calls that fit in one flush and need not wait for the
 * flushes in flight, whose strictest order is `ahead`.
 */
export const takeBatch = (backlog: Backlog, limits: Limits, freeLanes: number, ahead: Order): Batch | undefined => {
  // Callers that are shared between lanes come back at different times, so Node and the server both stay busy.
  const share = limits.linger === 0 && backlog.queuedOrdered === 0
    ? Math.ceil(backlog.queuedRows / Math.max(1, Math.min(freeLanes, Math.floor(backlog.queuedRows / leastShare))))
    : Infinity
  const calls: Array<Call> = []
  let rows = 0
  let bytes = 0
  let order: Order = Order.Free
  for (let call = backlog.peek(); call !== undefined && rows < share; call = backlog.peek()) {
    if (mustFollow(call.order, ahead)) break
    if (rows > 0 && (rows + call.rows.length > limits.maxRows || bytes + call.bytes > limits.maxBytes)) break
    backlog.advance()
    calls.push(call)
    rows += call.rows.length
    bytes += call.bytes
    if (call.order > order) order = call.order
  }
  return rows === 0 ? undefined : { calls, rows, bytes, order }
}
