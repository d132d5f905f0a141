/** Fits `onConflict` to a table's indexes, and works out whether its rows may be taken in another order. */
import type { Conflict } from "../../row/conflict.ts"
import { firstUserOid } from "../connection/names.ts"
import type { Footprint } from "../sharing/footprint.ts"
import type { RowChanges } from "../sharing/rowChanges.ts"
import { type Arbiters, type Fit, fitArbiters } from "./arbiters.ts"
import type { Column, Relation, UniqueIndex } from "./relation.ts"

export interface Assignment {
  readonly column: Column
  /** The row's cell that it copies, or the developer's SQL. */
  readonly source: number | string
}

export interface Upsert extends Omit<Arbiters, "inputNames"> {
  /** `undefined` for DO NOTHING. */
  readonly assignments: ReadonlyArray<Assignment> | undefined
  readonly setWhere: string | undefined
  /** The cells that make up the conflict key, as far as the row has them. */
  readonly keyCells: ReadonlyArray<number>
  /** Those, and the cells that its expressions use. */
  readonly inputCells: ReadonlyArray<number>
}

export const fitUpsert = (conflict: Conflict, fit: Fit): Upsert => {
  const { columnFor, columns, keys } = fit
  const { arbiters, clause, inputNames, keyNames } = fitArbiters(conflict, fit)
  const cellsOf = (names: ReadonlyArray<string | null>) =>
    names.map((name) => cellOf(columns, name)).filter((cell) => cell >= 0)
  return {
    clause,
    arbiters,
    keyNames,
    assignments: conflict.update?.map(([key, sql]) => ({ column: columnFor(key), source: sql ?? keys.indexOf(key) })),
    setWhere: conflict.setWhere,
    keyCells: cellsOf(keyNames),
    inputCells: cellsOf(inputNames ?? keyNames)
  }
}

const cellOf = (columns: ReadonlyArray<Column>, name: string | null): number =>
  columns.findIndex((column) => column.name === name)

/** The columns whose stored value an update may change, before any trigger has its say. */
export const updatedColumns = ({ arbiters, assignments, keyCells }: Upsert, relation: Relation) => {
  if (assignments === undefined) return undefined
  if (relation.kind === "v") return "any"
  // Copying the conflict key changes nothing, if equal values of its type are the same value.
  const isSameKey = ({ column, source }: Assignment) =>
    typeof source === "number" && keyCells.includes(source) && /^(int[248]|uuid|text|varchar)$/.test(column.type.name)
    && arbiters.every(({ keys }) => keys.every(({ isLoose, sortable }) => sortable && !isLoose))
  const assigned = assignments.filter((assignment) => !isSameKey(assignment)).map(({ column }) => column)
  return [...assigned, ...relation.columns.filter(({ computed }) => computed)].map(({ name }) => name)
}

/** `undefined` if the table's own indexes do not show them all. A key that is new each time decides no conflict. */
export const conflictColumnsOf = (
  { arbiters, clause }: Upsert,
  relation: Relation,
  columns: ReadonlyArray<Column>
): ReadonlyArray<string> | undefined => {
  const isFresh = (name: string | null) =>
    relation.columns.some((column) => column.name === name && !columns.includes(column) && isAlwaysNew(column))
  const deciding = arbiters.filter(({ keys }) => !keys.some(({ column }) => isFresh(column)))
  const names = deciding.flatMap(({ isPartial, keys }) => isPartial ? [null] : keys.map(({ column }) => column))
  const mayHideKeys = relation.kind === "v" || (relation.kind === "p" && clause === "" && arbiters.length === 0)
  return mayHideKeys || names.includes(null) ? undefined : names as ReadonlyArray<string>
}

export interface SortKey {
  readonly cell: number
  /** Makes ORDER BY find the same keys equal as the index does. */
  readonly suffix: string
}

/** The unique indexes in which two rows can meet. A key that the server always makes afresh is never the same twice. */
export const sharedKeysOf = (relation: Relation, columns: ReadonlyArray<Column>, { changes }: Footprint) => {
  const isFresh = (name: string | null) =>
    cellOf(columns, name) < 0 && !assigns(changes.insert, name)
    && relation.columns.some((column) => column.name === name && isAlwaysNew(column))
  return relation.indexes.filter(({ keys }) => !keys.some(({ column }) => isFresh(column)))
}

/** Whether a row takes just the keys that it has, and frees none. */
export const keepsToItsKeys = (
  upsert: Upsert | undefined,
  relation: Relation,
  { changes, hasKeysOnPartitions }: Footprint
): boolean =>
  relation.kind !== "v" && !hasKeysOnPartitions
  && relation.indexes.every(({ keys }) =>
    keys.every(({ column }) =>
      column === null || relation.columns.some(({ computed, name }) => computed && name === column)
        ? changes.insert.assigns.length === 0
        : !assigns(changes.insert, column)
    )
  )
  && (upsert === undefined || !movesAnyKey(upsert, upsert.arbiters[0], relation, changes.update))

/** How to order rows by key, given that they meet only in `sharedKeys`. */
export const sortKeysOf = (
  upsert: Upsert,
  sharedKeys: ReadonlyArray<UniqueIndex>,
  columns: ReadonlyArray<Column>,
  { changes }: Footprint
): ReadonlyArray<SortKey> | undefined => {
  const arbiters = upsert.arbiters.filter((index) => sharedKeys.includes(index))
  // The server finds two spellings of a key only by writing both.
  if (arbiters.length !== 1 || changes.insert.drops || changes.update.drops) return undefined
  const sortKeys: Array<SortKey> = []
  for (const { column: name, isCollated, isLoose, sortable } of arbiters[0].keys) {
    const cell = cellOf(columns, name)
    if (cell < 0 || !sortable || isLoose) return undefined
    const { declared, hasLength, typeOid, typeSql } = columns[cell]
    // A built-in type with a length is spelt with keywords, which no search path can change.
    if (hasLength && typeOid >= firstUserOid) return undefined
    sortKeys.push({ cell, suffix: `::${hasLength ? declared : typeSql}${isCollated ? ` COLLATE pg_catalog."C"` : ""}` })
  }
  return sortKeys
}

/** The cells through which a row may refer to another row of its table, or `"any"` if it may without giving one. */
export const selfReferenceCells = (
  upsert: Upsert | undefined,
  relation: Relation,
  columns: ReadonlyArray<Column>,
  { changes, selfReferences }: Footprint
): ReadonlyArray<number> | "any" => {
  const isFilledIn = (name: string) =>
    relation.kind === "v" || assigns(changes.insert, name) || assigns(changes.update, name)
    || relation.columns.some((column) => column.name === name && (column.default !== null || column.identity))
    || upsert?.assignments?.some(({ column, source }) => column.name === name && typeof source === "string")
  const names = [...selfReferences]
  return names.some(isFilledIn) ? "any" : names.map((name) => cellOf(columns, name)).filter((cell) => cell >= 0)
}

const assigns = (changes: RowChanges, column: string | null): boolean =>
  changes.assigns === "any" || changes.assigns.includes(column!)

export const isAlwaysNew = (column: Column): boolean =>
  column.identity || /^(nextval\('[^']*'::regclass\)|(gen_random_uuid|uuidv[47]|uuid_generate_v4)\(\))$/.test(
    column.default ?? ""
  )

/** Whether an update could free or take a key that a row with another conflict key wants. */
const movesAnyKey = (upsert: Upsert, arbiter: UniqueIndex, relation: Relation, byTriggers: RowChanges): boolean => {
  const updated = updatedColumns(upsert, relation)
  if (updated === undefined) return false
  const moves = ({ column }: UniqueIndex["keys"][number]) =>
    column === null || assigns({ drops: false, assigns: updated }, column) || assigns(byTriggers, column)
  const isCopied = (name: string | null) =>
    upsert.assignments!.every(({ column, source }) => column.name !== name || typeof source === "number")
  return relation.indexes.some((index) =>
    index === arbiter
      ? index.keys.some(({ column }) => !isCopied(column) || assigns(byTriggers, column))
      : index.isPartial || index.keys.some(moves)
  )
}
