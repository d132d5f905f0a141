/** Finds the calls of an attempt that turn out to have to wait for an earlier one, now that more is known of them. */
import { type Call, Claim, hasOnlyPlainInserts, Order } from "../model/call.ts"
import type { Writer } from "../model/writer.ts"
import type { Backlog } from "../queue/backlog.ts"
import { Claims } from "../queue/claims.ts"
import type { Departure } from "./worklist.ts"

interface Surroundings {
  readonly writer: Writer
  readonly claims: Claims
  readonly backlog: Backlog
}

export const hasOutgrownOrder = (call: Call): boolean => call.order === Order.Open && !hasOnlyPlainInserts(call)

const isPlainlyInTurn = ({ atomic, passed }: Call): boolean => atomic === undefined && passed === undefined

/** `own` is the claim of the job, if it has stalled. */
export const outOfTurn = (
  part: ReadonlyArray<Call>,
  departures: ReadonlyArray<Departure>,
  own: Claim | undefined,
  { backlog, claims, writer }: Surroundings
): ReadonlyArray<Call> => {
  if (claims.isEmpty && departures.length === 0 && part.every(isPlainlyInTurn)) return []
  // Earlier calls that have no claim just now. What was not known when they left may yet depend on them.
  const strays = new Claims(writer)
  for (const [call, route] of departures) {
    if (call.order !== Order.Free) strays.add(new Claim(route !== "alone" && route !== "untried"), call)
  }
  for (const call of backlog.earlierThan(part[part.length - 1])) strays.add(new Claim(false), call)
  return part.filter((call) => {
    const { atomic, claim } = call
    // A call with a claim of its own was found to depend on no other, as far as its stages were known.
    if (atomic === undefined && claim !== undefined) return false
    if (atomic !== undefined && (hasOutgrownOrder(call) || (claim && atomic.operations.length > atomic.claimed))) {
      return true
    }
    return claims.isOutOfTurn(call, claim ?? own) || (!strays.isEmpty && strays.blockerOf(call) !== undefined)
  })
}
