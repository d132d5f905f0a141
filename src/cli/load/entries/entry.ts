/** A record on its way to the table. */
import type { Column } from "../../../internal/toolkit.ts"
import { excerpt } from "../../terminal.ts"
import { AmbiguousCell, BadCell } from "../cells/conventions.ts"
import type { TextRecord } from "../file/records.ts"
import type { Row } from "../store/destination.ts"

/** With neither values nor a problem, it holds nothing, and is passed over. */
export interface Entry extends TextRecord {
  /** Absent if the record could not be split into cells. A bad cell has no value. */
  readonly values: Row | undefined
  readonly problem: string | undefined
  /** The problem is that the record could mean two things. It stops the load, since other rows may be misread too. */
  readonly ambiguous: boolean
}

export const isGood = (entry: Entry): boolean => entry.values !== undefined && entry.problem === undefined

export const holdsNothing = (entry: Entry): boolean => entry.values === undefined && entry.problem === undefined

export const makeEntry = (
  { line, text }: TextRecord,
  values: Row | undefined,
  problem?: string,
  ambiguous = false
): Entry => ({ line, text, values, problem, ambiguous })

export const blankEntry = (record: TextRecord): Entry => makeEntry(record, undefined)

export const badEntry = (record: TextRecord, problem: string, ambiguous = false): Entry =>
  makeEntry(record, undefined, problem, ambiguous)

/** The entry for a record in which reading a cell threw. `before` has the problems of its earlier cells. */
export const withBadCell = (before: Entry, column: Column, cell: string, thrown: unknown): Entry => {
  if (!(thrown instanceof BadCell || thrown instanceof AmbiguousCell)) throw thrown
  const problem = `${column.name}: "${excerpt(cell)}" ${thrown.message}`
  if (before.problem === undefined) return makeEntry(before, before.values, problem, thrown instanceof AmbiguousCell)
  return before.ambiguous || thrown instanceof AmbiguousCell
    ? before
    : makeEntry(before, before.values, `${before.problem}; ${problem}`)
}

/** Throws for text that PostgreSQL could not hold as it is. */
export const storable = (text: string | null): string | null => {
  if (text?.includes("\0")) throw new BadCell("holds the character U+0000, which PostgreSQL text cannot")
  if (text?.isWellFormed() === false) throw new BadCell("holds an escape that gives no valid character")
  return text
}

// DOS ends a file with Ctrl-Z.
// oxlint-disable-next-line no-control-regex
const notBlank = /[^\s\x1a]/

export const isBlank = (text: string | null | undefined): boolean =>
  text === null || text === undefined || !notBlank.test(text)

export type EntryReader = (record: TextRecord) => Entry
