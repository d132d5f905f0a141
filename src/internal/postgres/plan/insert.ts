/** Builds the INSERT for some rows of one table. */
import type { Row, Value } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Column } from "../catalog/relation.ts"
import { firstUserOid, quote, system } from "../connection/names.ts"
import type { Query } from "../connection/session.ts"
import { columnArray, mayHoldNull } from "./arrays.ts"
import { encode } from "./encode.ts"
import type { Guards, Reliance } from "./guard.ts"

export interface InsertOptions {
  readonly guards: Guards
  /** What to check besides all that the INSERT itself relies on. */
  readonly reliances?: ReadonlyArray<Reliance>
  /** Return `ordinal`, the position in `rows` from 1, with each row that is written. */
  readonly traced: boolean
  /** Insert in the order of the conflict key. */
  readonly sorted: boolean
  readonly returning: boolean
}

export class Params {
  readonly values: Array<unknown>

  constructor(values: Array<unknown> = []) {
    this.values = values
  }

  add(value: unknown): string {
    return `$${this.values.push(value)}`
  }
}

/**
 * The statement that a person would write. It is never prepared, so it assumes nothing of the table. `action` takes the
 * place of the table's own for a conflict.
 */
export const plainInsert = (binding: Binding, rows: ReadonlyArray<Row>, returning: boolean, action?: string): Query => {
  const params = new Params()
  const { cells } = survey(binding, rows)
  const value = (row: Row, cell: number) =>
    row[cell] === undefined ? "DEFAULT" : parameter(params, row[cell], binding.columns[cell], false)
  const source = cells.length > 0
    ? `VALUES ${rows.map((row) => `(${cells.map((cell) => value(row, cell)).join(", ")})`).join(", ")}`
    : rows.length === 1
    ? "DEFAULT VALUES"
    : system`SELECT FROM generate_series(1, ${rows.length})`
  // VALUES has no place to clear the mark, so each statement has one of its own.
  const mark = returning && marksUpdates(binding) ? String(++plainMarks) : undefined
  return { sql: insertSql(binding, cells, source, returning, mark, action), params: params.values, mode: "unprepared" }
}

/** Nearly the plain statement for one row, to be prepared. */
export const guardedInsert = (binding: Binding, row: Row, returning: boolean, guard: string): Query => {
  const params = new Params()
  const cells: Array<number> = []
  const values: Array<string> = []
  for (let cell = 0; cell < row.length; cell++) {
    const value = row[cell]
    if (value === undefined) continue
    cells.push(cell)
    values.push(parameter(params, value, binding.columns[cell], binding.relation.session.maySendArrays))
  }
  const mark = returning && marksUpdates(binding) ? "true" : undefined
  const source = `SELECT ${values.join(", ")} WHERE ${guard}${
    mark === undefined ? "" : ` AND ${publish("existed", "false")}`
  }`
  return { sql: insertSql(binding, cells, source, returning, mark), params: params.values }
}

/** The parameters of `guardedInsert`. */
export const parametersOf = ({ columns }: Binding, row: Row): ReadonlyArray<unknown> => {
  const params: Array<string | null> = []
  for (let cell = 0; cell < row.length; cell++) {
    const value = row[cell]
    if (value !== undefined) params.push(value === null ? null : encode(value, columns[cell].type))
  }
  return params
}

/** A cast from text is the same as a parameter for these, whose own casts neither cut nor look anything up. */
const castable = /^_?(int[248]|float[48]|numeric|uuid|date|time(stamp)?(tz)?|interval|jsonb?|inet)$/

/** Without the subquery, the planner would parse the value before the guard has said whether its type is current. */
const parsedLate = (param: string, type: string): string => system`(SELECT ${param}::text)::${type}`

/**
 * With `afterGuard`, the value is parsed once the guard has passed, so that its error needs no second look at the
 * catalog. PGlite has its own ideas of the text for a parameter that it finds to be a boolean or bytes.
 */
const parameter = (params: Params, value: Value, { type, typeOid }: Column, afterGuard: boolean): string => {
  const param = params.add(value === null ? null : encode(value, type))
  const isCast = (type.builtIn && (type.name === "bytea" || type.name === "bool"))
    || (afterGuard && (typeOid < firstUserOid ? castable.test(type.name) : type.kind === "scalar" && type.isEnum))
  return !isCast ? param : afterGuard ? parsedLate(param, type.sql) : system`${param}::text::${type.sql}`
}

const insertSql = (
  binding: Binding,
  cells: ReadonlyArray<number>,
  source: string,
  returning: boolean,
  mark: string | undefined,
  action?: string
): string =>
  `INSERT INTO ${target(binding, cells)} ${source}${onConflict(binding, cells, [], mark, action)}`
  + (returning ? ` RETURNING ${resultSql(binding, mark)}` : "")

let plainMarks = 0

const asksIfUpdated = ({ layout, upsert }: Binding): boolean =>
  upsert?.assignments !== undefined && layout.returning!.insertedKeys.length > 0

/**
 * For `Table.Inserted`, DO UPDATE leaves a mark in a transaction-local setting, and RETURNING reads it there. The usual
 * sign, `xmax`, is not to be had from a partitioned table, a view, or with column privileges.
 */
const marksUpdates = (binding: Binding): boolean =>
  asksIfUpdated(binding)
  && ((binding.relation.session.maySetConfig && !binding.isTakenOver) || binding.relation.kind !== "r")

const resultSql = (binding: Binding, mark: string | undefined): string => {
  const { sql } = binding.reader!
  if (mark !== undefined) return system`${sql}, current_setting('pg_batcher.existed', true) = '${mark}' AS existed`
  return asksIfUpdated(binding) ? system`${sql}, xmax::text <> '0' AS existed` : sql
}

/**
 * One array for each column, zipped back into rows by `unnest`.
 *
 * RETURNING cannot see the source row, and matching by key fails when a
 * trigger rewrites it or the server's equality is not JavaScript's. But the
 * executor takes one source row, inserts it and projects RETURNING before it
 * takes the next. So each source row leaves its ordinal in a transaction-local
 * setting, and RETURNING reads it there. ON CONFLICT learns the same way which
 * keys the row omitted.
 */
export const insertMany = (binding: Binding, rows: ReadonlyArray<Row>, options: InsertOptions): Query => {
  const params = new Params()
  const { cells, mixed, sparse } = survey(binding, rows)
  const sortKeys = options.sorted ? binding.sortKeys! : []
  const sources = cells.map((cell) => `${arrayOf(binding, rows, cell, params)} AS v${cell}`)
  const mark = options.returning && marksUpdates(binding) ? "true" : undefined
  if (mark !== undefined) sources.push("false AS existed")
  if (options.traced || options.sorted || cells.length === 0) {
    // If the planner saw the count, it would plan the statement again for each flush.
    sources.push(system`generate_series(1, (SELECT ${params.add(rows.length)}::int4)) AS ordinal`)
  }
  if (sparse.length > 0) sources.push(system`unnest(${params.add(omissions(rows, sparse))}::text[]) AS omitted`)

  let source = `SELECT ${sources.join(", ")}`
  if (options.sorted) {
    const order = sortKeys.map(({ cell, suffix }) => `v${cell}${suffix}`).join(", ")
    source = `SELECT * FROM (${source}) unsorted ORDER BY ${order}, ordinal OFFSET 0`
  }
  const values = cells.map((cell) => {
    const column = binding.columns[cell]
    if (column.default === null || !sparse.includes(cell)) return `v${cell}`
    return `CASE WHEN ${
      isOmitted("omitted", sparse, cell)
    } THEN (${column.default})::${column.type.sql} ELSE v${cell} END`
  })
  const reliances: Array<Reliance> = ["behaviour", ...options.reliances ?? []]
  if (mixed) reliances.push("defaults")
  if (params.values.some((literal) => typeof literal === "string" && mayHoldNull(literal))) reliances.push("nulls")
  if (options.sorted) reliances.push("columns")
  const guard = options.guards.ofTable(binding, reliances)
  const conditions = [
    ...guard === undefined ? [] : [guard],
    ...options.traced ? [publish("ordinal")] : [],
    ...sparse.length > 0 && binding.upsert?.assignments !== undefined ? [publish("omitted")] : [],
    ...mark === undefined ? [] : [publish("existed")]
  ]
  const results = [
    ...options.traced ? [system`${recall("ordinal")}::int4 AS ordinal`] : [],
    ...options.returning ? [resultSql(binding, mark)] : []
  ]
  return {
    sql: `INSERT INTO ${target(binding, cells)} SELECT ${values.join(", ")} FROM (${source}) pg_batcher_source`
      + (conditions.length > 0 ? ` WHERE ${conditions.join(" AND ")}` : "")
      + onConflict(binding, cells, sparse, mark)
      + (results.length > 0 ? ` RETURNING ${results.join(", ")}` : ""),
    params: params.values
  }
}

/** SQL that gives each row's value in this cell, in turn. */
export const arrayOf = ({ columns }: Binding, rows: ReadonlyArray<Row>, cell: number, params: Params): string => {
  const { type } = columns[cell]
  // `unnest` would flatten an array of arrays, so those travel as text.
  const literal = params.add(columnArray(rows, cell, type))
  return type.arraySql === undefined
    ? system`unnest(${literal}::text[])::${type.sql}`
    : system`unnest(${literal}::${type.arraySql})`
}

export const publish = (name: string, value = name) =>
  system`set_config('pg_batcher.${name}', ${value}::text, true) IS NOT NULL`

export const recall = (name: string) => system`current_setting('pg_batcher.${name}')`

const isOmitted = (flags: string, sparse: ReadonlyArray<number>, cell: number) =>
  system`substr(${flags}, ${sparse.indexOf(cell) + 1}, 1) = '1'`

const target = ({ columns, conditions, relation }: Binding, cells: ReadonlyArray<number>): string =>
  `${relation.sql} ${conditions.tag}`
  + (cells.length === 0 ? "" : ` (${cells.map((cell) => quote(columns[cell].name)).join(", ")})`)

/**
 * `cells`: those that any row has. `mixed`: some row omits one of them.
 * `sparse`: the cells for which that means more than NULL.
 */
const survey = (binding: Binding, rows: ReadonlyArray<Row>) => {
  const cells: Array<number> = []
  const sparse: Array<number> = []
  let mixed = false
  binding.columns.forEach((column, cell) => {
    let given = 0
    for (let i = 0; i < rows.length; i++) if (rows[i][cell] !== undefined) given++
    if (given > 0) cells.push(cell)
    if (given === 0 || given === rows.length) return
    mixed = true
    if (column.default !== null || binding.upsert?.assignments?.some(({ source }) => source === cell)) sparse.push(cell)
  })
  return { cells, mixed, sparse }
}

/** For each row, a digit for each sparse cell: 1 if the row omits it. */
const omissions = (rows: ReadonlyArray<Row>, sparse: ReadonlyArray<number>): string => {
  const flags = rows.map((row) => sparse.reduce((digits, cell) => digits + (row[cell] === undefined ? "1" : "0"), ""))
  return `{${flags.join(",")}}`
}

const onConflict = (
  binding: Binding,
  cells: ReadonlyArray<number>,
  sparse: ReadonlyArray<number>,
  mark: string | undefined,
  action = "DO NOTHING"
): string => {
  if (binding.upsert === undefined) return ""
  const { assignments, clause, setWhere } = binding.upsert
  if (assignments === undefined) return ` ON CONFLICT ${clause} ${action}`
  const stored = (column: Column) => `${binding.relation.sql}.${quote(column.name)}`
  const sets = assignments.flatMap(({ column, source }) => {
    const name = quote(column.name)
    // The line break ends any comment in the developer's SQL.
    if (typeof source === "string") return [`${name} = ${source}\n`]
    if (!cells.includes(source)) return []
    if (!sparse.includes(source)) return [`${name} = excluded.${name}`]
    const omitted = isOmitted(recall("omitted"), sparse, source)
    return [`${name} = CASE WHEN ${omitted} THEN ${stored(column)} ELSE excluded.${name} END`]
  })
  // With nothing to change, the row is still locked, counted and returned.
  if (sets.length === 0) {
    const { column } = assignments.find(({ column }) => !column.identity && !column.generated) ?? assignments[0]
    sets.push(`${quote(column.name)} = ${stored(column)}`)
  }
  const conditions = [
    ...setWhere === undefined ? [] : [`(${setWhere}\n)`],
    ...mark === undefined ? [] : [publish("existed", mark)]
  ]
  return ` ON CONFLICT ${clause} DO UPDATE SET ${sets.join(", ")}`
    + (conditions.length > 0 ? ` WHERE ${conditions.join(" AND ")}` : "")
}
