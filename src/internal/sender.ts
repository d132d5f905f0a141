/** Sends a call to the queue, or to its caller's own transaction, and waits as that caller wishes. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import type { Receipt } from "../Api.ts"
import type { WriteError } from "../Errors.ts"
import type { Call } from "./engine/call.ts"
import type { Engine } from "./engine/engine.ts"
import { kindOf } from "./engine/failures.ts"
import type { Writer } from "./engine/writer.ts"
import type { Layout } from "./layout.ts"

export interface Sender {
  /** Waits for the call's outcome. Interruption withdraws it, if no flush has it yet. */
  readonly run: (makeCall: () => Call) => Effect.Effect<unknown, WriteError>
  /** Waits only until the call is accepted. */
  readonly submit: (makeCall: () => Call) => Effect.Effect<Receipt<unknown>, WriteError>
}

export const makeSender = Effect.fnUntraced(function*(engine: Engine, writer: Writer): Effect.fn.Return<Sender> {
  const runFork = Effect.runForkWith(yield* Effect.context())

  /** The whole of a call that has no business in the queue. */
  const bypass = (call: Call, fiber: Fiber.Fiber<unknown, unknown>) => {
    if (engine.isClosed()) return undefined
    if (call.rows.length === 0) return call.finish(call, { counts: [], returned: [] }, 0)
    const transaction = writer.transactionOf(fiber.context)
    return transaction && Effect.flatMap(transaction(call), (written) => call.finish(call, written, 0))
  }

  const run: Sender["run"] = (makeCall) =>
    Effect.withFiber((fiber) => {
      const call = makeCall()
      call.span = fiber.cache.span
      return bypass(call, fiber) ?? Effect.onExitPrimitive(
        Effect.suspend(() => {
          const refusal = engine.offer(call)
          return refusal === undefined ? Deferred.await(call.deferred) : Effect.fail(refusal)
        }),
        () => void engine.withdraw(call)
      )
    })

  const submit: Sender["submit"] = (makeCall) =>
    Effect.withFiber((fiber) => {
      const call = makeCall()
      call.span = fiber.cache.span
      const receipt = receiptFor(call)
      const direct = bypass(call, fiber)
      if (direct !== undefined) {
        return Effect.map(Effect.exit(direct), (exit) => {
          call.onSettled!(exit)
          Deferred.doneUnsafe(call.deferred, exit)
          return receipt
        })
      }
      return Effect.uninterruptibleMask((restore) => {
        const refusal = engine.offer(call)
        if (refusal !== undefined) return Effect.fail(refusal)
        if (call.state !== "waiting") return Effect.succeed(receipt)
        call.accepted = Deferred.makeUnsafe()
        return restore(Deferred.await(call.accepted)).pipe(
          Effect.onInterrupt(() => Effect.sync(() => engine.withdraw(call))),
          Effect.as(receipt)
        )
      })
    })

  const receiptFor = (call: Call): Receipt<unknown> => {
    // The receipt may be kept for long, so it must not hold the call and its rows.
    const { deferred, rows: { length: rows }, target } = call
    let waiters = 0
    let outcome: Exit.Exit<unknown, WriteError> | undefined
    call.onSettled = (exit) => {
      outcome = exit
      if (Exit.isFailure(exit) && waiters === 0) runFork(logUnwatched(target as Layout, rows, exit.cause))
    }
    return {
      await: Effect.acquireUseRelease(
        Effect.sync(() => waiters++),
        () => Deferred.await(deferred),
        () => Effect.sync(() => waiters--)
      ),
      poll: Effect.sync(() => Option.fromUndefinedOr(outcome))
    }
  }

  return { run, submit }
})

const logUnwatched = (table: Layout, rows: number, cause: Cause.Cause<WriteError>) =>
  Effect.annotateLogs(Effect.logError("pg-batcher: a submitted write failed with no one waiting"), {
    table: table.label,
    rows,
    error: Option.match(Cause.findErrorOption(cause), { onNone: () => "defect", onSome: kindOf })
  })
