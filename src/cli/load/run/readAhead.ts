/** Reads the next batch of entries while the last is being written, and no further. */
import { setImmediate } from "node:timers/promises"
import type { Entry } from "../entries/entry.ts"

export const maxRows = 15_000
/** Counted in characters. A record that is larger is a batch by itself. */
const maxSize = 1024 * 1024

export class ReadAhead {
  /** How much of the file came before the first entry, from 0 to 1. */
  start: number | undefined
  private readonly entries: Array<Entry> = []
  private readonly isResumed: boolean
  private size = 0
  private ended = false
  private failure: { readonly thrown: unknown } | undefined
  private wakeReader = () => {}
  private wakeTaker = () => {}
  /** The last line of each piece that was read, and how much of the file that was, from the line last asked about. */
  private readonly milestones: Array<{ readonly line: number; readonly fraction: number }> = []

  constructor(pieces: AsyncIterable<Array<Entry>>, fraction: () => number | undefined, isResumed = false) {
    this.isResumed = isResumed
    this.fill(pieces, fraction).catch((thrown) => this.failure = { thrown }).finally(() => this.stop())
  }

  /**
   * The next batch: a full one, or whatever there is once it is awaited. After the last, it is empty, or throws as the
   * reading did.
   */
  async take(count: number, isAwaited: () => boolean): Promise<Array<Entry>> {
    // The last batch should be on its way to the server before this one takes any time.
    await setImmediate()
    while (!this.ended && this.size < maxSize && this.entries.length < (isAwaited() ? 1 : count)) {
      // Woken any sooner, it would read a third batch.
      this.wakeReader()
      await new Promise<void>((wake) => this.wakeTaker = wake)
    }
    if (this.entries.length === 0 && this.failure !== undefined) throw this.failure.thrown
    let [end, size] = [0, 0]
    while (
      end < Math.min(count, this.entries.length) && (end === 0 || size + this.entries[end].text.length <= maxSize)
    ) {
      size += this.entries[end++].text.length
    }
    this.size -= size
    return this.entries.splice(0, end)
  }

  /** Makes `take` ask again whether its batch is awaited. */
  hurry(): void {
    this.wakeTaker()
  }

  /** Reads no more. What was read can still be taken. */
  stop(): void {
    this.ended = true
    this.wakeTaker()
  }

  /** How much of the file ends with this line, from 0 to 1. Lines must not go back. */
  fractionAt(line: number): number | undefined {
    const { milestones } = this
    while (milestones[1]?.line <= line) milestones.shift()
    const [from, to] = milestones
    if (to === undefined) return from?.fraction
    return from.fraction + (to.fraction - from.fraction) * Math.max(0, line - from.line) / (to.line - from.line)
  }

  private async fill(pieces: AsyncIterable<Array<Entry>>, fractionRead: () => number | undefined): Promise<void> {
    let before = 0
    for await (const piece of pieces) {
      if (this.ended) return
      const fraction = fractionRead()
      if (fraction !== undefined && piece.length > 0) {
        if (this.milestones.length === 0) {
          this.milestones.push({ line: piece[0].line - 1, fraction: this.start = before })
        }
        this.milestones.push({ line: piece.at(-1)!.line, fraction })
      }
      if (this.isResumed) before = fraction ?? 0
      for (const entry of piece) {
        this.entries.push(entry)
        this.size += entry.text.length
      }
      this.wakeTaker()
      while (this.entries.length >= maxRows || this.size >= maxSize) {
        await new Promise<void>((wake) => this.wakeReader = wake)
      }
    }
  }
}
