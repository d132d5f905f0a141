/** Matches a file's headers or keys to a table's columns. */
import { type Column, type Description, suggest } from "../../../internal/toolkit.ts"
import { refuse } from "../../refusal.ts"
import { excerpt } from "../../terminal.ts"
import type { Settings } from "../settings.ts"

/** Without case, spaces or punctuation. */
const loosely = (name: string): string => name.normalize("NFKC").toLowerCase().replace(/[^\p{L}\p{N}]/gu, "")

/** The one candidate that is the name exactly, or else loosely. */
const match = <A>(name: string, candidates: ReadonlyArray<A>, nameOf: (candidate: A) => string): A | undefined => {
  const exact = candidates.find((candidate) => nameOf(candidate) === name)
  if (exact !== undefined || loosely(name) === "") return exact
  const loose = candidates.filter((candidate) => loosely(nameOf(candidate)) === loosely(name))
  return loose.length === 1 ? loose[0] : undefined
}

export class Mapping {
  /** From --map and --skip: a header, and its column or `null`. */
  private readonly rules: ReadonlyArray<readonly [string, Column | null]>
  private readonly relation: Description

  constructor(relation: Description, { map, skip }: Pick<Settings, "map" | "skip">) {
    this.relation = relation
    this.rules = [
      ...skip.map((header) => [header, null] as const),
      ...map.map((rule) => {
        const at = rule.lastIndexOf("=")
        if (at < 1) refuse(`--map takes HEADER=COLUMN, not "${rule}".`)
        return [rule.slice(0, at), this.named(rule.slice(at + 1), "--map")] as const
      })
    ]
  }

  /** A column that a flag names. */
  named(name: string, flag: string): Column {
    return match(name, this.relation.columns, (column) => column.name)
      ?? refuse(`${flag} names "${name}", but the table has no such column.${this.suggestion(name)}`)
  }

  /** `null` if the header is to be skipped, and `undefined` if nothing is known of it. */
  find(header: string, others: ReadonlyArray<string> = []): Column | null | undefined {
    const exact = this.relation.columns.find(({ name }) => name === header)
    const rule = match(header, this.rules, ([from]) => from)
    // A rule for "Name" must not catch the header "name" beside it.
    const isAnothers = exact !== undefined && rule !== undefined && rule[0] !== header && others.includes(rule[0])
    return rule !== undefined && !isAnothers ? rule[1] : match(header, this.relation.columns, ({ name }) => name)
  }

  /** The column for each header, or `null`. Refuses a header that is unknown or that the table cannot take. */
  resolve(headers: ReadonlyArray<string>): Array<Column | null> {
    return headers.map((header) => {
      const column = this.find(header, headers)
      if (column === undefined) return refuse(this.unknown(header))
      if (column?.generated) {
        refuse(`The database generates "${column.name}" itself. Leave it out with --skip "${header}".`)
      }
      return column
    })
  }

  /** As `resolve`, for a header line, which must have each column once and all that every row needs. */
  resolveLine(headers: ReadonlyArray<string>, empty: (index: number) => boolean): Array<Column | null> {
    const kept = headers.filter((header, i) => !(header === `#${i + 1}` && empty(i) && this.find(header) === undefined))
    if (kept.every((header) => this.find(header) === undefined)) {
      refuse(`${this.unknown(headers[0])} If this line is not the header, use --header-line or --columns.`)
    }
    const resolved = this.resolve(kept)
    const columns = headers.map((header) => kept.includes(header) ? resolved[kept.indexOf(header)] : null)
    columns.forEach((column, i) => {
      const first = columns.indexOf(column)
      if (column === null || first === i) return
      refuse(
        `The column "${column.name}" is repeated in the header, as "${headers[first]}" and "${headers[i]}". `
          + "Rename or remove one of them in the file, or use --skip if their spellings differ."
      )
    })
    for (const [from] of this.rules) {
      if (!headers.some((header) => match(header, [from], String) !== undefined)) {
        refuse(`A flag names the header "${from}", which the file does not have.${suggest(from, headers)}`)
      }
    }
    const needed = this.relation.columns.find((column) =>
      column.notNull && column.default === null && !column.identity && !columns.includes(column)
      && !this.relation.mayFill(column)
    )
    if (needed !== undefined) {
      refuse(`The file lacks the column "${needed.name}", which is NOT NULL and has no default. Add it, or use --map.`)
    }
    return columns
  }

  unknown(header: string): string {
    const shown = excerpt(header)
    return `The table has no column for "${shown}".${
      this.suggestion(shown)
    } Use --map "${shown}=COLUMN" or --skip "${shown}".`
  }

  private suggestion(name: string): string {
    return suggest(name, this.relation.columns.map((column) => column.name))
  }
}
