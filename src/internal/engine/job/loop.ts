/**
 * Runs a job's steps one after another, without a fiber of its own: on a connection that writes one row at a time,
 * a second fiber for each job costs a tenth of the rate.
 *
 * At most one thing is awaited at a time. It may end before it has been started in full, and a step may wake callers
 * who stop the loop, so both only take effect once the step in hand has returned.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { Deadlines } from "./deadlines.ts"

/** What to do next: nothing more for this step, an effect, or an effect under the deadline and a response to it. */
export type Step = void | Effect.Effect<void> | Timed

export class Timed {
  readonly effect: Effect.Effect<unknown>
  readonly cancel: () => boolean
  readonly respond: (exit: Exit.Exit<unknown> | undefined) => Step

  private constructor(effect: Timed["effect"], cancel: Timed["cancel"], respond: Timed["respond"]) {
    this.effect = effect
    this.cancel = cancel
    this.respond = respond
  }

  static make<A>(
    effect: Effect.Effect<A>,
    cancel: Timed["cancel"],
    respond: (exit: Exit.Exit<A> | undefined) => Step
  ): Timed {
    return new Timed(effect, cancel, respond as Timed["respond"])
  }
}

export interface Steps {
  readonly isDone: boolean
  step(): Step
  /** It was stopped, or has a defect. */
  abandon(cause: Cause.Cause<never>): void
}

export interface LoopContext {
  readonly deadlines: Deadlines
  readonly runFork: (effect: Effect.Effect<void>) => Fiber.Fiber<void>
}

export class Loop {
  private next: (() => Step) | undefined
  private cancel: (() => void) | undefined
  private failure: Cause.Cause<never> | undefined
  private state: "waiting" | "stepping" | "ended" = "waiting"
  private readonly steps: Steps
  private readonly context: LoopContext
  private readonly onEnd: () => void

  constructor(steps: Steps, context: LoopContext, onEnd: () => void) {
    this.steps = steps
    this.context = context
    this.onEnd = onEnd
  }

  start(): void {
    this.resume(() => {})
  }

  stop(): void {
    this.fail(Cause.interrupt())
  }

  private fail(cause: Cause.Cause<never>): void {
    this.failure ??= cause
    this.resume(this.next ?? (() => {}))
  }

  private resume(next: () => Step): void {
    this.next = next
    if (this.state !== "waiting") return
    this.state = "stepping"
    let isOver = false
    try {
      while (!isOver && this.next !== undefined) isOver = this.advance()
    } catch (defect) {
      this.failure ??= Cause.die(defect)
      isOver = true
    }
    if (isOver) this.end()
    else this.state = "waiting"
  }

  /** Says whether the loop is over. */
  private advance(): boolean {
    const next = this.next!
    this.next = undefined
    let step = next()
    while (step === undefined && this.failure === undefined && !this.steps.isDone) step = this.steps.step()
    if (step === undefined || this.failure !== undefined) return true
    if (step instanceof Timed) {
      const { cancel, effect, respond } = step
      this.cancel = this.context.deadlines.run(effect, (exit) => this.resume(() => respond(exit)), cancel)
      return false
    }
    const fiber = this.context.runFork(Effect.onExitPrimitive(step, (exit) => {
      if (Exit.isSuccess(exit)) this.resume(() => {})
      else this.fail(exit.cause)
      return undefined
    }))
    this.cancel = () => fiber.interruptUnsafe()
    return false
  }

  private end(): void {
    this.state = "ended"
    if (this.failure !== undefined) {
      this.cancel?.()
      this.steps.abandon(this.failure)
    }
    this.onEnd()
  }
}
