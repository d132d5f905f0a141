/** Fits a `Table` to the database's definition, and works out how its rows may be sent. */
import { ValidationError } from "../../../Errors.ts"
import type { Call, Subject } from "../../engine/model/call.ts"
import type { Layout } from "../../row/layout.ts"
import { suggest } from "../../row/nearest.ts"
import type { SimpleWrite } from "../../row/simple.ts"
import type { Command } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import { clip, type Naming } from "../connection/names.ts"
import type { Footprint } from "../sharing/footprint.ts"
import { scan } from "../sharing/scan.ts"
import type { Origin } from "../sharing/walk.ts"
import { type Feature, slowest, wayOf } from "../sharing/ways.ts"
import { type Conditions, conditionsOf } from "./conditions.ts"
import { type Lookup, makeLookup } from "./matching.ts"
import type { Column, Relation, UniqueIndex } from "./relation.ts"
import { makeReader, type Reader } from "./returning.ts"
import {
  conflictColumnsOf,
  fitUpsert,
  keepsToItsKeys,
  selfReferenceCells,
  sharedKeysOf,
  type SortKey,
  sortKeysOf,
  updatedColumns,
  type Upsert
} from "./upsert.ts"

/** What is known of a subject. */
export interface Profile {
  readonly footprint: Footprint
  /** The feature that decides how much its calls may share. */
  readonly limitedBy: Feature
}

export interface TextForm {
  readonly command: Command
  readonly write: SimpleWrite
  /** What one array of values shows of the table's rows, with a cell for each of the binding's `columns`. */
  readonly rowsOf: (values: Row) => ReadonlyArray<Row>
  /** For each parameter whose only use is as a column's whole value: that column, and whether it is stored there. */
  readonly sole: ReadonlyArray<{ readonly column: Column; readonly isStored: boolean } | undefined>
  /** The table's own columns, for each place in an INSERT's rows. */
  readonly inserted: ReadonlyArray<Column>
}

export interface Binding extends Profile {
  readonly layout: Layout
  /** For a simple write in SQL text. `layout` and `relation` then describe it as if it were a `Table`'s. */
  readonly text: TextForm | undefined
  readonly relation: Relation
  /** The column for each cell of a row. */
  readonly columns: ReadonlyArray<Column>
  readonly upsert: Upsert | undefined
  /** For `select` with `returning`. */
  readonly lookup: Lookup | undefined
  readonly sharedKeys: ReadonlyArray<UniqueIndex>
  /** Rows that differ in all of `sharedKeys` cannot affect each other. */
  readonly rowsMeetOnlyByKey: boolean
  readonly selfReferenceCells: ReadonlyArray<number> | "any"
  readonly sortKeys: ReadonlyArray<SortKey> | undefined
  readonly reader: Reader | undefined
  readonly conditions: Conditions
  /** Cells that a statement must have for all of its rows or for none: it cannot say "omitted" row by row. */
  readonly allOrNoneCells: ReadonlyArray<number>
  /** Every row that does not fail the statement is written. */
  readonly writesAll: boolean
  /** Its rows get numbers that show the order in which they were inserted. */
  readonly numbersRows: boolean
  /** Those that its defaults name, which other tables may use too. */
  readonly sequences: ReadonlyArray<string>
  /** The cells through which a row could bring the transaction's clock into a conflict, and whether by omitting them. */
  readonly clockCells: ReadonlyArray<{ readonly cell: number; readonly isDefault: boolean }>
  /** An extension may run its statements on other servers, which do not see this transaction's settings. */
  readonly isTakenOver: boolean
  /** Each row needs the plain statement, as when a rule may rewrite it. */
  readonly needsPlain: boolean
  /** Even the rows of one call cannot share a statement. */
  readonly rowByRow: boolean
}

/** A table's profile is its `Binding`, and so is a simple write's. */
export type Profiles = ReadonlyMap<Subject, Profile>

export const isBinding = (profile: Profile): profile is Binding => "relation" in profile

export const bindingOf = ({ subject }: Call, profiles: Profiles): Binding | undefined => {
  const profile = profiles.get(subject)
  return profile !== undefined && isBinding(profile) ? profile : undefined
}

/** The table's rows that a call writes, as far as its values show them. */
export const rowsOf = ({ rows }: Call, { text }: Binding): ReadonlyArray<Row> =>
  text === undefined ? rows : rows.length === 1 ? text.rowsOf(rows[0]) : rows.flatMap(text.rowsOf)

/** It is an UPDATE or a DELETE. Its `upsert` then says which stored row it finds, and what it assigns there. */
export const changeOf = ({ text }: Binding): "update" | "delete" | undefined =>
  text?.write.event === "insert" ? undefined : text?.write.event

/** A binding that lacks only its footprint. */
export interface Draft {
  readonly origin: Origin
  readonly complete: (footprint: Footprint) => Binding
}

/** Its results include stored rows, which are found by their keys. */
export const looksUp = (layout: Layout): boolean => layout.conflict?.select === true && resultsOf(layout) !== undefined

export const resultsOf = ({ isStreamed, returning }: Layout): Layout["returning"] => isStreamed ? undefined : returning

/** Its binding needs a relation that was read with its expressions. */
export const needsExpressions = (subject: Layout | Command): boolean =>
  subject._tag === "Table" && (subject.conflict?.index !== undefined || looksUp(subject))

/** Throws a `ValidationError` if the table does not fit. */
export const draftBinding = (layout: Layout, relation: Relation, naming: Naming): Draft => {
  const misfit = (field: string, problem: string) =>
    new ValidationError({ message: `Table "${layout.label}" ${problem}`, table: layout.label, field })

  const columnFor = (key: string): Column => {
    const wanted = naming.toDatabase(key)
    const column = relation.columns.find(({ name }) => name === wanted)
      ?? relation.columns.find(({ name }) => naming.fromDatabase(name) === clip(key))
    if (column !== undefined) return column
    throw misfit(key, `has no column "${wanted}".${suggest(wanted, relation.columns.map(({ name }) => name))}`)
  }

  const { conflict, keys } = layout
  const returning = resultsOf(layout)
  const columns = keys.map(columnFor)
  const twice = columns.findIndex((column, i) => columns.indexOf(column) < i)
  if (twice >= 0) throw misfit(keys[twice], `has two keys for the column "${columns[twice].name}"`)
  const upsert = conflict && fitUpsert(conflict, { relation, naming, keys, columns, columnFor, misfit })
  const returned = returning?.keys.map(columnFor) ?? []
  const reader = returning && makeReader(returning, returned, naming)
  return {
    origin: {
      table: {
        oid: relation.oid,
        version: relation.versions.whole,
        updates: upsert && updatedColumns(upsert, relation),
        mayLock: looksUp(layout),
        meetsConflicts: upsert !== undefined,
        conflictColumns: upsert && conflictColumnsOf(upsert, relation, columns),
        batchesTriggers: layout.batchesTriggers
      },
      sql: [...conflict?.update?.map(([, sql]) => sql) ?? [], conflict?.setWhere && `WHERE ${conflict.setWhere}`]
        .flatMap((sql) => sql === undefined ? [] : [scan(sql, false)])
    },
    complete: (footprint) => {
      // Printing the indexes is half the cost of a small statement, and the footprint notices a new one on plain columns.
      const usesIndexTexts = conflict?.target === undefined || conflict.where !== undefined
      const conditions = conditionsOf(relation, new Set([...columns, ...returned]), footprint, usesIndexTexts)
      return withFootprint({ layout, text: undefined, relation, columns, upsert, reader, conditions }, footprint)
    }
  }
}

/** An upsert that does not have to find its parameters by its row's ordinal, which another server would not see. */
const isSelfContained = ({ assignments, event }: SimpleWrite): boolean =>
  event === "insert" && assignments.every(({ value }) => value.parts.every((part) => typeof part === "string"))

export const withFootprint = (
  fitted: Pick<Binding, "layout" | "text" | "relation" | "columns" | "upsert" | "reader" | "conditions">,
  footprint: Footprint
): Binding => {
  const { columns, layout, relation, upsert } = fitted
  const { changes, features, watchesColumns } = footprint
  const { keepsSnapshot, mayLock, maySendArrays } = relation.session
  const isBlind = features.has("a catalog that the role may not read")
  // Only a lock, taken before the snapshot, lets a guard see a migration that the statement has waited for.
  const mayMissMigration = keepsSnapshot && (isBlind || !mayLock || relation.kind === "f")
  const clockCells = Array.from(
    footprint.clock.inputs,
    ([name, isDefault]) => ({ cell: columns.findIndex((column) => column.name === name), isDefault })
  )
  const isRewritten = features.has("a rule") || (isBlind && relation.hasRules)
  // PostgreSQL's own executor returns each row before it takes the next. Nothing promises that of an extension's.
  const writesAll = relation.kind === "r" && !isRewritten && !mayMissMigration && !changes.insert.drops
    && !changes.update.drops
    && (upsert === undefined || (upsert.assignments !== undefined && upsert.setWhere === undefined))
  const mayMixUpRows = footprint.mayBeTakenOver
    && ((fitted.reader ?? fitted.text?.write.returning) !== undefined || changes.insert.drops
      || (upsert !== undefined && !(writesAll && (fitted.text === undefined || isSelfContained(fitted.text.write)))))
  const limitedBy = slowest([
    ...features,
    ...clockCells.some(({ cell, isDefault }) => cell < 0 && isDefault)
        || (footprint.clock.decidesRepeats && !keepsToItsKeys(upsert, relation, footprint))
      ? ["a conflict or a condition that the transaction's clock can decide" as const]
      : [],
    ...mayMixUpRows && fitted.text ? ["an extension that may change the order of its rows" as const] : [],
    ...maySendArrays ? [] : ["a right that shared statements need and the role lacks" as const],
    ...mayMissMigration ? ["a snapshot that may be older than the table's definition" as const] : []
  ])
  const needsPlain = isRewritten || mayMixUpRows
    || features.has("an IMMUTABLE function that reads a setting or a table")
  const sharedKeys = sharedKeysOf(relation, columns, footprint)
  const selfReferences = selfReferenceCells(upsert, relation, columns, footprint)
  const rowsMeetOnlyByKey = wayOf(limitedBy) === "statement" && selfReferences.length === 0 && !footprint.showsOrder
    && keepsToItsKeys(upsert, relation, footprint)
  // A default that is spelt out runs before those that are not, which code with an effect could notice.
  const keepsDefaults = mayMissMigration || footprint.reachesAnything
  const isAssigned = (cell: number) => upsert?.assignments?.some(({ source }) => source === cell)
  const lookup = looksUp(layout) ? makeLookup(upsert!, layout.conflict!.where, relation, columns, footprint) : undefined
  const isLookedUp = (cell: number) => lookup?.inputs.some((input) => input.cell === cell && input.omitted !== "null")
  return {
    ...fitted,
    lookup,
    footprint,
    limitedBy,
    sharedKeys,
    rowsMeetOnlyByKey,
    selfReferenceCells: selfReferences,
    sortKeys: upsert && rowsMeetOnlyByKey && !layout.isStreamed
      ? sortKeysOf(upsert, sharedKeys, columns, footprint)
      : undefined,
    allOrNoneCells: columns.flatMap(({ generated, identity, maySpellDefault }, cell) =>
      relation.kind === "v" || generated || identity || !maySpellDefault || keepsDefaults
        || ((watchesColumns || footprint.mayBeTakenOver) && isAssigned(cell)) || isLookedUp(cell)
        ? [cell]
        : []
    ),
    writesAll,
    numbersRows: footprint.countsUp || relation.columns.some(({ identity }) => identity),
    sequences: relation.columns.flatMap((column) => /nextval\('(.*?)'/.exec(column.default ?? "")?.[1] ?? []),
    clockCells: clockCells.filter(({ cell }) => cell >= 0),
    isTakenOver: footprint.mayBeTakenOver && !isBlind,
    needsPlain,
    rowByRow: needsPlain || !maySendArrays
  }
}
