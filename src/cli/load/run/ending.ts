/** Runs a transfer to its end, or stops it promptly at a signal, and says why it stopped short. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { isSqlError } from "effect/sql/SqlError"
import { explain } from "../../refusal.ts"
import { doubt, type Units } from "../store/units.ts"
import { wasTakenOver } from "./resume.ts"

/**
 * At a signal, `drain` stops the reading, and the rows already read have a second to be written. Then the batch at
 * work is cancelled and rolled back. Only a commit cannot be, so that is waited for a little longer.
 */
export const runToEnd = (
  work: Effect.Effect<void, unknown>,
  units: Units,
  drain: (() => void) | undefined,
  finish: (problem: string | undefined, wasInterrupted: boolean) => Effect.Effect<void>
): Effect.Effect<void> =>
  Effect.uninterruptibleMask(Effect.fnUntraced(function*(restore) {
    const fiber = yield* Effect.forkDetach(work)
    const ended = yield* Effect.exit(restore(Fiber.await(fiber)))
    if (Exit.isSuccess(ended)) return yield* finish(problemOf(ended.value), false)
    const wait = (millis: number) =>
      Effect.flatMap(Effect.forkDetach(Effect.timeoutOption(Fiber.await(fiber), millis)), Fiber.await)
    if (drain !== undefined) {
      drain()
      yield* wait(1000)
    }
    fiber.interruptUnsafe()
    yield* wait(units.isInDoubt ? 2000 : 1000)
    const exit = fiber.pollUnsafe()
    const unanswered = units.isInDoubt
      ? `Interrupted, and the server has not answered a commit, so ${doubt}`
      : undefined
    yield* finish((exit && problemOf(exit)) ?? unanswered ?? "Interrupted.", true)
  }))

const problemOf = (exit: Exit.Exit<unknown, unknown>): string | undefined => {
  if (Exit.isSuccess(exit) || Cause.hasInterruptsOnly(exit.cause)) return undefined
  const error = Cause.squash(exit.cause)
  return isSqlError(error) && wasTakenOver(error)
    ? "Another run with the same --resume ID has taken this load over."
    : explain(error)
}
