/** Validates a stream's rows ahead of the sink's writer, and holds the stream back when it is a chunk ahead. */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Pull from "effect/Pull"
import type { ValidationError } from "../../Errors.ts"
import type { Limits } from "../engine/limits.ts"
import { captureRow, invalidRow } from "../row/capture.ts"
import type { Layout } from "../row/layout.ts"
import { Capture, type Row } from "../row/value.ts"

/** Valid rows that follow each other in the stream, and the invalid row that ends the run, if one does. */
export interface Run {
  /** The index in the stream of the first row. */
  readonly first: number
  readonly inputs: Array<unknown>
  readonly rows: Array<Row>
  /** The bytes of all the rows before each index, and of them all at the end. */
  readonly bytesBefore: Array<number>
  invalid: readonly [input: unknown, error: ValidationError] | undefined
  /** From then on its rows never change, since the writer may have prepared their statement. */
  isFull: boolean
}

const makeRun = (first: number): Run => ({
  first,
  inputs: [],
  rows: [],
  bytesBefore: [0],
  invalid: undefined,
  isFull: false
})

/** Holds the one run that is being filled. The writer takes it as it is whenever it is free. */
export class RunBuffer {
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
          if (!this.run.isFull) this.onFull(this.run)
          this.run.isFull = true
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
      if (run.isFull || run.invalid !== undefined || run.rows.length >= maxRows) return i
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
