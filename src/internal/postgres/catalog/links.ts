/** Says which rows of a child may refer to which rows of its parent. */
import type { Call } from "../../engine/model/call.ts"
import type { Row } from "../../row/value.ts"
import type { ForeignKey } from "../sharing/objects.ts"
import { type Binding, rowsOf } from "./binding.ts"
import { type Canonical, canonicalFor } from "./canonical.ts"
import { isAlwaysNew } from "./upsert.ts"

/** Each gives a text for each row, equal for rows that may match, or `undefined` if it cannot tell. */
export interface Link {
  readonly parentKeys: (call: Call) => ReadonlyArray<string> | undefined
  readonly childKeys: (call: Call) => ReadonlyArray<string> | undefined
  /** After a write to the parent, its keys are sure to be there. */
  readonly isCertain: boolean
}

/** `undefined` if the rows' own values do not show it. */
export const linkOf = ({ columns, parentColumns }: ForeignKey, child: Binding, parent: Binding): Link | undefined => {
  if (isChangedByServer(child, columns) || isChangedByServer(parent, parentColumns)) return undefined
  const [from, to] = [cellsOf(child, columns), cellsOf(parent, parentColumns)]
  const isLoose = parent.relation.indexes.some(({ keys }) => keys.some((key) => key.isLoose || !key.sortable))
  const canonicals = to.map(({ column }, i) => {
    const canonical = canonicalFor(column)
    return !isLoose && canonical === canonicalFor(from[i].column) ? canonical : undefined
  })
  // No other call can know a key that the server has just made.
  const isFresh = (row: Row) => to.some(({ cell, column }) => row[cell] === undefined && isAlwaysNew(column))
  return {
    parentKeys: (call) => textsOf(rowsOf(call, parent).filter((row) => !isFresh(row)), to, canonicals),
    childKeys: (call) => textsOf(rowsOf(call, child), from, canonicals),
    isCertain: parent.upsert === undefined ? parent.writesAll : parent.sharedKeys.length === 1
      && !parent.footprint.changes.insert.drops
      && parent.sharedKeys[0].keys.every(({ column }) => parentColumns.includes(column!))
      && parent.sharedKeys[0].keys.length === parentColumns.length
  }
}

const isChangedByServer = ({ footprint: { changes }, relation, upsert }: Binding, names: ReadonlyArray<string>) =>
  relation.kind === "v"
  || names.some((name) =>
    [changes.insert, changes.update].some(({ assigns }) => assigns === "any" || assigns.includes(name))
    || relation.columns.find((column) => column.name === name)?.computed !== false
    || upsert?.assignments?.some(({ column, source }) => column.name === name && typeof source === "string")
  )

const cellsOf = ({ columns, relation }: Binding, names: ReadonlyArray<string>) =>
  names.map((name) => {
    const column = relation.columns.find((candidate) => candidate.name === name)!
    return { column, cell: columns.indexOf(column) }
  })

/** A key with a NULL in it matches nothing. */
const textsOf = (
  rows: ReadonlyArray<Row>,
  cells: ReturnType<typeof cellsOf>,
  canonicals: ReadonlyArray<Canonical | undefined>
): ReadonlyArray<string> | undefined => {
  const texts: Array<string> = []
  for (const row of rows) {
    const parts = cells.map(({ cell, column }, i) => {
      const value = row[cell]
      if (value === undefined) return column.default === null && !column.identity ? null : undefined
      return value === null ? null : canonicals[i]?.(value)
    })
    if (parts.includes(null)) continue
    if (parts.includes(undefined)) return undefined
    texts.push(parts.join("\0"))
  }
  return texts
}
