/** Runs a writer's effects within `flushTimeout`, and turns however they end into an outcome. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { SqlError } from "effect/sql/SqlError"
import type { Call } from "./call.ts"
import { timedOut, unexpected } from "./failures.ts"
import type { Attempt, Outcome, Write } from "./writer.ts"

/**
 * As a timeout, but does not wait for the interruption to finish: on a silent
 * connection the driver spends seconds trying to cancel.
 */
export const abandonAfter = <A, E>(
  effect: Effect.Effect<A, E>,
  millis: number
): Effect.Effect<Exit.Exit<A, E> | undefined> =>
  Effect.acquireUseRelease(
    Effect.forkDetach(effect, { startImmediately: true }),
    (fiber) => Effect.timeoutOrElse(Fiber.await(fiber), { duration: millis, orElse: () => Effect.undefined }),
    (fiber) => Effect.sync(() => fiber.interruptUnsafe())
  )

export const runAttempt = (
  write: Write,
  calls: ReadonlyArray<Call>,
  attempt: Attempt,
  millis: number
): Effect.Effect<Outcome> =>
  Effect.map(abandonAfter(Effect.suspend(() => write(calls, attempt)), millis), (exit): Outcome => {
    if (exit === undefined) return { _tag: attempt.started ? "Slow" : "Unavailable", error: timedOut(millis) }
    if (Exit.isSuccess(exit)) return exit.value
    if (attempt.inDoubt) {
      // After a defect, what the writer expected to have written cannot be trusted.
      attempt.resolve = undefined
      return { _tag: "Lost", error: unexpected() }
    }
    // A pool that has shut down interrupts its borrowers.
    if (Cause.hasInterruptsOnly(exit.cause)) return { _tag: "Blamed", errors: blameAll(calls, unexpected()) }
    return { _tag: "Refused", cause: exit.cause }
  })

export const blameAll = (calls: ReadonlyArray<Call>, error: SqlError): ReadonlyMap<Call, SqlError> =>
  new Map(calls.map((call) => [call, error]))
