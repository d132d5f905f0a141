/** A record on its way to the sink. */
import type { Column } from "../../../internal/toolkit.ts"
import { excerpt } from "../../terminal.ts"
import { AmbiguousCell, BadCell } from "../cells/conventions.ts"
import type { TextRecord } from "../file/records.ts"

export interface Entry extends TextRecord {
  /** By column name; absent if the record has a problem. */
  readonly values: Record<string, unknown> | undefined
  readonly problem: string | undefined
  /** The problem is that the record could mean two things. It stops the load, since other rows may be misread too. */
  readonly ambiguous: boolean
}

export const goodEntry = ({ line, text }: TextRecord, values: Record<string, unknown>): Entry => ({
  line,
  text,
  values,
  problem: undefined,
  ambiguous: false
})

export const badEntry = ({ line, text }: TextRecord, problem: string, ambiguous = false): Entry => ({
  line,
  text,
  values: undefined,
  problem,
  ambiguous
})

/**
 * The entry for a record in which reading a cell threw. The first problem is
 * kept, but the other cells are still read, for what they show of the conventions.
 */
export const withBadCell = (
  before: Entry | undefined,
  record: TextRecord,
  column: Column,
  cell: string,
  thrown: unknown
) => {
  if (!(thrown instanceof BadCell || thrown instanceof AmbiguousCell)) throw thrown
  return before
    ?? badEntry(record, `${column.name}: "${excerpt(cell)}" ${thrown.message}`, thrown instanceof AmbiguousCell)
}

/** Turns some records into entries, leaving out those that hold nothing. */
export type EntryReader = (records: ReadonlyArray<TextRecord>) => Array<Entry>

/** An object with every column as an own key, even `__proto__`, to be copied for each row. */
export const blankRow = (columns: ReadonlyArray<Column | null>): Record<string, unknown> =>
  Object.fromEntries(columns.flatMap((column) => column === null ? [] : [[column.name, undefined]]))
