/** Helpers for making calls together and reading how they ended. */
import { Cause, Effect, Exit, Fiber } from "effect"

export const start = (effect) => Effect.forkChild(effect, { startImmediately: true })

/** Lets every fiber that can run do so, without moving the clock. */
export const settle = Effect.replicateEffect(Effect.yieldNow, 20, { discard: true })

export const errorOf = (exit) => Cause.squash(exit.cause)

/** An error as its SQLSTATE, or else its reason or tag. */
export const labelOf = (error) =>
  (error._tag === "SqlError" && error.reason.cause?.severity ? error.reason.cause.code : undefined)
    ?? error.reason?._tag ?? error._tag ?? `defect: ${error}`

/** A call's value, or its error's label. */
export const told = (exit) => Exit.isSuccess(exit) ? exit.value : labelOf(errorOf(exit))

export const outcome = (effect) => Effect.map(Effect.exit(effect), told)

/** What a fiber's call was told, or "pending". */
export const status = (fiber) => fiber.pollUnsafe() === undefined ? "pending" : told(fiber.pollUnsafe())

/** Makes the calls in order within one tick, so that they share a flush. */
export const exitsOf = (calls) => Effect.flatMap(Effect.forEach(calls, start), Fiber.awaitAll)

export const together = (calls) => Effect.map(exitsOf(calls), (exits) => exits.map(told))

/** Polls on the live clock. */
export const untilStats = (batcher, test) => Effect.repeat(Effect.delay(batcher.stats, 5), { until: test })

export const range = (length: number) => Array.from({ length }, (_, i) => i)
