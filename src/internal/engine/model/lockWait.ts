/**
 * How long a call waits for a lock. It waits in turns, each an attempt that is
 * rolled back. So it is never in doubt, and many calls can share a few connections.
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { SqlError } from "effect/sql/SqlError"
import type { Limits } from "./limits.ts"

/** The longest that one wait for a lock may take, in milliseconds. */
export const lockMillis = {
  /** Long enough for another flush to commit. */
  usual: 50,
  /** For an unordered atomic call that is alone. It holds up no other, and to start again would cost it all its stages. */
  solo: 900,
  /** While looking for the calls that need a lock that is known to be held. */
  probe: 2
}

export class LockWait {
  /** The user's own `lock_timeout`. */
  private limit: number
  readonly since: number
  private reviewedAt: number
  private review: ((now: number, error: SqlError) => Effect.Effect<[unknown, Duration.Duration], unknown>) | undefined

  constructor(since: number, limit: number) {
    this.since = this.reviewedAt = since
    this.limit = limit
  }

  millisLeft(now: number): number {
    return this.since + this.limit - now
  }

  /** Whether to go on. Without a `lock_timeout`, each `flushTimeout` of waiting counts as a try of the retry schedule. */
  goesOn(now: number, limit: number, error: SqlError, { flushTimeout, retry }: Limits): Effect.Effect<boolean> {
    this.limit = limit
    if (limit < Infinity || now - this.reviewedAt < flushTimeout) return Effect.succeed(this.millisLeft(now) > 0)
    return Effect.gen({ self: this }, function*() {
      this.review ??= yield* Schedule.toStep(retry)
      const [, delay] = yield* this.review(now, error)
      this.reviewedAt = now + Duration.toMillis(delay)
    }).pipe(Effect.matchCause({ onSuccess: () => true, onFailure: () => false }))
  }
}
