/** The batcher's members: each turns its arguments into a call, and hands it to the engine. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Service } from "../../Api.ts"
import { ValidationError } from "../../Errors.ts"
import { makeEngine } from "../engine/engine.ts"
import { type Finish, Order, type Target } from "../engine/model/call.ts"
import type { Limits } from "../engine/model/limits.ts"
import type { Writer } from "../engine/model/writer.ts"
import { captureRow } from "../row/capture.ts"
import { layoutOf } from "../row/layout.ts"
import { captureValues, makeCommand } from "../row/statements.ts"
import { failIfInvalid } from "../row/validating.ts"
import { Capture, type Row } from "../row/value.ts"
import { finishCount, finishMany, finishOne } from "./results.ts"
import { makeSender, type Send } from "./sender.ts"
import { makeSink } from "./sink.ts"

export const makeService = Effect.fnUntraced(function*(
  writer: Writer,
  limits: Limits
): Effect.fn.Return<Service, never, Scope.Scope> {
  const engine = yield* makeEngine(writer, limits)
  const sender = yield* makeSender(engine, writer)

  // Statements are kept in order like upserts: two lanes that update the same rows would deadlock.
  const orderOf = (target: Target): Order =>
    limits.concurrency === 1
      ? Order.Barrier
      : target._tag === "Statement" || target.conflict !== undefined
      ? Order.Keyed
      : Order.Free

  const captured = <A>(
    send: Send<A>,
    target: Target,
    input: ReadonlyArray<unknown>,
    order: Order,
    finish: Finish
  ) => {
    if (!Array.isArray(input)) throw new ValidationError({ message: `Expected an array of rows, not ${typeof input}` })
    const capture = new Capture()
    const rows = new Array<Row>(input.length)
    for (let i = 0; i < input.length; i++) {
      rows[i] = target._tag === "Table" ? captureRow(target, input[i], i, capture) : captureValues(input[i], i, capture)
    }
    const { bytes } = capture
    if (bytes > limits.capacityBytes) throw tooLarge(target, bytes, limits)
    return send(target, rows, bytes, order, finish)
  }

  const toTable = <A>(send: Send<A>, table: unknown, rows: ReadonlyArray<unknown>, finish: Finish, order?: Order) => {
    try {
      const layout = layoutOf(table)
      return captured(send, layout, rows, order ?? orderOf(layout), layout.returning ? finish : finishCount)
    } catch (error) {
      return failIfInvalid(error)
    }
  }

  const service = {
    insert: (table: unknown, row: unknown) => toTable(sender.run, table, [row], finishOne),
    insertMany: (table: unknown, rows: ReadonlyArray<unknown>) => toTable(sender.run, table, rows, finishMany),
    submit: (table: unknown, rows: ReadonlyArray<unknown>) =>
      toTable(sender.submit, table, rows, finishMany, Order.Barrier),
    execute: (statement: string, rows: ReadonlyArray<unknown>) => {
      try {
        const command = makeCommand(statement)
        return captured(sender.run, command, rows, orderOf(command), finishCount)
      } catch (error) {
        return failIfInvalid(error)
      }
    },
    sink: makeSink({ run: sender.run, planAhead: writer.planAhead, orderOf, limits, telemetry: engine.telemetry }),
    flush: engine.flush,
    stats: engine.stats
  }
  // A table's row and result types exist only for the compiler.
  return service as Service
})

const tooLarge = (target: Target, bytes: number, limits: Limits) =>
  new ValidationError({
    message: `The call holds about ${bytes} bytes, more than capacityBytes (${limits.capacityBytes}) allows`,
    table: target._tag === "Table" ? target.label : undefined
  })
