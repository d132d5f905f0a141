/** Bounds attempts by `flushTimeout`. One watchdog serves them all: a timer each would cost a lone caller a tenth of its time. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import { stopwatch } from "../model/stopwatch.ts"

/**
 * Succeeds with the effect's exit, or with `undefined` if time runs out. It then
 * interrupts the effect without waiting: on a silent connection, the driver
 * spends seconds trying to cancel.
 */
export type WithinDeadline = <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<Exit.Exit<A, E> | undefined>

interface Watch {
  deadline: number
  wasExtended: boolean
  readonly expire: () => void
}

/** A watchdog that wakes this late was kept from running, and so was the attempt. It gets some time to catch up. */
const stallMillis = 20
const graceMillis = 1000

export const makeDeadlines = Effect.fnUntraced(
  function*(millis: number): Effect.fn.Return<WithinDeadline, never, Scope.Scope> {
    const clock = yield* Clock.Clock
    const runFork = Effect.runForkWith(yield* Effect.context())
    const now = stopwatch(clock)
    let watches: ReadonlyArray<Watch> = []
    const hasWatches = Latch.makeUnsafe()

    const watchdog = Effect.suspend(() => {
      if (watches.length === 0) {
        hasWatches.closeUnsafe()
        return hasWatches.await
      }
      const first = watches.reduce((a, b) => b.deadline < a.deadline ? b : a)
      const left = first.deadline - now()
      if (left > 0) return Effect.sleep(Math.ceil(left))
      if (-left > stallMillis && !first.wasExtended) {
        first.wasExtended = true
        first.deadline = now() + Math.min(millis, graceMillis)
        return Effect.void
      }
      // Timers run before sockets are read, and the answer may be there.
      return Effect.andThen(Effect.yieldNow, Effect.sync(() => watches.includes(first) && first.expire()))
    })
    yield* Effect.forkScoped(Effect.forever(watchdog, { disableYield: true }), { startImmediately: true })

    return (effect) =>
      Effect.callback((resume) => {
        const unwatch = () => watches = watches.filter((other) => other !== watch)
        const abandon = () => {
          unwatch()
          fiber.interruptUnsafe()
        }
        const expire = () => {
          abandon()
          resume(Effect.undefined)
        }
        const watch = { deadline: now() + millis, wasExtended: false, expire }
        watches = [...watches, watch]
        // Not `addObserver`: V8 may put a fiber's list of observers in the old generation, and so keep the rows alive.
        const fiber = runFork(Effect.onExitPrimitive(effect, (exit) => {
          if (!watches.includes(watch)) return undefined
          unwatch()
          return void resume(Exit.succeed(exit))
        }))
        hasWatches.openUnsafe()
        return Effect.sync(abandon)
      })
  }
)
