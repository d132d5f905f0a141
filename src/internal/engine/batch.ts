/** The calls that one flush takes from the queue to a lane. */
import type { Call, Order } from "./call.ts"

export interface Batch {
  readonly calls: ReadonlyArray<Call>
  readonly rows: number
  /** The strictest order among its calls. */
  readonly order: Order
}
