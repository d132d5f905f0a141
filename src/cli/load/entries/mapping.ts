/** Matches a file's headers or keys to a table's columns. */
import { type Column, type Description, nearest } from "../../../internal/toolkit.ts"
import { refuse } from "../../refusal.ts"
import { excerpt, shellWord } from "../../terminal.ts"
import type { Settings } from "../settings.ts"

/** Without case, spaces or punctuation. */
const loosely = (name: string): string => name.normalize("NFKC").toLowerCase().replace(/[^\p{L}\p{N}]/gu, "")

/** The name that a blank header gets. */
export const isPosition = (name: string): boolean => /^#\d+$/.test(name)

/** Finds the one candidate that has a name exactly, or else loosely. */
const matcher = <A>(candidates: ReadonlyArray<A>, nameOf: (candidate: A) => string) => {
  const exact = new Map(candidates.toReversed().map((candidate) => [nameOf(candidate), candidate]))
  const loose = new Map<string, A | undefined>([["", undefined]])
  for (const candidate of candidates) {
    const key = loosely(nameOf(candidate))
    loose.set(key, loose.has(key) ? undefined : candidate)
  }
  return (name: string): A | undefined => exact.get(name) ?? (isPosition(name) ? undefined : loose.get(loosely(name)))
}

/** The candidate that is a slip of the hand away from the name, if one is. */
const closest = (name: string, candidates: ReadonlyArray<string>): string | undefined => {
  const wanted = loosely(excerpt(name, 100))
  const spellings = candidates.map(loosely)
  const found = nearest(wanted, spellings, wanted.length < 3 ? 0 : wanted.length < 7 ? 1 : 2)
  return found === undefined ? undefined : candidates[spellings.indexOf(found)]
}

const suggestion = (name: string, candidates: ReadonlyArray<string>): string => {
  const found = closest(name, candidates)
  return found === undefined ? "" : ` Did you mean "${found}"?`
}

/** A flag for this header, to be pasted into a shell. Given apart, a value that starts with a dash would be a flag. */
const flag = (name: string, header: string, suffix = ""): string =>
  name + (header.startsWith("-") ? "=" : " ") + shellWord((header.length > 200 ? "HEADER" : header) + suffix)

/** From --map and --skip: a header, and its column or `null`. */
type Rule = readonly [string, Column | null]

export class Mapping {
  private readonly rules: ReadonlyArray<Rule>
  private readonly ruleFor: (header: string) => Rule | undefined
  private readonly columnFor: (name: string) => Column | undefined
  private readonly names: ReadonlyArray<string>
  private readonly relation: Description
  private readonly skipsUnknown: boolean

  constructor(relation: Description, { map, skip, skipUnknown }: Settings) {
    this.relation = relation
    this.skipsUnknown = skipUnknown
    this.names = relation.columns.map(({ name }) => name)
    this.columnFor = matcher(relation.columns, ({ name }) => name)
    this.rules = [
      ...skip.map((header) => [header, null] as const),
      ...map.map((rule) => {
        const at = rule.lastIndexOf("=")
        if (at < 1) refuse(`--map takes HEADER=COLUMN, not "${rule}".`)
        return [rule.slice(0, at), this.named(rule.slice(at + 1), "--map")] as const
      })
    ]
    this.ruleFor = matcher(this.rules, ([from]) => from)
  }

  /** A column that a flag names. */
  named(name: string, by: string): Column {
    return this.columnFor(name)
      ?? refuse(`${by} names "${name}", but the table has no such column.${suggestion(name, this.names)}`)
  }

  /** `null` if a flag says to skip the header, and `undefined` if nothing is known of it. */
  find(header: string, others?: ReadonlySet<string>): Column | null | undefined {
    const [column, rule] = [this.columnFor(header), this.rules.length === 0 ? undefined : this.ruleFor(header)]
    // A rule for "Name" must not catch the header "name" beside it.
    const isAnothers = column?.name === header && rule !== undefined && rule[0] !== header && others?.has(rule[0])
    return rule !== undefined && !isAnothers ? rule[1] : column
  }

  /** As `find`, but `null` for an unknown key too if those are to be skipped. */
  forKey(key: string, others: ReadonlySet<string>): Column | null | undefined {
    const column = this.find(key, others)
    return column === undefined && this.skipsUnknown ? null : column
  }

  /** The column for each header, or `null`. Refuses headers that are unknown or that the table cannot take. */
  resolve(headers: ReadonlyArray<string>, advice = ""): Array<Column | null> {
    const all = new Set(headers)
    const columns = headers.map((header) => this.forKey(header, all))
    const unknown = headers.filter((_, i) => columns[i] === undefined)
    if (unknown.length > 0) refuse(this.unknown(unknown) + advice)
    if (headers.length > 0 && this.skipsUnknown && !columns.some(Boolean)) {
      refuse(`None of the headers, such as "${excerpt(headers[0])}", names a column of the table. Use --map.${advice}`)
    }
    return columns.map((column, i) =>
      column?.computed
        ? refuse(`The database generates "${column.name}" itself. Leave it out with ${flag("--skip", headers[i])}.`)
        : column ?? null
    )
  }

  /** As `resolve`, for a header line, which must have each column once and all that every row needs. */
  resolveLine(headers: ReadonlyArray<string>, unnamed: ReadonlySet<number>): Array<Column | null> {
    const kept = headers.filter((_, i) => !unnamed.has(i))
    const resolved = this.resolve(kept.length === 0 ? headers.slice(0, 1) : kept).values()
    const columns = headers.map((_, i) => unnamed.has(i) ? null : resolved.next().value!)
    const sources = new Map<Column, string>()
    columns.forEach((column, i) => {
      if (column === null) return
      if (!sources.has(column)) return sources.set(column, headers[i])
      refuse(
        `The column "${column.name}" is repeated in the header, as "${sources.get(column)}" and "${headers[i]}". `
          + "Rename or remove one of them in the file, or use --skip if their spellings differ."
      )
    })
    for (const [from] of this.rules) {
      if (!headers.some(matcher([from], String))) {
        refuse(`A flag names the header "${from}", which the file does not have.${suggestion(from, kept)}`)
      }
    }
    const needed = this.relation.columns.find((column) => !sources.has(column) && this.relation.needsValue(column))
    if (needed !== undefined) {
      refuse(`The file lacks the column "${needed.name}", which is NOT NULL and has no default. Add it, or use --map.`)
    }
    return columns
  }

  unknown(headers: ReadonlyArray<string>): string {
    if (headers.length === 1) {
      const shown = excerpt(headers[0])
      return `The table has no column for "${shown}".${suggestion(shown, this.names)} `
        + `Use ${flag("--map", headers[0], "=COLUMN")}, ${flag("--skip", headers[0])} or --skip-unknown.`
    }
    const listed = headers.map((header) => {
      const found = closest(header, this.names)
      return `"${excerpt(header)}"${found === undefined ? "" : ` (did you mean "${found}"?)`}`
    })
    return `The table has no column for ${listed.join(", ")}. Use --map HEADER=COLUMN, --skip HEADER or --skip-unknown.`
  }
}
