/** The ways of writing numbers and dates that a file may use, and what its cells have shown of them. */

export type DecimalMark = "point" | "comma"
export type DateOrder = "dmy" | "mdy" | "ymd"

/** Thrown for a cell that is wrong. Its row is rejected. */
export class BadCell extends Error {}

/** Thrown for a cell that could mean two things. The load stops, and names the flag that settles it. */
export class AmbiguousCell extends Error {}

/** One convention: given by a flag, or learnt from the cells that can be read only one way. */
export class Convention<Way> {
  /** Once set, a cell that fits only another way is wrong. */
  chosen: Way | undefined
  private readonly seen = new Set<Way>()
  private learning = true
  private asked = false

  constructor(flag: Way | undefined) {
    this.chosen = flag
  }

  /** A cell could be read in two ways, and no other has yet shown which is meant. */
  get isWanted(): boolean {
    return this.asked && this.seen.size === 0
  }

  /** Notes that a cell could be read in two ways. */
  ask(): void {
    this.asked = true
  }

  witness(way: Way): void {
    if (this.learning) this.seen.add(way)
  }

  /** Ends the learning. If the cells disagreed, nothing is chosen. */
  decide(): void {
    this.learning = false
    if (this.seen.size === 1) this.chosen ??= [...this.seen][0]
  }

  /** Whether no cell has shown any way but this one. */
  allows(way: Way): boolean {
    return this.seen.size === (this.seen.has(way) ? 1 : 0)
  }
}

export interface Conventions {
  readonly decimal: Convention<DecimalMark>
  readonly dateOrder: Convention<DateOrder>
  /** The file's delimiter; `undefined` for NDJSON. */
  readonly delimiter: string | undefined
}
