/** Finds the unique indexes that a table's `onConflict` means. */
import type { Conflict } from "../../row/conflict.ts"
import { suggest } from "../../row/nearest.ts"
import { clip, type Naming, quote } from "../connection/names.ts"
import type { IndexText } from "./keyTexts.ts"
import { type Column, columnsOfKey, type Relation, type UniqueIndex } from "./relation.ts"

/** A `Table`'s keys among a relation's columns. */
export interface Fit {
  readonly relation: Relation
  readonly naming: Naming
  readonly keys: ReadonlyArray<string>
  /** The column for each key. */
  readonly columns: ReadonlyArray<Column>
  readonly columnFor: (key: string) => Column
  readonly misfit: (field: string, problem: string) => Error
}

export interface Arbiters {
  /** The SQL between ON CONFLICT and DO. */
  readonly clause: string
  /** The indexes that can decide a conflict. */
  readonly arbiters: ReadonlyArray<UniqueIndex>
  /** The columns that are parts of the key as they are. */
  readonly keyNames: ReadonlyArray<string | null>
  /** The columns that the key is made from, if its expressions are known. */
  readonly inputNames?: ReadonlyArray<string>
}

export const fitArbiters = ({ constraint, index, select, target, where }: Conflict, fit: Fit): Arbiters => {
  const { columnFor, misfit, relation } = fit
  if (target !== undefined) return onColumns(target.map((key) => columnFor(key).name), where, fit)
  if (relation.kind === "v" && (select || index !== undefined)) {
    throw misfit("onConflict", "is a view, which has no index to name; give the key's columns as onConflict.target")
  }
  if (index !== undefined) return onIndex(index, fit)
  return constraint === undefined
    ? found("", relation.indexes)
    : onConstraint(constraintNamed(constraint, fit), relation)
}

const found = (clause: string, arbiters: ReadonlyArray<UniqueIndex>): Arbiters => ({
  clause,
  arbiters,
  keyNames: arbiters[0]?.keys.map(({ column }) => column) ?? []
})

/** The line break ends any comment in the developer's SQL. */
const inferred = (keys: ReadonlyArray<string>, predicate: string | null): string =>
  `(${keys.join(", ")})${predicate === null ? "" : ` WHERE (${predicate}\n)`}`

const onColumns = (target: ReadonlyArray<string>, where: string | undefined, { misfit, relation }: Fit): Arbiters => {
  const arbiters = relation.indexes.filter((index) => isOn(index, target) && (where !== undefined || !index.isPartial))
  if (arbiters.length === 0 && relation.kind !== "v") throw misfit("onConflict", noIndexOn(target, relation))
  return { clause: inferred(target.map(quote), where ?? null), arbiters, keyNames: target }
}

const onConstraint = (name: string, { indexes }: Relation): Arbiters =>
  found(`ON CONSTRAINT ${quote(name)}`, indexes.filter(({ constraint }) => constraint === name))

/** SQL can name only a constraint. Any other index is described, and so are those like it that cover all its rows. */
const onIndex = (name: string, { misfit, naming, relation }: Fit): Arbiters => {
  const texts = relation.expressions!.indexes
  const names = texts.map((text) => text.name)
  const place = [clip(name), naming.toDatabase(name)].map((n) => names.indexOf(n)).find((i) => i >= 0)
  if (place === undefined) throw misfit(name, `has no unique index "${name}".${suggest(name, names)}`)
  const [index, text] = [relation.indexes[place], texts[place]]
  if (index.constraint !== null) return onConstraint(index.constraint, relation)
  const elements = elementsOf(text)
  const isLike = (other: IndexText) =>
    other !== text && (other.predicate === null || text.predicate !== null)
    && elementsOf(other).sort().join() === elements.toSorted().join()
  return {
    ...found(inferred(elements, text.predicate), [index, ...relation.indexes.filter((_, i) => isLike(texts[i]))]),
    inputNames: columnsOfKey(relation, text.keys.map(({ sql }) => sql)).map(({ name }) => name)
  }
}

const elementsOf = ({ keys }: IndexText): Array<string> =>
  keys.map(({ collation, operatorClass, sql }) =>
    [`(${sql})`, collation && `COLLATE ${collation}`, operatorClass].filter(Boolean).join(" ")
  )

const constraintNamed = (name: string, { misfit, naming, relation }: Fit): string => {
  const found = [clip(name), naming.toDatabase(name)].find((candidate) => relation.constraints.includes(candidate))
  if (found !== undefined || relation.kind === "v") return found ?? name
  throw misfit(name, `has no unique constraint "${name}".${suggest(name, relation.constraints)}`)
}

const isOn = (index: UniqueIndex, target: ReadonlyArray<string>): boolean =>
  index.keys.every(({ column }) => column !== null && target.includes(column))
  && target.every((name) => index.keys.some(({ column }) => column === name))

const noIndexOn = (target: ReadonlyArray<string>, relation: Relation): string => {
  const wanted = `(${target.join(", ")})`
  if (relation.indexes.some((index) => isOn(index, target))) {
    return `has only a partial unique index on ${wanted}; `
      + "give its name as onConflict.index, or its predicate as onConflict.targetWhere or onConflict.where"
  }
  const real = relation.indexes.map(({ keys }) => `(${keys.map(({ column }) => column ?? "an expression").join(", ")})`)
  return `has no unique index on ${wanted}.${suggest(wanted, real)}`
}
