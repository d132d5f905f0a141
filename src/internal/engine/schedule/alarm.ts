/** One timer for the flush fiber, which is woken far too often to set a new one each time. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { Stopwatch } from "../model/stopwatch.ts"

export class Alarm {
  private at = Infinity
  private timer: Fiber.Fiber<void> | undefined
  private readonly now: Stopwatch
  private readonly runFork: (effect: Effect.Effect<void>) => Fiber.Fiber<void>
  private readonly ring: () => void

  constructor(now: Stopwatch, runFork: Alarm["runFork"], ring: () => void) {
    this.now = now
    this.runFork = runFork
    this.ring = ring
  }

  /** It rings at that time, or earlier if it was set to. */
  ringBy(time: number): void {
    if (time >= this.at) return
    this.stop()
    this.at = time
    this.timer = this.runFork(Effect.map(Effect.sleep(Math.max(1, Math.ceil(time - this.now()))), () => {
      this.at = Infinity
      this.timer = undefined
      this.ring()
    }))
  }

  stop(): void {
    this.at = Infinity
    this.timer?.interruptUnsafe()
  }
}
