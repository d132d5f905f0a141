/** Finds a place for each call that has left a job: behind a claim, back in the queue, or beside the lanes. */
import type { JobContext } from "../job/job.ts"
import type { Departure } from "../job/worklist.ts"
import { type Call, mustFollow, Order } from "../model/call.ts"
import type { SideQueue } from "./sideQueue.ts"

export const handOn = (
  departures: ReadonlyArray<Departure>,
  side: SideQueue,
  { backlog, claims }: JobContext
): void => {
  const requeued: Array<Call> = []
  // A call in the queue has no claim, so only the queue can keep later calls behind it.
  let strictestRequeued: Order = Order.Free
  for (const [call, wanted] of departures.toSorted(([a], [b]) => a.number - b.number)) {
    const route = mustFollow(call.order, strictestRequeued) ? "queue" : wanted
    const isBlocked = route === "blocked"
    if (call.claim !== undefined && (route === "queue" || call.claim.isBlocked !== isBlocked)) {
      for (const freed of claims.release(call.claim)) requeued.push(freed)
      call.claim = undefined
    }
    if (call.claim === undefined && claims.hold(call)) continue
    if (route === "queue") {
      requeued.push(call)
      if (call.order > strictestRequeued) strictestRequeued = call.order
      continue
    }
    if (call.claim === undefined && call.order !== Order.Free) claims.stake(call, isBlocked)
    side.add(call, route)
  }
  backlog.putBack(requeued)
}
