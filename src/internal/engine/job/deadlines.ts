/** Bounds attempts by `flushTimeout`. One watchdog serves them all: a timer each would cost a lone caller a tenth of its time. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import type { Stopwatch } from "../model/stopwatch.ts"

/** A watchdog that wakes this late was kept from running, and so was the attempt. It gets some time to catch up. */
const stallMillis = 20
const graceMillis = 1000

interface Watch {
  deadline: number
  wasExtended: boolean
  fiber: Fiber.Fiber<unknown, unknown> | undefined
  readonly cancel: (() => boolean) | undefined
  readonly expire: () => void
}

export class Deadlines {
  private readonly watches: Array<Watch> = []
  private readonly hasWatches = Latch.makeUnsafe()
  private readonly millis: number
  private readonly now: Stopwatch
  private readonly runFork: <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E>

  constructor(millis: number, now: Stopwatch, runFork: Deadlines["runFork"]) {
    this.millis = millis
    this.now = now
    this.runFork = runFork
  }

  /**
   * Starts the effect, and passes on its exit, or `undefined` if time runs out. It then interrupts the effect without
   * waiting: on a silent connection, the driver spends seconds trying to cancel. Returns a way to abandon it in silence.
   * If `cancel` says that it has asked the effect to end, that too earns it some time.
   */
  run<A, E>(
    effect: Effect.Effect<A, E>,
    onEnd: (exit: Exit.Exit<A, E> | undefined) => void,
    cancel?: () => boolean
  ): () => void {
    const watch: Watch = {
      deadline: this.now() + this.millis,
      wasExtended: false,
      fiber: undefined,
      cancel,
      expire: () => onEnd(undefined)
    }
    this.watches.push(watch)
    // Not `addObserver`: V8 may put a fiber's list of observers in the old generation, and so keep the rows alive.
    watch.fiber = this.runFork(Effect.onExitPrimitive(effect, (exit) => void (this.unwatch(watch) && onEnd(exit))))
    this.hasWatches.openUnsafe()
    return () => this.abandon(watch)
  }

  /** `run`, as an effect. */
  within<A, E>(effect: Effect.Effect<A, E>): Effect.Effect<Exit.Exit<A, E> | undefined> {
    return Effect.callback((resume) => Effect.sync(this.run(effect, (exit) => resume(Exit.succeed(exit)))))
  }

  readonly watchdog: Effect.Effect<never> = Effect.forever(Effect.suspend(() => this.look()), { disableYield: true })

  private look(): Effect.Effect<unknown> {
    if (this.watches.length === 0) {
      this.hasWatches.closeUnsafe()
      return this.hasWatches.await
    }
    const first = this.watches.reduce((a, b) => b.deadline < a.deadline ? b : a)
    const left = first.deadline - this.now()
    if (left > 0) return Effect.sleep(Math.ceil(left))
    if ((-left > stallMillis && !first.wasExtended) || first.cancel?.()) {
      first.wasExtended = true
      first.deadline = this.now() + Math.min(this.millis, graceMillis)
      return Effect.void
    }
    // Timers run before sockets are read, and the answer may be there.
    return Effect.andThen(Effect.yieldNow, Effect.sync(() => this.abandon(first) && first.expire()))
  }

  private unwatch(watch: Watch): boolean {
    const { watches } = this
    const index = watches.indexOf(watch)
    if (index < 0) return false
    watches[index] = watches[watches.length - 1]
    watches.pop()
    return true
  }

  private abandon(watch: Watch): boolean {
    const wasRunning = this.unwatch(watch)
    if (wasRunning) watch.fiber?.interruptUnsafe()
    return wasRunning
  }
}
