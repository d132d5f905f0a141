/** A job's progress through the retry schedule. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Schedule from "effect/Schedule"
import type { SqlError } from "effect/sql/SqlError"
import { kindOf } from "../model/failures.ts"
import type { Limits } from "../model/limits.ts"

/** Calls in a row that may each run the schedule out. After that, each gets one attempt. */
const maxExhaustions = 3

/** A commit ends it, and the next failure starts another. */
export class Retries {
  private backoff: ((error: SqlError) => Effect.Effect<unknown, unknown>) | undefined
  private exhausted = false
  private exhaustions = 0
  private readonly schedule: Limits["retry"]

  constructor(schedule: Limits["retry"]) {
    this.schedule = schedule
  }

  /** Sleeps as the schedule says, or succeeds with `false` if it has run out. */
  wait(error: SqlError): Effect.Effect<boolean> {
    return Effect.gen({ self: this }, function*() {
      if (this.exhausted) return false
      if (this.backoff === undefined) {
        this.backoff = yield* Schedule.toStepWithSleep(this.schedule)
        yield* Effect.annotateLogs(Effect.logWarning("pg-batcher: a flush failed for now"), "error", kindOf(error))
      }
      this.exhausted = Exit.isFailure(yield* Effect.exit(this.backoff(error)))
      return !this.exhausted
    })
  }

  /** One call has run the schedule out, which should not cost the next call its retries. */
  renew(): void {
    if (++this.exhaustions >= maxExhaustions) return
    this.backoff = undefined
    this.exhausted = false
  }
}
