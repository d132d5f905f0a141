/** Sends a call to the queue, or to its caller's own transaction, and waits as that caller wishes. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import * as Tracer from "effect/Tracer"
import type { Receipt } from "../../Api.ts"
import type { WriteError } from "../../Errors.ts"
import type { Engine } from "../engine/engine.ts"
import { Call, type Operation, type Order, RefusedChunk, type StreamFacts } from "../engine/model/call.ts"
import { kindOf } from "../engine/model/failures.ts"
import type { Writer } from "../engine/model/writer.ts"
import type { Layout } from "../row/layout.ts"
import type { CallersSettings } from "../row/localSettings.ts"
import { makeListen } from "./listening.ts"

export const CurrentSettings = Context.Reference<CallersSettings | undefined>("effect-pg-batcher/CurrentSettings", {
  defaultValue: () => undefined
})

/** Each run of the effect makes a new call. */
export type Send<A> = (operation: Operation, order: Order, stream?: StreamFacts) => Effect.Effect<A, WriteError>

export interface Sender {
  /** Waits for the call's outcome. Interruption withdraws it, if no flush has it yet. */
  readonly run: Send<unknown>
  /** As `run`, for a call that is made when the effect runs, or is over by then. */
  readonly runMade: (
    make: (settings: CallersSettings | undefined) => Call | Exit.Exit<unknown, WriteError>
  ) => Effect.Effect<unknown, WriteError>
  /** Waits only until the call is accepted. */
  readonly submit: Send<Receipt<unknown>>
}

type Resume = (effect: Effect.Effect<unknown, WriteError>) => void

export const makeSender = Effect.fnUntraced(function*(engine: Engine, writer: Writer): Effect.fn.Return<Sender> {
  const runFork = Effect.runForkWith(yield* Effect.context())
  const listen = yield* makeListen()

  /** The whole of a call that has no business in the queue. */
  const bypass = (call: Call, fiber: Fiber.Fiber<unknown, unknown>) => {
    if (engine.isClosed()) return undefined
    if (call.rows.length === 0) return call.finish(call, { counts: [], returned: [] }, 0)
    if (engine.telemetry.hasTracer) call.span = Context.getOrUndefined(fiber.context, Tracer.ParentSpan)
    const transaction = writer.transactionOf(fiber.context)
    return transaction
      && Effect.flatMap(
        transaction(call),
        (written) => written instanceof RefusedChunk ? Exit.succeed(written) : call.finish(call, written, 0)
      )
  }

  /** Queueing and listening are one step, which no interruption can come between. */
  const wait = (call: Call, fiber: Fiber.Fiber<unknown, unknown>, resume: Resume) => {
    listen(call.deferred, resume)
    const instead = call.settings?.problem ?? bypass(call, fiber) ?? engine.offer(call)
    return instead === undefined ? new Withdrawal(engine, call) : resume(instead)
  }

  const run: Sender["run"] = (operation, order, stream) =>
    Effect.callback((resume) => {
      const fiber = Fiber.getCurrent()!
      return wait(new Call(operation, order, fiber.getRef(CurrentSettings), stream), fiber, resume)
    })

  const runMade: Sender["runMade"] = (make) =>
    Effect.callback((resume) => {
      const fiber = Fiber.getCurrent()!
      const made = make(fiber.getRef(CurrentSettings))
      return made instanceof Call ? wait(made, fiber, resume) : resume(made)
    })

  const submit: Sender["submit"] = (operation, order) =>
    Effect.callback((resume) => {
      const fiber = Fiber.getCurrent()!
      const call = new Call(operation, order, fiber.getRef(CurrentSettings))
      if (call.settings?.problem !== undefined) return resume(call.settings.problem)
      const receipt = new DeferredReceipt(call.deferred)
      const direct = bypass(call, fiber)
      if (direct !== undefined) {
        return resume(Effect.flatMap(Effect.exit(direct), (exit) => {
          logFailure(call, exit)
          return Effect.as(Deferred.done(call.deferred, exit), receipt)
        }))
      }
      call.onSettled = (_, exit) => receipt.waiters > 0 ? undefined : logFailure(call, exit)
      const refusal = engine.offer(call)
      if (call.state !== "waitingForRoom") return resume(refusal ?? Exit.succeed(receipt))
      listen(call.accepted = Deferred.makeUnsafe(), (accepted) => resume(Effect.as(accepted, receipt)))
      return new Withdrawal(engine, call)
    })

  const logFailure = ({ rows, subject }: Call, exit: Exit.Exit<unknown, WriteError>): void => {
    if (Exit.isSuccess(exit)) return
    runFork(Effect.annotateLogs(Effect.logError("pg-batcher: a submitted write failed with no one waiting"), {
      table: (subject as Layout).label,
      rows: rows.length,
      error: Option.match(Cause.findErrorOption(exit.cause), { onNone: () => "defect", onSome: kindOf })
    }))
  }

  return { run, runMade, submit }
})

/** What interrupting a waiting caller does. */
class Withdrawal extends Effectable.Class<void> {
  private readonly engine: Engine
  private readonly call: Call

  constructor(engine: Engine, call: Call) {
    super()
    this.engine = engine
    this.call = call
  }

  asEffect(): Effect.Effect<void> {
    this.engine.withdraw(this.call)
    return Effect.void
  }
}

/** It may be kept for long, so it holds neither the call nor its rows. */
class DeferredReceipt implements Receipt<unknown> {
  waiters = 0
  private readonly deferred: Call["deferred"]

  constructor(deferred: Call["deferred"]) {
    this.deferred = deferred
  }

  get await() {
    return Effect.acquireUseRelease(
      Effect.sync(() => this.waiters++),
      () => Deferred.await(this.deferred),
      () => Effect.sync(() => this.waiters--)
    )
  }

  get poll() {
    // A call's `Deferred` is only ever completed with an `Exit`.
    return Deferred.poll(this.deferred) as Receipt<unknown>["poll"]
  }
}
