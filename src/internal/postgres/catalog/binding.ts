/** Fits a `Table` to the database's definition, and works out how freely its rows may be batched. */
import { ValidationError } from "../../../Errors.ts"
import type { Conflict, Layout } from "../../row/layout.ts"
import { suggest } from "../../row/nearest.ts"
import { type Naming, quote, quoteText } from "../connection/names.ts"
import type { Column, Relation, UniqueIndex } from "./catalog.ts"
import { aspectSql } from "./introspection.ts"
import { makeReader, type Reader } from "./returning.ts"

export interface Assignment {
  readonly column: Column
  /** The row's cell that it copies, or the developer's SQL. */
  readonly source: number | string
}

export interface Upsert {
  /** The SQL between ON CONFLICT and DO. */
  readonly arbiter: string
  /** `undefined` for DO NOTHING. */
  readonly assignments: ReadonlyArray<Assignment> | undefined
  /** The cells that make up the conflict key, as far as the row has them. */
  readonly keyCells: ReadonlyArray<number>
  /** How to order rows by key. Only if rows with different keys cannot affect each other. */
  readonly sortKeys: ReadonlyArray<{ readonly cell: number; readonly suffix: string }> | undefined
}

export interface Binding {
  readonly layout: Layout
  readonly relation: Relation
  /** The column for each cell of a row. */
  readonly columns: ReadonlyArray<Column>
  /** SQL for the OID that the table's name stands for when a statement runs. */
  readonly oidSql: string
  /** SQL that holds only while it is the same table, and the columns of the row and of `returning` have the same types. */
  readonly sameTypes: string
  /** Cells that a statement must have for all of its rows or for none: their default cannot be spelt out in SQL. */
  readonly rigidCells: ReadonlyArray<number>
  readonly upsert: Upsert | undefined
  readonly reader: Reader | undefined
  /** Every row that does not fail the statement is written. */
  readonly writesAll: boolean
  /** Rows cannot share a statement at all. */
  readonly rowByRow: boolean
  /** In a shared statement, an AFTER trigger would see the rows of later calls, and a subquery miss those of earlier ones. */
  readonly callByCall: boolean
  /** A foreign key is checked when the statement ends, and would accept a child before its parent. */
  readonly selfReferring: boolean
  /** Writing to it may read or write any other table. */
  readonly opaque: boolean
}

/** Throws a `ValidationError` if the table does not fit. */
export const bind = (layout: Layout, relation: Relation, naming: Naming): Binding => {
  const names = relation.columns.map(({ name }) => name)
  const misfit = (field: string, problem: string) =>
    new ValidationError({ message: `Table "${layout.label}" ${problem}`, table: layout.label, field })

  const columnFor = (key: string): Column => {
    const wanted = naming.toDatabase(key)
    const column = relation.columns.find(({ name }) => name === wanted)
      ?? relation.columns.find(({ name }) => naming.fromDatabase(name) === key)
    if (column === undefined) throw misfit(key, `has no column "${wanted}".${suggest(wanted, names)}`)
    return column
  }

  const constraintFor = (name: string): string => {
    const found = [name, naming.toDatabase(name)].find((candidate) => relation.constraints.includes(candidate))
    if (found !== undefined || relation.isView) return found ?? name
    throw misfit(name, `has no unique constraint "${name}".${suggest(name, relation.constraints)}`)
  }

  const columns = layout.keys.map(columnFor)
  const twice = columns.findIndex((column, i) => columns.indexOf(column) < i)
  if (twice >= 0) throw misfit(layout.keys[twice], `has two keys for the column "${columns[twice].name}"`)

  const selfReferring = relation.references.some((oid) => relation.family.includes(oid))
  const updates = layout.conflict?.update !== undefined
  const callByCall = relation.afterInsert || (updates && relation.afterUpdate) || relation.policyReadsItself
    || layout.conflict?.update?.some(([, expression = ""]) => /\bselect\b/i.test(expression)) === true
  const mayDropRows = relation.beforeInsert || (updates && relation.beforeUpdate)

  const bindConflict = (conflict: Conflict): Upsert => {
    const constraint = conflict.constraint && constraintFor(conflict.constraint)
    const target = conflict.target?.map((key) => columnFor(key).name)
    const arbiters = relation.indexes.filter((index) =>
      constraint !== undefined
        ? index.constraint === constraint
        : target === undefined
        ? index.keys.some(({ column }) => column === null || columns.some(({ name }) => name === column))
        : isOn(index, target) && (conflict.where !== undefined || !index.isPartial)
    )
    if (target !== undefined && arbiters.length === 0 && !relation.isView) {
      throw misfit("onConflict", noIndexOn(target, relation))
    }
    const assignments = conflict.update?.map(([key, expression]) => ({
      column: columnFor(key),
      source: expression ?? layout.keys.indexOf(key)
    }))
    const cellOf = (name: string | null) => columns.findIndex((column) => column.name === name)
    const keys = arbiters[0]?.keys ?? []
    const independent = arbiters.length === 1 && !relation.beforeInsert && !callByCall && !selfReferring
      && keys.every(({ column, sortable }) => sortable && cellOf(column) >= 0)
      && !movesAnyKey(assignments, arbiters[0], relation)
    return {
      arbiter: constraint !== undefined
        ? `ON CONSTRAINT ${quote(constraint)}`
        : target === undefined
        ? ""
        : `(${target.map(quote).join(", ")})${conflict.where === undefined ? "" : ` WHERE (${conflict.where}\n)`}`,
      assignments,
      keyCells: (target ?? keys.map(({ column }) => column)).map(cellOf).filter((cell) => cell >= 0),
      sortKeys: !independent ? undefined : keys.map(({ collation, column }) => ({
        cell: cellOf(column),
        suffix: `::${columns[cellOf(column)].declared}${collation === null ? "" : ` COLLATE ${collation}`}`
      }))
    }
  }

  const upsert = layout.conflict && bindConflict(layout.conflict)
  const isAssigned = (cell: number) => upsert?.assignments?.some(({ source }) => source === cell)
  const oidSql = `${quoteText(relation.sql)}::regclass::oid`
  const returned = layout.returning?.keys.map(columnFor) ?? []
  return {
    layout,
    relation,
    columns,
    oidSql,
    sameTypes: sameTypesSql(relation, oidSql, new Set([...columns, ...returned])),
    rigidCells: columns.flatMap(({ generated, identity }, cell) =>
      relation.isView || generated || identity || (relation.watchesColumns && isAssigned(cell)) ? [cell] : []
    ),
    upsert,
    reader: layout.returning && makeReader(layout.returning.keys, returned, naming),
    writesAll: relation.isPlain && !mayDropRows && (upsert === undefined || updates),
    rowByRow: relation.hasRules || !relation.typesUsable,
    callByCall,
    selfReferring,
    opaque: mayDropRows || callByCall || relation.hasRules || relation.hasForeign || relation.hasPolicies
  }
}

/**
 * Arrays of two different types cannot be compared, so after a change of type
 * this fails to parse. The planner folds it all away, so it costs nothing to run.
 */
const sameTypesSql = (relation: Relation, oidSql: string, columns: Iterable<Column>): string => {
  const sameTable = `${oidSql} = ${relation.oid}::oid`
  if (!relation.typesUsable) return `${sameTable} AND ${aspectSql("columns", oidSql)} = ${relation.aspects.columns}`
  const comparisons = Array.from(
    columns,
    ({ declared, name }) => `ARRAY[(NULL::${relation.rowType}).${quote(name)}] = ARRAY[NULL::${declared}]`
  )
  return `${sameTable} AND (${["true", ...comparisons].join(" OR ")})`
}

const isOn = (index: UniqueIndex, target: ReadonlyArray<string>): boolean =>
  index.keys.every(({ column }) => column !== null && target.includes(column))
  && target.every((name) => index.keys.some(({ column }) => column === name))

/** Whether an update could free or take a key that a row with another conflict key wants. */
const movesAnyKey = (assignments: Upsert["assignments"], arbiter: UniqueIndex, relation: Relation): boolean =>
  assignments !== undefined && relation.indexes.some((index) =>
    index === arbiter
      ? assignments.some(({ column, source }) =>
        typeof source === "string" && index.keys.some((key) => key.column === column.name)
      )
      : index.isPartial
        || index.keys.some((key) => key.column === null || assignments.some(({ column }) => column.name === key.column))
  )

const noIndexOn = (target: ReadonlyArray<string>, relation: Relation): string => {
  const wanted = `(${target.join(", ")})`
  if (relation.indexes.some((index) => isOn(index, target))) {
    return `has only a partial unique index on ${wanted}; give its predicate as onConflict.where`
  }
  const real = relation.indexes.map(({ keys }) => `(${keys.map(({ column }) => column ?? "an expression").join(", ")})`)
  return `has no unique index on ${wanted}.${suggest(wanted, real)}`
}
