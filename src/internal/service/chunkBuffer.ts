/** Validates a stream's rows ahead of the sink's writer, and holds the stream back when it is a chunk ahead. */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Pull from "effect/Pull"
import type { ValidationError } from "../../Errors.ts"
import type { Limits } from "../engine/model/limits.ts"
import { captureRow, invalidRow } from "../row/capture.ts"
import type { Layout } from "../row/layout.ts"
import { Capture, type Row } from "../row/value.ts"

/** Valid rows that follow each other in the stream, and the invalid row that ends the chunk, if one does. */
export interface Chunk {
  /** The index in the stream of the first row. */
  readonly first: number
  readonly inputs: Array<unknown>
  readonly rows: Array<Row>
  /** The bytes of all the rows before each index, and of them all at the end. */
  readonly bytesBefore: Array<number>
  invalid: readonly [input: unknown, error: ValidationError] | undefined
}

const makeChunk = (first: number): Chunk => ({
  first,
  inputs: [],
  rows: [],
  bytesBefore: [0],
  invalid: undefined
})

/** Holds the one chunk that is being filled. The writer takes it as it is whenever it is free. */
export class ChunkBuffer {
  private chunk = makeChunk(0)
  private ended = false
  private readonly hasRows = Latch.makeUnsafe()
  private readonly hasRoom = Latch.makeUnsafe()
  private readonly layout: Layout
  private readonly limits: Limits

  constructor(layout: Layout, limits: Limits) {
    this.layout = layout
    this.limits = limits
  }

  /** The next chunk, or `undefined` once the stream has ended or failed and all of it is taken. */
  readonly take: Effect.Effect<Chunk | undefined> = Effect.gen({ self: this }, function*() {
    while (this.isEmpty && !this.ended) {
      this.hasRows.closeUnsafe()
      yield* this.hasRows.await
    }
    if (this.isEmpty) return undefined
    const { chunk } = this
    this.chunk = makeChunk(chunk.first + chunk.rows.length + (chunk.invalid === undefined ? 0 : 1))
    // Not at once: the chunk should be on its way to the server before the next is filled.
    yield* Effect.forkChild(Effect.andThen(Effect.yieldNow, this.hasRoom.open))
    return chunk
  })

  fillFrom(upstream: Pull.Pull<ReadonlyArray<unknown>>): Effect.Effect<void> {
    return Effect.gen({ self: this }, function*() {
      while (true) {
        const inputs = yield* upstream
        for (let next = this.fill(inputs, 0); next < inputs.length; next = this.fill(inputs, next)) {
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
    return this.chunk.rows.length === 0 && this.chunk.invalid === undefined
  }

  /** Adds inputs until the chunk is full, and returns the index of the first that did not fit. */
  private fill(inputs: ReadonlyArray<unknown>, from: number): number {
    const { layout, limits, chunk } = this
    const maxRows = Math.min(limits.maxRows, limits.capacity)
    const capture = new Capture()
    let bytes = chunk.bytesBefore[chunk.rows.length]
    for (let i = from; i < inputs.length; i++) {
      if (chunk.invalid !== undefined || chunk.rows.length >= maxRows) return i
      const index = chunk.first + chunk.rows.length
      try {
        capture.bytes = 0
        const row = captureRow(layout, inputs[i], index, capture)
        if (capture.bytes > limits.capacityBytes) {
          throw invalidRow(layout.label, index, undefined, "the row is larger than capacityBytes allows")
        }
        if (chunk.rows.length > 0 && bytes + capture.bytes > Math.min(limits.maxBytes, limits.capacityBytes)) return i
        chunk.rows.push(row)
        chunk.inputs.push(inputs[i])
        chunk.bytesBefore.push(bytes += capture.bytes)
      } catch (error) {
        chunk.invalid = [inputs[i], error as ValidationError]
      }
    }
    return inputs.length
  }
}
