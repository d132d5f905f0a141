/** The batcher's members: each turns its arguments into a call, and hands it to the engine. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type { Service } from "../../Api.ts"
import type { WriteError } from "../../Errors.ts"
import { makeEngine } from "../engine/engine.ts"
import { Atomic } from "../engine/model/atomic.ts"
import {
  Call,
  type Finish,
  locksRows,
  type Operation,
  Order,
  severalSubjects,
  type Subject
} from "../engine/model/call.ts"
import { tooLarge } from "../engine/model/failures.ts"
import type { Limits } from "../engine/model/limits.ts"
import { WriteFailure } from "../engine/model/program.ts"
import type { Writer } from "../engine/model/writer.ts"
import { seenUnder } from "../row/localSettings.ts"
import { failIfInvalid, validating } from "../row/validating.ts"
import { execute, insertMany, insertOne, query, subjectOf } from "./operations.ts"
import { CurrentSettings, makeSender, type Send } from "./sender.ts"
import { makeSink } from "./sink.ts"

const finishAtomic: Finish = ({ atomic }) =>
  atomic!.failure ? Exit.failCause(atomic!.failure) : Exit.succeed(atomic!.result)

/** Makes a call of whatever `capture` gives, as a member would. */
export type Run = (capture: () => Operation) => Effect.Effect<unknown, WriteError>

export const makeService = Effect.fnUntraced(function*(
  writer: Writer,
  limits: Limits
): Effect.fn.Return<{ readonly service: Service; readonly run: Run }, never, Scope.Scope> {
  const engine = yield* makeEngine(writer, limits)
  const sender = yield* makeSender(engine, writer)

  const orderOf = (subject: Subject): Order =>
    limits.concurrency === 1 ? Order.Barrier : limits.ordered && locksRows(subject) ? Order.Keyed : Order.Free

  const member =
    <A, B, C>(send: Send<unknown>, capture: (a: A, b: B, c: C) => Operation, order?: Order) => (a: A, b: B, c: C) => {
      try {
        const operation = capture(a, b, c)
        const { bytes, subject } = operation
        if (bytes <= limits.capacityBytes) return send(operation, order ?? orderOf(subject))
        return Effect.fail(tooLarge(subject._tag === "Table" ? subject.label : undefined, bytes, limits.capacityBytes))
      } catch (error) {
        return failIfInvalid(error)
      }
    }

  const atomic = (write: unknown) =>
    Effect.mapError(
      sender.runMade((settings) => {
        const toCall = (operation: Operation) => new Call(operation, orderOf(operation.subject), settings)
        const state = new Atomic(write, toCall, limits.capacityBytes)
        const first = Atomic.attempt(() => state.start())
        if (Exit.isFailure(first)) return first
        const rows = first.value.length === 1 ? first.value[0].rows : first.value.flatMap((operation) => operation.rows)
        const operation = { subject: severalSubjects, rows, bytes: state.bytes, finish: finishAtomic }
        const call = new Call(operation, orderOf(severalSubjects), settings)
        call.atomic = state
        return call
      }),
      (error) => error instanceof WriteFailure ? error.error : error
    )

  const service = {
    insert: member(sender.run, insertOne),
    insertMany: member(sender.run, insertMany),
    submit: member(sender.submit, insertMany, Order.Barrier),
    execute: member(sender.run, execute),
    query: member(sender.run, query),
    atomic,
    sink: makeSink({ run: sender.run, orderOf, limits, telemetry: engine.telemetry }),
    explain: Effect.fnUntraced(function*(tableOrStatement: unknown) {
      const [subject, settings] = [yield* validating(() => subjectOf(tableOrStatement)), yield* CurrentSettings]
      return yield* settings?.problem ?? writer.explain(seenUnder(subject, settings))
    }),
    flush: engine.flush,
    stats: engine.stats
  }
  // A table's row and result types exist only for the compiler.
  return {
    service: service as unknown as Service,
    run: member(sender.run, (capture: () => Operation) => capture()) as Run
  }
})
