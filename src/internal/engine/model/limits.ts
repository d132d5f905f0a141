import type * as Schedule from "effect/Schedule"
import type { SqlError } from "effect/sql/SqlError"

/** The options that govern the engine, with defaults filled in and durations in milliseconds. */
export interface Limits {
  readonly linger: number
  readonly flushAt: number
  readonly maxRows: number
  readonly maxBytes: number
  readonly concurrency: number
  readonly ordered: boolean
  readonly capacity: number
  readonly capacityBytes: number
  readonly whenFull: "wait" | "fail"
  readonly retry: Schedule.Schedule<unknown, SqlError>
  readonly flushTimeout: number
  readonly drainTimeout: number
}
