/** The ways of writing numbers and dates that a file may use, and what its cells have shown of them. */

export type DecimalMark = "point" | "comma"
export type DateOrder = "dmy" | "mdy" | "ymd"

/** Not an `Error`: every cell of a file may throw one, and a stack trace costs more than reading the row. */
class CellProblem {
  readonly message: string

  constructor(message: string) {
    this.message = message
  }
}

/** Thrown for a cell that is wrong. Its row is rejected. */
export class BadCell extends CellProblem {}

/** Thrown for a cell that could mean two things. The load stops, and names the flag that settles it. */
export class AmbiguousCell extends CellProblem {}

/** One convention: given by a flag, or learnt from the cells that can be read only one way. */
class Convention<Way> {
  readonly seen = new Set<Way>()
  /** A flag's way, or the one that an ambiguous cell was read in. From then on, a cell that fits only another is wrong. */
  fixed: Way | undefined
  /** Some cell could be read in two ways. */
  asked = false
  private readonly file: Conventions

  constructor(flag: Way | undefined, file: Conventions) {
    this.fixed = flag
    this.file = file
  }

  /** Notes a cell that can be read only this way, and says whether it may be. */
  accepts(way: Way): boolean {
    if (this.fixed !== undefined) return this.fixed === way
    this.seen.add(way)
    return true
  }

  /** The way to read an ambiguous cell. `assumed` serves only if the whole file has shown nothing. */
  choose(assumed: Way | undefined): Way | undefined {
    if (this.fixed !== undefined) return this.fixed
    this.asked = true
    const way = this.seen.size === 0 && this.file.searched ? assumed : onlyItem(this.seen)
    if (!this.file.looking) this.fixed = way
    return way
  }
}

const onlyItem = <A>(items: ReadonlySet<A>): A | undefined => items.size === 1 ? [...items][0] : undefined

export class Conventions {
  /** Cells are being read only for what they show. */
  looking = true
  /** The whole file has been looked through, as far as it can be. */
  searched = false
  /** `undefined` for NDJSON. */
  readonly delimiter: string | undefined
  private readonly decimals = new Map<string, Convention<DecimalMark>>()
  private readonly dateOrders = new Map<string, Convention<DateOrder>>()
  private readonly flags: { readonly decimal: DecimalMark | undefined; readonly dateOrder: DateOrder | undefined }

  constructor(flags: Conventions["flags"], delimiter: string | undefined) {
    this.flags = flags
    this.delimiter = delimiter
  }

  /** Each column has its own: prices may have commas beside coordinates with points. */
  decimalOf(column: string): Convention<DecimalMark> {
    if (!this.decimals.has(column)) this.decimals.set(column, new Convention(this.flags.decimal, this))
    return this.decimals.get(column)!
  }

  /** Dates with the same separator share an order. */
  dateOrderOf(separator: string): Convention<DateOrder> {
    if (!this.dateOrders.has(separator)) this.dateOrders.set(separator, new Convention(this.flags.dateOrder, this))
    return this.dateOrders.get(separator)!
  }

  /** A cell could be read in two ways, and looking further might show which is meant. */
  get isOpen(): boolean {
    const all = [...this.decimals.values(), ...this.dateOrders.values()]
    return !this.searched && all.some(({ asked, fixed, seen }) => asked && fixed === undefined && seen.size === 0)
  }

  /** The decimal mark, if all the columns agree on one. */
  get decimal(): DecimalMark | undefined {
    return agreed(this.decimals.values())
  }

  get dateOrder(): DateOrder | undefined {
    return agreed(this.dateOrders.values())
  }
}

const agreed = <Way>(conventions: Iterable<Convention<Way>>): Way | undefined =>
  onlyItem(new Set([...conventions].flatMap(({ fixed, seen }) => fixed === undefined ? [...seen] : [fixed])))
