/**
 * Writes a stream as one call for each chunk of rows. One fiber validates the
 * next chunk while another waits on the last, and only one chunk is ever with
 * the engine, which is what keeps the order.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Pull from "effect/Pull"
import * as Result from "effect/Result"
import * as Sink from "effect/Sink"
import type { SqlError } from "effect/sql/SqlError"
import type { SinkCounts, SinkOptions } from "../Api.ts"
import { ValidationError, type WriteError } from "../Errors.ts"
import { Bisection } from "./engine/bisection.ts"
import { Call, type Chunk, type Order } from "./engine/call.ts"
import type { Limits } from "./engine/limits.ts"
import type { Telemetry } from "./engine/telemetry.ts"
import type { Writer } from "./engine/writer.ts"
import { type Layout, layoutOf } from "./layout.ts"
import { captureRow, finishCount, invalidRow } from "./rows.ts"
import type { Sender } from "./sender.ts"
import { captureValues, makeCommand } from "./statements.ts"
import { validating } from "./validating.ts"
import { Capture, type Row } from "./value.ts"

export interface SinkContext {
  readonly run: Sender["run"]
  readonly rehearse: Writer["rehearse"]
  readonly orderOf: (layout: Layout) => Order
  readonly limits: Limits
  readonly telemetry: Telemetry
}

/** Valid rows that follow each other in the stream, and the invalid row that ends the run, if one does. */
interface Run {
  /** The index in the stream of the first row. */
  readonly first: number
  readonly inputs: Array<unknown>
  readonly rows: Array<Row>
  /** The bytes of all the rows before each index, and of them all at the end. */
  readonly bytesBefore: Array<number>
  invalid: readonly [input: unknown, error: ValidationError] | undefined
}

const makeRun = (first: number): Run => ({ first, inputs: [], rows: [], bytesBefore: [0], invalid: undefined })

export const makeSink =
  (context: SinkContext) =>
  <E, R>(table: unknown, options: SinkOptions<unknown, E, R> = {}): Sink.Sink<SinkCounts, unknown, never, unknown, R> =>
    Sink.fromTransform(Effect.fnUntraced(function*(upstream) {
      const layout = yield* validating(() => layoutOf(table))
      const counts = { written: 0, skipped: 0, rejected: 0 }
      const writeRun = runWriter(context, layout, options, counts)
      const buffer = new RunBuffer(layout, context.limits, ({ rows }) => {
        const chunk = { checkpoint: undefined, goesOn: false, refused: false }
        context.rehearse(new Call(layout, rows, 0, context.orderOf(layout), finishCount, chunk))
      })
      const reader = yield* Effect.forkChild(buffer.fillFrom(upstream))
      yield* Effect.gen(function*() {
        for (let run = yield* buffer.take; run !== undefined; run = yield* buffer.take) yield* writeRun(run)
        yield* Fiber.join(reader)
      }).pipe(Effect.ensuring(Fiber.interrupt(reader)))
      return [counts] as const
    }))

/** Holds the one run that is being filled. The writer takes it as it is whenever it is free. */
class RunBuffer {
  private run = makeRun(0)
  private ended = false
  private readonly hasRows = Latch.makeUnsafe()
  private readonly hasRoom = Latch.makeUnsafe()
  private readonly layout: Layout
  private readonly limits: Limits
  private readonly onFull: (run: Run) => void

  constructor(layout: Layout, limits: Limits, onFull: (run: Run) => void) {
    this.onFull = onFull
    this.layout = layout
    this.limits = limits
  }

  /** The next run, or `undefined` once the stream has ended or failed and all of it is taken. */
  readonly take: Effect.Effect<Run | undefined> = Effect.gen({ self: this }, function*() {
    while (this.isEmpty && !this.ended) {
      this.hasRows.closeUnsafe()
      yield* this.hasRows.await
    }
    if (this.isEmpty) return undefined
    const { run } = this
    this.run = makeRun(run.first + run.rows.length + (run.invalid === undefined ? 0 : 1))
    // Not at once: the run should be on its way to the server before the next is filled.
    yield* Effect.forkChild(Effect.andThen(Effect.yieldNow, this.hasRoom.open))
    return run
  })

  fillFrom(upstream: Pull.Pull<ReadonlyArray<unknown>>): Effect.Effect<void> {
    return Effect.gen({ self: this }, function*() {
      while (true) {
        const inputs = yield* upstream
        for (let next = this.fill(inputs, 0); next < inputs.length; next = this.fill(inputs, next)) {
          this.onFull(this.run)
          this.hasRoom.closeUnsafe()
          yield* this.hasRows.open
          yield* this.hasRoom.await
        }
        yield* this.hasRows.open
      }
    }).pipe(
      Pull.catchDone(() => Effect.void),
      Effect.ensuring(Effect.suspend(() => {
        this.ended = true
        return this.hasRows.open
      }))
    )
  }

  private get isEmpty(): boolean {
    return this.run.rows.length === 0 && this.run.invalid === undefined
  }

  /** Adds inputs until the run is full, and returns the index of the first that did not fit. */
  private fill(inputs: ReadonlyArray<unknown>, from: number): number {
    const { layout, limits, run } = this
    const maxRows = Math.min(limits.maxRows, limits.capacity)
    const capture = new Capture()
    let bytes = run.bytesBefore[run.rows.length]
    for (let i = from; i < inputs.length; i++) {
      if (run.invalid !== undefined || run.rows.length >= maxRows) return i
      const index = run.first + run.rows.length
      try {
        capture.bytes = 0
        const row = captureRow(layout, inputs[i], index, capture)
        if (capture.bytes > limits.capacityBytes) {
          throw invalidRow(layout.label, index, undefined, "the row is larger than capacityBytes allows")
        }
        if (run.rows.length > 0 && bytes + capture.bytes > Math.min(limits.maxBytes, limits.capacityBytes)) return i
        run.rows.push(row)
        run.inputs.push(inputs[i])
        run.bytesBefore.push(bytes += capture.bytes)
      } catch (error) {
        run.invalid = [inputs[i], error as ValidationError]
      }
    }
    return inputs.length
  }
}

const runWriter = <E, R>(
  { orderOf, run: send, telemetry }: SinkContext,
  layout: Layout,
  { checkpoint, onProgress, onRejected }: SinkOptions<unknown, E, R>,
  counts: { -readonly [K in keyof SinkCounts]: number }
) => {
  const reject = (input: unknown, error: ValidationError | SqlError): Effect.Effect<unknown, WriteError | E, R> => {
    counts.rejected++
    return onRejected === undefined ? Effect.fail(error) : onRejected(input, error)
  }

  const chunkEndingAt = (last: unknown) =>
    validating((): Chunk => ({
      goesOn: onRejected !== undefined,
      refused: false,
      checkpoint: checkpoint && {
        statement: makeCommand(checkpoint.statement).statement,
        values: captureValues(checkpoint.values(last), 0, new Capture())
      }
    }))

  return Effect.fnUntraced(function*({ bytesBefore, first, inputs, invalid, rows }: Run) {
    const search = new Bisection(rows.length)
    while (!search.done) {
      const { end, start } = search
      const chunk = yield* chunkEndingAt(inputs[end - 1])
      const bytes = bytesBefore[end] - bytesBefore[start]
      const part = end - start === rows.length ? rows : rows.slice(start, end)
      const result = yield* Effect.result(send(layout, part, bytes, orderOf(layout), finishCount, chunk))
      if (Result.isSuccess(result)) {
        search.pass()
        counts.written += result.success as number
        counts.skipped += end - start - (result.success as number)
        if (onProgress !== undefined) yield* onProgress({ ...counts }, inputs[end - 1])
        continue
      }
      const error = result.failure
      if (!chunk.refused || error._tag === "BatcherError") return yield* Effect.fail(error)
      search.fail()
      if (end - start > 1) telemetry.split()
      else {
        telemetry.rows("failed", 1)
        yield* reject(inputs[start], error._tag === "ValidationError" ? atIndex(error, first + start) : error)
      }
    }
    if (invalid !== undefined) yield* reject(...invalid)
  })
}

/** Renumbers the error of a one-row call by the row's place in the stream. */
const atIndex = (error: ValidationError, row: number) =>
  new ValidationError({ ...error, message: error.message.replace(", row 0", `, row ${row}`), row })
