/** For `select`: works out how to find the stored row that a new one conflicts with. */
import { quote } from "../connection/names.ts"
import type { Footprint } from "../sharing/footprint.ts"
import type { IndexText } from "./keyTexts.ts"
import { type Column, columnsOfKey, type Relation } from "./relation.ts"
import { isAlwaysNew, type Upsert } from "./upsert.ts"

export interface Key extends Pick<IndexText, "predicate" | "keys"> {
  /** Of its index. A view shows none. */
  readonly name?: string
  readonly nullsMatch: boolean
}

/** A column that goes into a key. */
export interface KeyColumn {
  readonly column: Column
  /** -1 if rows have no such cell. */
  readonly cell: number
  readonly collation: string | null
  /** What to look up for a row that omits it. `unknown`: only the INSERT knows its value. */
  readonly omitted: "null" | "default" | "unknown"
}

export interface Lookup {
  /** A stored row conflicts if it has any of these in common with the new one. */
  readonly keys: ReadonlyArray<Key>
  readonly inputs: ReadonlyArray<KeyColumn>
  /** Generated columns, which are made from `inputs`. */
  readonly computed: ReadonlyArray<KeyColumn & { readonly sql: string }>
  /** A trigger may change an input. */
  readonly isRewritten: boolean
  /** How often to insert a row that is neither written nor found, as when another session has just deleted its key. */
  readonly tries: number
}

/** Each try after the first needs another session to have inserted the key and deleted it again meanwhile. */
const maxTries = 100
/** Where the likelier cause is one that lasts: a policy or a view hides the stored row, or a trigger drops the new one. */
const triesIfHidden = 8

export const makeLookup = (
  { arbiters, keyNames }: Upsert,
  where: string | undefined,
  relation: Relation,
  columns: ReadonlyArray<Column>,
  { changes, hasPolicies, skippingHasEffects, volatileDefaults }: Footprint
): Lookup => {
  const expressions = relation.expressions!
  const isView = relation.kind === "v"
  const keys: ReadonlyArray<Key> = isView
    ? [keyOfView(relation, keyNames, where, !changes.insert.drops)]
    : arbiters.map((index) => ({
      ...expressions.indexes[relation.indexes.indexOf(index)],
      nullsMatch: index.nullsMatch && !index.isExclusion
    }))
  const omitted = (column: Column): KeyColumn["omitted"] => {
    if (isView) return "unknown"
    // A sequence has given a key that is taken. NULL finds no row, so the next try inserts it with a new one.
    const isInEachKey = arbiters.every((index) => !index.nullsMatch && index.keys.some((k) => k.column === column.name))
    if (isAlwaysNew(column)) return isInEachKey ? "null" : "unknown"
    if (column.default === null) return "null"
    return column.maySpellDefault && !volatileDefaults.has(column.name) ? "default" : "unknown"
  }
  const used = columnsOfKey(relation, keys.flatMap(({ keys, predicate }) => [predicate, ...keys.map(({ sql }) => sql)]))
    .map((column) => ({
      ...expressions.columns[relation.columns.indexOf(column)],
      column,
      cell: columns.indexOf(column),
      omitted: omitted(column)
    }))
  const inputs = used.filter(({ generatedAs }) => generatedAs === null)
  const { assigns, drops } = changes.insert
  const mayBeHidden = isView || hasPolicies || drops
  return {
    keys,
    inputs,
    computed: used.flatMap((part) => part.generatedAs === null ? [] : { ...part, sql: part.generatedAs }),
    // A view may have other names for the columns.
    isRewritten: assigns === "any"
      || assigns.some((name) => isView || inputs.some(({ column }) => column.name === name)),
    tries: !mayBeHidden ? maxTries : skippingHasEffects ? 1 : triesIfHidden
  }
}

/** A view does not show its table's index, so this assumes the usual one. A NULL key is skipped only if NULLs match. */
const keyOfView = (
  { columns, expressions }: Relation,
  names: Upsert["keyNames"],
  where: string | undefined,
  nullsMatch: boolean
): Key => ({
  predicate: where ?? null,
  nullsMatch,
  keys: columns.flatMap(({ name }, i) =>
    names.includes(name)
      ? { sql: quote(name), collation: null, operatorClass: null, operator: expressions!.columns[i].operator }
      : []
  )
})
