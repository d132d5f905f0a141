/**
 * Binds a simple write in SQL text, by describing it as a `Table` would be. A column's value is either known here, as a
 * parameter or a constant, or counts as a default that only the server can work out. An UPDATE or a DELETE counts as an
 * upsert on its key that never inserts.
 */
import { identity } from "effect/Function"
import type { Conflict } from "../../row/conflict.ts"
import type { Layout } from "../../row/layout.ts"
import type { Expression, Pair, SimpleWrite } from "../../row/simple.ts"
import type { Command } from "../../row/statements.ts"
import { type Row, Typed, type Value } from "../../row/value.ts"
import { asWritten, clip } from "../connection/names.ts"
import type { Footprint } from "../sharing/footprint.ts"
import { scan } from "../sharing/scan.ts"
import { wayOf } from "../sharing/ways.ts"
import { type Binding, type Draft, type TextForm, withFootprint } from "./binding.ts"
import { conditionsOf } from "./conditions.ts"
import type { Column, Relation, UniqueIndex } from "./relation.ts"
import { fitUpsert, updatedColumns, type Upsert } from "./upsert.ts"

/** The statement does not fit its table as a simple write, so it runs as written, and the server judges it. */
export class Misfit extends Error {}

/** Throws a `Misfit`. */
export const draftText = (command: Command, relation: Relation): Draft => {
  if (relation.kind !== "r" && relation.kind !== "p") throw new Misfit("its target is a view or a foreign table")
  return draft(command, command.simple!, relation)
}

const columnIn = ({ columns }: Relation) => (name: string): Column => {
  const column = columns.find((candidate) => candidate.name === clip(name))
  if (column === undefined) throw new Misfit(`its table has no column "${name}"`)
  return column
}

const noSchemas = { encode: identity, construct: undefined, returning: undefined, batchesTriggers: false }

/** For each row of the statement, what it gives or fixes each column to. */
type Givens = ReadonlyArray<ReadonlyMap<string, Expression>>

const draft = (command: Command, write: SimpleWrite, table: Relation): Draft => {
  const change = write.event === "insert" ? undefined : write.event
  const inserted = write.columns?.map(columnIn(table)) ?? table.columns.slice(0, write.tuples[0]?.length ?? 0)
  if (inserted.length < write.tuples[0]?.length) throw new Misfit("it has more values than columns")
  const byName = (pairs: ReadonlyArray<Pair>) => pairs.map(({ column, value }) => [clip(column), value] as const)
  const key = change && keyOf(write, table)
  const fixed = byName(write.equalities).filter(([name]) => key?.keys.some(({ column }) => column === name))
  const givens: Givens = change
    ? [
      new Map([...byName(write.assignments), ...fixed.filter(([name, value]) => isKnown(value, columnIn(table)(name)))])
    ]
    : write.tuples.map((tuple) => new Map(tuple.map((value, i) => [inserted[i].name, value])))

  const relation = { ...table, columns: table.columns.map((column) => asGiven(column, givens, change !== undefined)) }
  const columns = relation.columns.filter((column) => givens.some((given) => isKnown(given.get(column.name), column)))
  const keys = columns.map(({ name }) => name)
  const conflict = conflictOf(write, keys, key)
  const misfit = (_: string, problem: string) => new Misfit(`its table ${problem}`)
  const fitted = conflict
    && fitUpsert(conflict, { relation, naming: asWritten, keys, columns, columnFor: columnIn(relation), misfit })
  const upsert: Upsert | undefined = key && fitted ? { ...fitted, arbiters: [key] } : fitted
  const updates = upsert && change !== "delete" ? updatedColumns(upsert, relation) : undefined
  // Such an UPDATE frees a key that nothing here knows.
  const isAssigned = ({ computed, name }: Column) =>
    computed || write.assignments.some(({ column }) => clip(column) === name)
  const freed = change === "update" && table.columns.find((column) => column.isInKey && isAssigned(column))
  if (freed) throw new Misfit(`its SET may change "${freed.name}", which is in a unique key`)

  const label = [write.table.schema ?? [], write.table.name].flat().join(".")
  const layout: Layout = { _tag: "Table", ...write.table, label, keys, conflict, ...noSchemas }
  const text: TextForm = {
    command,
    write,
    inserted,
    rowsOf: reader(givens, columns, command.isTagged),
    sole: soleUses(write, inserted, table)
  }
  const statement = scan(command.statement)
  const isReal = ({ name, type }: Column) => type.name === "float4" && statement.names.includes(name)
  // The server gives a list of parameters the type of the column, but compares a list of columns one by one.
  if (statement.names.includes("in") && table.columns.some(isReal)) {
    throw new Misfit("it has IN, and a column of type real")
  }
  const { oid, versions } = relation
  return {
    origin: {
      table: { oid, version: versions.whole, change, updates, meetsConflicts: upsert !== undefined },
      sql: [],
      statement
    },
    complete: (footprint) => {
      const isUsed = (column: Column) =>
        statement.names.includes(column.name) || inserted.includes(column)
        || write.returning?.some((item) => item.endsWith("*"))
      const conditions = conditionsOf(table, table.columns.filter(isUsed), footprint, false)
      const binding = withFootprint(
        { layout, text, relation, columns, upsert, reader: undefined, conditions },
        footprint
      )
      return key === undefined ? binding : asChange(binding, key, footprint)
    }
  }
}

/** A unique key that the condition fixes whole. The primary key, if there is a choice, since most other writes use that. */
const keyOf = ({ equalities }: SimpleWrite, relation: Relation): UniqueIndex => {
  const isFixed = (name: string | null) =>
    equalities.some(({ column, value }) => clip(column) === name && isKnown(value, columnIn(relation)(name)))
  const keys = relation.indexes.filter((index) =>
    !index.isPartial && !index.isExclusion && index.keys.every(({ column }) => isFixed(column))
  )
  if (keys.length === 0) throw new Misfit("its WHERE does not fix every column of a unique key")
  return keys.find(({ isPrimary }) => isPrimary) ?? keys[0]
}

/** Casts that leave a value as a column of these types would read it. */
const harmlessCasts = [/^(int[248]?|integer|bigint|smallint)$/, /^(text|varchar)$/, /^uuid$/, /^date$/]

const isKnown = (value: Expression | undefined, { type }: Column): boolean => {
  const cast = value?.whole?.cast
  return value?.whole !== undefined
    && (cast === undefined || harmlessCasts.some((names) => names.test(cast) && names.test(type.name)))
}

const sqlOf = ({ parts }: Expression): string =>
  parts.map((part) => typeof part === "string" ? part : `$${part}`).join("")

/** The column, with a default that says what it gets where its value is not known. */
const asGiven = (column: Column, givens: Givens, isChange: boolean): Column => {
  const values = givens.map((given) => given.get(column.name))
  const computed = values.flatMap((value) => value && !value.isDefault && !isKnown(value, column) ? sqlOf(value) : [])
  if (!isChange && computed.length === 0) return column
  const isOneExpression = !isChange && computed.length === values.length && new Set(computed).size === 1
  return { ...column, identity: false, default: isOneExpression ? computed[0] : "unknown" }
}

const reader = (givens: Givens, columns: ReadonlyArray<Column>, isTagged: boolean): TextForm["rowsOf"] => {
  const readers = givens.map((given) =>
    columns.map((column): (values: Row) => Value | undefined => {
      const value = given.get(column.name)
      const whole = isKnown(value, column) ? value!.whole : undefined
      if (whole === undefined || "constant" in whole) return () => whole?.constant
      return (values) => {
        const own = values[whole.parameter - 1]
        // Its day depends on the session's time zone. No key can be read from an object.
        if (isTagged && own instanceof Date && column.type.name === "date") return {}
        return own instanceof Typed && own.oid === column.type.oid && typeof own.value !== "object" ? own.value : own
      }
    })
  )
  return (values) => readers.map((cells) => cells.map((read) => read(values)))
}

const soleUses = (write: SimpleWrite, inserted: ReadonlyArray<Column>, relation: Relation): TextForm["sole"] => {
  const sole = new Array<TextForm["sole"][number]>(write.uses.length)
  const note = ({ whole }: Expression, name: string, isStored: boolean) => {
    const column = relation.columns.find((candidate) => candidate.name === clip(name))
    if (column === undefined || whole === undefined || !("parameter" in whole) || whole.cast !== undefined) return
    if (write.uses[whole.parameter - 1] === 1) sole[whole.parameter - 1] = { column, isStored }
  }
  for (const tuple of write.tuples) tuple.forEach((value, i) => note(value, inserted[i].name, true))
  for (const { column, value } of write.assignments) note(value, column, true)
  for (const { column, value } of write.equalities) note(value, column, false)
  return sole
}

const conflictOf = (
  { assignments, condition, onConflict }: SimpleWrite,
  keys: ReadonlyArray<string>,
  key: UniqueIndex | undefined
): Conflict | undefined => {
  if (key === undefined && onConflict === undefined) return undefined
  const copies = ({ column, value }: Pair) =>
    keys.includes(column)
    && (key !== undefined
      || [`excluded.${column}`, `excluded."${column}"`, `"excluded"."${column}"`].includes(
        sqlOf(value).replace(/^excluded/i, "excluded")
      ))
  return {
    target: key?.keys.map(({ column }) => column!) ?? onConflict?.columns,
    constraint: onConflict?.constraint,
    index: undefined,
    where: onConflict?.isPartial ? "given" : undefined,
    update: key !== undefined || onConflict!.updates
      ? assignments.map((pair) => [pair.column, copies(pair) ? undefined : sqlOf(pair.value)])
      : undefined,
    setWhere: condition && sqlOf(condition),
    select: false,
    skips: false
  }
}

/** It reaches only the row with its key, and unless a trigger changes a key, frees and takes no other. */
const asChange = (
  binding: Binding,
  key: UniqueIndex,
  { changes, countsUp, hasKeysOnPartitions }: Footprint
): Binding => {
  const { assigns } = changes.update
  const keepsKeys = !hasKeysOnPartitions && assigns !== "any"
    && !binding.relation.columns.some(({ isInKey, name }) => isInKey && assigns.includes(name))
  return {
    ...binding,
    sharedKeys: [key],
    selfReferenceCells: [],
    rowsMeetOnlyByKey: keepsKeys && wayOf(binding.limitedBy) === "statement",
    writesAll: false,
    numbersRows: countsUp
  }
}
