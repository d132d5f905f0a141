/**
 * All that the batcher uses of Effect beyond its public API. A waiting caller is one `Effect.callback`, which registers on
 * its `Deferred` directly. Against a chain of combinators around `Deferred.await`, that gains a third with 8,192 callers.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { listOf } from "../row/shortLived.ts"

/** Makes `resume` the first to hear of a `Deferred` that is not yet complete. */
export type Listen = <A, E>(deferred: Deferred.Deferred<A, E>, resume: (effect: Effect.Effect<A, E>) => void) => void

const directly: Listen = (deferred, resume) => void (deferred.resumes = listOf(resume))

const throughFiber: Listen = (deferred, resume) => void Effect.runFork(Deferred.await(deferred)).addObserver(resume)

/** Tries the direct way once, and falls back with a warning. */
export const makeListen = (candidate = directly): Effect.Effect<Listen> =>
  Effect.suspend(() => {
    const deferred = Deferred.makeUnsafe<void>()
    let heard: unknown
    candidate(deferred, (effect) => heard = effect)
    Deferred.doneUnsafe(deferred, Effect.void)
    return heard === Effect.void ? Effect.succeed(candidate) : Effect.as(
      Effect.logWarning("pg-batcher: this version of Effect is not one that the batcher knows, so calls take longer"),
      throughFiber
    )
  })
