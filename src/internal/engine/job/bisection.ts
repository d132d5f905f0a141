/**
 * Works through a sequence in order, isolating the items that make a part
 * fail. Try `[start, end)`, say how it went, and repeat until `done`.
 *
 * When the first half of a failed part passes, the culprit is in the second,
 * which is halved without being tried whole. Once there have been several
 * culprits, parts are sized to the distance between them. Items that are
 * known to be suspect are tried one by one, and the rest between them.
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

  /** The suspects that are yet to be tried, last first. */
  private isolated: Array<number> = []

  get isAtSuspect(): boolean {
    return this.isolated.at(-1) === this.start
  }

  /** The remaining suspects need no parts of their own after all. */
  clearSuspects(): void {
    this.isolated = []
  }

  /** `size` is the size of the first part. */
  constructor(length: number, size = length) {
    this.length = length
    this.end = this.stride = Math.min(length, size)
  }

  /** Each of these items is to be a part by itself. They may explain every failure so far. */
  isolate(items: ReadonlyArray<number>): void {
    if (items.length === 0) return
    this.isolated = [...this.isolated, ...items].sort((a, b) => b - a)
    this.suspectEnd = this.start
    this.aim()
  }

  /** Cuts the part to this size. The next one starts from twice that. */
  shorten(size: number): void {
    this.stride = size
    this.end = this.start + size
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
    else if (this.isAtSuspect) this.start = this.end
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
    while (this.isolated.length > 0 && this.isolated.at(-1)! < this.start) this.isolated.pop()
    if (this.isolated.length > 0) this.end = Math.min(this.end, Math.max(this.isolated.at(-1)!, this.start + 1))
  }
}
