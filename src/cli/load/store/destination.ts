/** Where rows go, and the INSERT statements that put them there. */
import { arrayElement, type Column, type Query, quote, system } from "../../../internal/toolkit.ts"

/** For each column, the text for PostgreSQL to parse. `undefined` takes the column's default. */
export type Row = ReadonlyArray<string | null | undefined>

export interface Destination {
  /** Quoted. */
  readonly table: string
  readonly columns: ReadonlyArray<Column>
  /** With no `key`, a conflict on any. With no `updates`, the row is skipped. */
  readonly conflict:
    | { readonly key: ReadonlyArray<Column> | undefined; readonly updates: ReadonlyArray<Column> }
    | undefined
  /** Its columns have the defaults of the table beneath. */
  readonly isView: boolean
  /** A rule or the role's rights allow only the plain statement for one row. */
  readonly rowByRow: boolean
  /** Within one statement, the table's code would see a later row or miss an earlier one. */
  readonly needsStatementPerRow: boolean
  /** By column, the modifier of each interval that has one. */
  readonly intervals: ReadonlyMap<string, number>
}

/** The cells that a statement gives. */
export type Shape = ReadonlyArray<number>

export interface Runs {
  readonly shapes: ReadonlyArray<Shape>
  /** For each run of rows that can share a statement: its place in `shapes`, and the index after its last row. */
  readonly runs: ReadonlyArray<{ readonly shape: number; readonly end: number }>
}

/** Rows share a statement unless they differ in a cell for which leaving it out means more than NULL. */
export const runsOf = ({ columns, conflict, isView }: Destination, rows: ReadonlyArray<Row>): Runs => {
  const given = columns.flatMap((_, cell) => rows.some((row) => row[cell] !== undefined) ? cell : [])
  const optional = given.filter((cell) => {
    const column = columns[cell]
    return (isView || column.default !== null || column.identity || conflict?.updates.includes(column))
      && rows.some((row) => row[cell] === undefined)
  })
  if (optional.length === 0) return { shapes: [given], runs: [{ shape: 0, end: rows.length }] }
  const [shapes, places] = [new Array<Shape>(), new Map<string, number>()]
  const runs: Array<{ shape: number; end: number }> = []
  rows.forEach((row, i) => {
    const omitted = optional.filter((cell) => row[cell] === undefined)
    const key = omitted.join()
    if (!places.has(key)) places.set(key, shapes.push(given.filter((cell) => !omitted.includes(cell))) - 1)
    if (runs.at(-1)?.shape === places.get(key)) runs.at(-1)!.end++
    else runs.push({ shape: places.get(key)!, end: i + 1 })
  })
  return { shapes, runs }
}

/** Like COPY, it stores the values that it is given in identity columns. */
export const insertSql = ({ columns, conflict, table }: Destination, shape: Shape, source: string): string => {
  const given = shape.map((cell) => columns[cell])
  const into = `INSERT INTO ${table} AS stored ${
    shape.length > 0 ? `(${namesOf(given)}) OVERRIDING SYSTEM VALUE ` : ""
  }`
  if (conflict === undefined) return into + source
  const sets = conflict.updates.filter((column) => given.includes(column)).map((column) => copy(column, "excluded"))
  // With nothing to change, the row still counts as written.
  if (sets.length === 0 && conflict.updates.length > 0) sets.push(copy(conflict.updates[0], "stored"))
  const key = conflict.key === undefined ? "" : `(${namesOf(conflict.key)}) `
  return `${into}${source} ON CONFLICT ${key}DO ${sets.length === 0 ? "NOTHING" : `UPDATE SET ${sets.join(", ")}`}`
}

const namesOf = (columns: ReadonlyArray<Column>): string => columns.map(({ name }) => quote(name)).join(", ")

const copy = ({ name }: Column, from: string): string => `${quote(name)} = ${from}.${quote(name)}`

/** The statement that a person would write, and so the one whose error is the row's own. */
export const insertOne = (destination: Destination, row: Row): Query => {
  const shape = destination.columns.flatMap((_, cell) => row[cell] === undefined ? [] : cell)
  const values = shape.map((cell, i) =>
    destination.intervals.has(destination.columns[cell].name) ? parsed(destination, cell, `$${i + 1}`) : `$${i + 1}`
  )
  const source = shape.length === 0 ? "DEFAULT VALUES" : `VALUES (${values.join(", ")})`
  return { sql: insertSql(destination, shape, source), params: shape.map((cell) => row[cell]) }
}

/** One array for each column, zipped back into rows by `unnest`. */
export const insertAll = (destination: Destination, shape: Shape, rows: ReadonlyArray<Row>): Query => {
  const columns = shape.map((cell) => destination.columns[cell])
  // `unnest` would flatten an array of arrays, and an array of intervals would be read without their modifier.
  const isText = ({ name, type }: Column) => type.arraySql === undefined || destination.intervals.has(name)
  const sources = columns.map((column, i) =>
    isText(column)
      ? parsed(destination, shape[i], system`unnest($${i + 1}::text[])`)
      : system`unnest($${i + 1}::${column.type.arraySql!})`
  )
  const source = shape.length > 0 ? sources.join(", ") : system`FROM generate_series(1, ${rows.length})`
  return {
    sql: insertSql(destination, shape, `SELECT ${source}`),
    params: shape.map((cell, i) => arrayOf(rows, cell, isText(columns[i]) ? "," : columns[i].type.delimiter))
  }
}

/** SQL that reads a text as a literal would be read. A cast straight from `text` may run some other function. */
export const parsed = ({ columns, intervals }: Destination, cell: number, text: string): string => {
  const { name, type } = columns[cell]
  if (intervals.has(name)) return system`interval_in(textout(${text}), 0, ${intervals.get(name)!})`
  return type.kind === "scalar" && type.isText ? `${text}::${type.sql}` : system`${text}::bpchar::${type.sql}`
}

const needsEscape = /["\\]/

/** The text of an array that has each row's value in this cell. */
export const arrayOf = (rows: ReadonlyArray<Row>, cell: number, delimiter = ","): string => {
  const texts = new Array<string | null>(rows.length)
  let isPlain = true
  for (let i = 0; i < rows.length; i++) {
    const text = texts[i] = rows[i][cell] ?? null
    isPlain &&= text !== null && !needsEscape.test(text)
  }
  // Quoting through the separator makes no string for each item.
  if (isPlain) return `{"${texts.join(`"${delimiter}"`)}"}`
  return `{${texts.map((text) => text === null ? "NULL" : arrayElement(text)).join(delimiter)}}`
}
