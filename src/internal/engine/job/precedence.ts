/** Finds the calls of an attempt that turn out to have to wait for an earlier one, now that more is known of them. */
import { type Call, Claim, hasOnlyPlainInserts, Order } from "../model/call.ts"
import type { Writer } from "../model/writer.ts"
import type { Backlog } from "../queue/backlog.ts"
import { Claims } from "../queue/claims.ts"
import type { Departure } from "./worklist.ts"

export interface Surroundings {
  readonly writer: Writer
  readonly claims: Claims
  readonly backlog: Backlog
  /** The calls in other lanes than this slot's that a call of this order and number may have to follow. */
  readonly earlierInLanes: (slot: number, order: Order, number: number) => ReadonlyArray<Call>
  /** Whether this slot's calls are known to share no key with any earlier call. */
  readonly isProvenDisjoint: (slot: number) => boolean
}

export const hasOutgrownOrder = (call: Call): boolean => call.order === Order.Open && !hasOnlyPlainInserts(call)

const isPlainlyInTurn = ({ atomic, passed }: Call): boolean => atomic === undefined && passed === undefined

/** `own` is the claim of the job, if it has stalled. */
export const outOfTurn = (
  part: ReadonlyArray<Call>,
  departures: ReadonlyArray<Departure>,
  own: Claim | undefined,
  slot: number,
  { backlog, claims, earlierInLanes, isProvenDisjoint, writer }: Surroundings
): ReadonlyArray<Call> => {
  if (claims.isEmpty && departures.length === 0 && (part.every(isPlainlyInTurn) || isProvenDisjoint(slot))) return []
  // Earlier calls that have no claim just now. What was not known when they left may yet depend on them.
  const strays = new Claims(writer)
  for (const [call, route] of departures) {
    if (call.order !== Order.Free) strays.add(new Claim(route !== "alone" && route !== "untried"), call)
  }
  // Blocked calls are not kept in the order of their numbers.
  const last = part.reduce((latest, call) => call.number > latest.number ? call : latest)
  const order = part.reduce<Order>((most, call) => call.order > most ? call.order : most, Order.Free)
  for (const call of [...backlog.earlierThan(last), ...earlierInLanes(slot, order, last.number)]) {
    strays.add(new Claim(false), call)
  }
  const followsStray = (call: Call) => !strays.isEmpty && strays.blockerOf(call) !== undefined
  return part.filter((call) => {
    const { atomic, claim } = call
    // A call with a claim of its own was found to depend on no other claim, as far as its stages were known.
    if (atomic === undefined && claim !== undefined) return followsStray(call)
    if (atomic !== undefined && (hasOutgrownOrder(call) || (claim && atomic.operations.length > atomic.claimed))) {
      return true
    }
    return claims.isOutOfTurn(call, claim ?? own) || followsStray(call)
  })
}
