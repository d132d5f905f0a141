/**
 * Writes a stream as one call for each chunk of rows. One fiber validates the
 * next chunk while another waits on the last, and only one chunk is ever with
 * the engine, which is what keeps the order.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Sink from "effect/Sink"
import type { SqlError } from "effect/sql/SqlError"
import type { SinkCounts, SinkOptions } from "../../Api.ts"
import type { ValidationError, WriteError } from "../../Errors.ts"
import { Bisection } from "../engine/job/bisection.ts"
import { History } from "../engine/job/history.ts"
import type { Order, RefusedChunk, StreamFacts } from "../engine/model/call.ts"
import type { Limits } from "../engine/model/limits.ts"
import type { Telemetry } from "../engine/observe/telemetry.ts"
import { invalidRow } from "../row/capture.ts"
import { type Layout, layoutOf, streamedLayoutOf } from "../row/layout.ts"
import { captureValues, makeCommand } from "../row/statements.ts"
import { validating } from "../row/validating.ts"
import { Capture, type Row } from "../row/value.ts"
import { type Chunk, ChunkBuffer } from "./chunkBuffer.ts"
import { finishCount } from "./results.ts"
import type { Sender } from "./sender.ts"

export interface SinkContext {
  readonly run: Sender["run"]
  readonly orderOf: (layout: Layout) => Order
  readonly limits: Limits
  readonly telemetry: Telemetry
}

export const makeSink =
  (context: SinkContext) =>
  <E, R>(table: unknown, options: SinkOptions<unknown, E, R> = {}): Sink.Sink<SinkCounts, unknown, never, unknown, R> =>
    Sink.fromTransform(Effect.fnUntraced(function*(upstream) {
      const layout = yield* validating(() => streamedLayoutOf(layoutOf(table)))
      const counts = { written: 0, skipped: 0, rejected: 0 }
      const writeChunk = chunkWriter(context, layout, options, counts)
      const buffer = new ChunkBuffer(layout, context.limits)
      const reader = yield* Effect.forkChild(buffer.fillFrom(upstream))
      yield* Effect.gen(function*() {
        for (let chunk = yield* buffer.take; chunk !== undefined; chunk = yield* buffer.take) yield* writeChunk(chunk)
        yield* Fiber.join(reader)
      }).pipe(Effect.ensuring(Fiber.interrupt(reader)))
      return [counts] as const
    }))

const chunkWriter = <E, R>(
  { orderOf, run: send, telemetry }: SinkContext,
  layout: Layout,
  { checkpoint, onProgress, onRejected }: SinkOptions<unknown, E, R>,
  counts: { -readonly [K in keyof SinkCounts]: number }
) => {
  const reject = (input: unknown, error: ValidationError | SqlError): Effect.Effect<unknown, WriteError | E, R> => {
    counts.rejected++
    return onRejected === undefined ? Effect.fail(error) : onRejected(input, error)
  }

  let wroteAt = -Infinity
  const history = new History()

  const partEndingAt = (last: unknown, laterRows: StreamFacts["laterRows"]) =>
    validating((): StreamFacts => ({
      goesOn: onRejected !== undefined,
      laterRows,
      wroteAt,
      checkpoint: checkpoint && {
        statement: makeCommand(checkpoint.statement).statement,
        values: captureValues(checkpoint.values(last), 0, new Capture())
      }
    }))

  return Effect.fnUntraced(function*({ bytesBefore, first, inputs, invalid, rows }: Chunk) {
    const search = new Bisection(rows.length)
    while (!search.done) {
      const { end, start } = search
      const stream = yield* partEndingAt(inputs[end - 1], () => rowsAfter(rows, start))
      const bytes = bytesBefore[end] - bytesBefore[start]
      const part = end - start === rows.length ? rows : rows.slice(start, end)
      const operation = { subject: layout, rows: part, bytes, finish: finishCount }
      const result = (yield* send(operation, orderOf(layout), stream)) as number | RefusedChunk
      if (typeof result === "number") {
        if (search.isAtSuspect) history.falseAlarm()
        if (!history.trustsScreens) search.clearSuspects()
        search.pass()
        if (result > 0) wroteAt = performance.now()
        counts.written += result
        counts.skipped += end - start - result
        if (onProgress !== undefined) yield* onProgress({ ...counts }, inputs[end - 1])
        continue
      }
      const { error, suspects } = result
      const wasSuspect = search.isAtSuspect
      search.fail()
      if (end - start > 1) {
        telemetry.split()
        if (history.trustsScreens) search.isolate(suspects.map((row) => start + row))
      } else {
        if (wasSuspect) history.trueAlarm()
        else history.failed(1, 1, 1)
        telemetry.rows("failed", { subject: layout, rows: part })
        yield* reject(inputs[start], error._tag === "ValidationError" ? atIndex(error, first + start) : error)
      }
    }
    if (invalid !== undefined) yield* reject(...invalid)
  })
}

/** The next row, which is likely to be good, and then ever further ones, since bad rows come in runs. */
const rowsAfter = (rows: ReadonlyArray<Row>, index: number): ReadonlyArray<Row> => {
  const later: Array<Row> = []
  for (let distance = 1; index + distance < rows.length - 1; distance *= 2) later.push(rows[index + distance])
  return index < rows.length - 1 ? [...later, rows[rows.length - 1]] : later
}

/** Renumbers the error of a one-row call by the row's place in the stream. */
const atIndex = (error: ValidationError, row: number) =>
  error.row === undefined ? error : invalidRow(error.table, row, error.field, error.problem)
