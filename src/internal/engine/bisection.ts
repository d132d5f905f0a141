/**
 * Works through a sequence in order, isolating the items that make a part
 * fail. Try `[start, end)`, say how it went, and repeat until `done`.
 *
 * When the first half of a failed part passes, the culprit is in the second,
 * which is halved without being tried whole. Once there have been several
 * culprits, parts are sized to the distance between them.
 */
export class Bisection {
  start = 0
  end: number
  private readonly length: number
  /** A culprit lies in `[start, suspectEnd)`, if that is not empty. */
  private suspectEnd = 0
  private culprits = 0
  private lastCulprit = 0
  private stride: number

  constructor(length: number) {
    this.end = this.length = this.stride = length
  }

  get done(): boolean {
    return this.start >= this.length
  }

  /** The part is dealt with. */
  pass(): void {
    if (this.suspectEnd <= this.start) this.stride *= 2
    this.start = this.end
    this.aim()
  }

  /** The part failed. If it is one item, that is a culprit, and is left behind. */
  fail(): void {
    if (this.end - this.start > 1) this.suspectEnd = this.end
    else {
      const gap = this.start - this.lastCulprit
      const usual = ++this.culprits === 1 ? this.length : Math.min(this.start / this.culprits, gap * 2)
      this.stride = Math.max(1, Math.floor(usual))
      this.lastCulprit = this.start
      this.start = this.suspectEnd = this.end
    }
    this.aim()
  }

  private aim(): void {
    const suspects = this.suspectEnd - this.start
    this.end = Math.min(this.length, this.start + (suspects > 0 ? Math.ceil(suspects / 2) : this.stride))
  }
}
