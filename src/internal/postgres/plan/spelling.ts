/**
 * Spells a simple write for one array of values, or for many at once. Its own SQL stays as it was written, and only its
 * parameters are replaced: by a cast to the type that the server inferred, or by a column of `unnest`.
 */
import type { Expression, SimpleWrite } from "../../row/simple.ts"
import type { Row, Value } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Column } from "../catalog/relation.ts"
import type { TypeRow } from "../catalog/types.ts"
import { firstUserOid, quote, system } from "../connection/names.ts"
import { arrayLiteral, isOrdinary } from "./arrays.ts"
import { untypedText } from "./encode.ts"
import type { Reliance } from "./guard.ts"
import { publish, recall } from "./insert.ts"

/** The name under which each returned row gives the place, from 1, of its source row. */
export const ordinalName = "pg_batcher_ordinal"

export interface Spelling {
  readonly reliances: ReadonlyArray<Reliance>
  /** How many source rows each array of values makes, if the rows that it returns have an ordinal. */
  readonly tracedRows: number | undefined
  readonly sqlUnder: (guard: string | undefined) => string
  readonly paramsOf: (rows: ReadonlyArray<Row>) => ReadonlyArray<unknown>
}

type Types = ReadonlyArray<TypeRow>

const spellings = new WeakMap<Types, ReadonlyArray<Spelling | undefined>>()

/** `undefined` if no other spelling is sure to end as the statement would, which then runs as written. */
export const spellingOf = (binding: Binding, types: Types, isOne: boolean): Spelling | undefined => {
  // A column that is given only DEFAULT is left out, and the server would not check the role's right to it.
  const { relation, text } = binding
  if (!relation.session.mayInsertAll && text!.write.tuples.some((row) => row.some((v) => v.isDefault))) return undefined
  if (!spellings.has(types)) {
    const many = forMany(binding, types)
    spellings.set(types, [many, binding.text!.write.tuples.length > 1 ? many : forOne(binding, types)])
  }
  return spellings.get(types)![Number(isOne)]
}

type Replace = (parameter: number) => string

const sqlOf = ({ parts }: Expression, replace: Replace): string =>
  parts.map((part) => typeof part === "string" ? part : `(${replace(part)})`).join("")

const where = (conditions: ReadonlyArray<string | undefined>): string => {
  const given = conditions.filter((condition) => condition !== undefined)
  return given.length === 0 ? "" : ` WHERE ${given.join(" AND ")}`
}

const setSql = ({ assignments }: SimpleWrite, replace: Replace): string =>
  `SET ${assignments.map(({ column, value }) => `${quote(column)} = ${sqlOf(value, replace)}`).join(", ")}`

const conditionSql = ({ condition }: SimpleWrite, replace: Replace) => condition && `(${sqlOf(condition, replace)})`

interface Pieces {
  /** For an INSERT: each column that gets a value, and that value. */
  readonly values: ReadonlyArray<readonly [column: string, sql: string]>
  readonly source: string | undefined
  /** For the parameters in SET and WHERE. */
  readonly replace: Replace
  readonly conditions: ReadonlyArray<string>
  readonly ordinal: string | undefined
}

const statementSql = ({ conditions: { tag }, text }: Binding, pieces: Pieces, guard: string | undefined): string => {
  const { event, onConflict, overriding, reference, returning = [], target } = text!.write
  const { conditions, ordinal, replace, source, values } = pieces
  const from = (word: string) => source === undefined ? "" : ` ${word} ${source}`
  const items = returning.map((item) => item === "*" && event !== "insert" ? `${reference}.*` : item)
  if (ordinal !== undefined) items.push(`${ordinal} AS ${ordinalName}`)
  const results = items.length === 0 ? "" : ` RETURNING ${items.join(", ")}`
  const condition = conditionSql(text!.write, replace)
  if (event === "update") {
    return `UPDATE ${target} ${tag} ${setSql(text!.write, replace)}${from("FROM")}${
      where([condition, guard])
    }${results}`
  }
  if (event === "delete") return `DELETE FROM ${target} ${tag}${from("USING")}${where([condition, guard])}${results}`
  const action = onConflict?.updates ? `UPDATE ${setSql(text!.write, replace)}${where([condition])}` : "NOTHING"
  return `INSERT INTO ${target} ${tag} ${
    values.length === 0 ? "" : `(${values.map(([name]) => quote(name)).join(", ")})`
  } `
    + `${overriding} SELECT ${values.map(([, sql]) => sql).join(", ")}${from("FROM")}${where([guard, ...conditions])}`
    + `${onConflict === undefined ? "" : ` ON CONFLICT ${onConflict.clause} DO ${action}`}${results}`
}

/** The driver finds a prepared statement by its text, which is quick only if it is the same string each time. */
const remembering = (binding: Binding, pieces: Pieces) => {
  const known = new Map<string | undefined, string>()
  return (guard: string | undefined) =>
    known.get(guard) ?? known.set(guard, statementSql(binding, pieces, guard)).get(guard)!
}

/** An INSERT that names no columns relies on their places. */
const reliancesOf = ({ text }: Binding): Array<Reliance> =>
  text!.write.event === "insert" && text!.write.columns === undefined ? ["columns"] : []

const textOf = (value: Value | undefined): string | null =>
  typeof value === "string" ? value : value === null || value === undefined ? null : untypedText(value)

/** Nearly the plain statement. Booleans and bytes go as they are, since PGlite has its own ideas of their text. */
const forOne = (binding: Binding, types: Types): Spelling => {
  const { inserted, write } = binding.text!
  const replace: Replace = (n) => `$${n}::${types[n - 1].sql}`
  const isNative = (value: Value | undefined, { builtIn, name }: TypeRow) =>
    builtIn && (name === "bool" ? typeof value === "boolean" : name === "bytea" && value instanceof Uint8Array)
  const values = write.tuples.flat().flatMap((value, i) =>
    value.isDefault ? [] : [[inserted[i].name, sqlOf(value, replace)] as const]
  )
  const sqlUnder = remembering(binding, { values, source: undefined, replace, conditions: [], ordinal: undefined })
  return {
    reliances: reliancesOf(binding),
    tracedRows: undefined,
    sqlUnder,
    paramsOf: ([row]) => row.map((value, i) => isNative(value, types[i]) ? value : textOf(value))
  }
}

/** An array for the server. For each array of values it has these parameters in turn, where 0 stands for NULL. */
interface Packing {
  readonly parameters: ReadonlyArray<number>
  readonly type: TypeRow
}

const pack = (rows: ReadonlyArray<Row>, { parameters, type }: Packing): string => {
  const items = new Array<string | number | null>(rows.length * parameters.length)
  for (let i = 0; i < items.length; i++) {
    const value = rows[Math.floor(i / parameters.length)][parameters[i % parameters.length] - 1]
    items[i] = isOrdinary(value) ? value : textOf(value)
  }
  return arrayLiteral(items, type.hasArray ? type.delimiter : ",")
}

/** If the planner saw how long an array is, it would plan the statement again for each flush, or scan the table. */
const hidden = (array: string): string => `(SELECT ${array})`

const ordinalsUpTo = (count: number): string => `{${Array.from({ length: count }, (_, i) => i + 1).join()}}`

const forMany = (binding: Binding, types: Types): Spelling | undefined => {
  const { inserted, write } = binding.text!
  const height = Math.max(1, write.tuples.length)
  const packings: Array<Packing> = []
  /** `unnest` would flatten an array of arrays, so those travel as text. */
  const item = (parameters: ReadonlyArray<number>, take: (array: string) => string): string => {
    const type = types[parameters.find((n) => n > 0)! - 1]
    const array = `$${packings.push({ parameters, type })}`
    return type.hasArray
      ? take(hidden(`${array}::${type.sql}[]`))
      : `${take(hidden(system`${array}::text[]`))}::${type.sql}`
  }
  const sources: Array<string> = []
  const column = (parameters: ReadonlyArray<number>): string => {
    const name = `pg_batcher_${sources.length}`
    sources.push(`${item(parameters, (array) => system`unnest(${array})`)} AS ${name}`)
    return name
  }
  // ON CONFLICT cannot see the source row, but it can learn its place, as RETURNING does.
  const place = system`((((${recall("ordinal")}::int4 - 1) ${"OPERATOR(pg_catalog./)"} ${height})) + 1)`
  const replacements = new Map<number, string>()
  for (
    const n of new Set([...write.assignments.flatMap(({ value }) => value.parts), ...write.condition?.parts ?? []])
  ) {
    if (typeof n === "string") continue
    // Its text would be parsed only on a conflict.
    if (write.event === "insert" && !types[n - 1].hasArray) return undefined
    replacements.set(n, write.event === "insert" ? item([n], (array) => `(${array})[${place}]`) : column([n]))
  }

  const reliances: Array<Reliance> = ["behaviour", "nulls", ...reliancesOf(binding)]
  const values: Array<readonly [string, string]> = []
  for (const [i, target] of inserted.entries()) {
    const { default: fallback, generated, identity, maySpellDefault, name, type } = target
    const variants = variantsOf(write.tuples.map((tuple) => tuple[i]), types)
    if (variants.every(({ value }) => value.isDefault)) continue
    if (variants.length > 1 && !castsAsItAssigns(target)) return undefined
    if (variants.some(({ value }) => value.isDefault)) {
      if (generated || identity || !maySpellDefault || binding.footprint.reachesAnything) return undefined
      reliances.push("defaults")
    }
    const sqls = variants.map(({ holes, value }) => {
      const names = holes.map(column)
      return value.isDefault ? fallback ?? "NULL" : sqlOf(value, () => names.shift()!)
    })
    const tuple = system`mod(${ordinalName} - 1, ${height})`
    const cases = variants.map(({ tuples }, v) =>
      system`WHEN ${tuple} = ANY ('{${tuples.join()}}'::int4[]) THEN (${sqls[v]})::${type.sql}`
    )
    values.push([name, variants.length === 1 ? sqls[0] : `CASE ${cases.join(" ")} END`])
  }

  const isTraced = !binding.writesAll
  const publishes = write.event === "insert" && (isTraced || replacements.size > 0)
  const isNumbered = isTraced || publishes || sources.length === 0 || height > 1
  if (isNumbered) sources.push(system`unnest(${hidden(system`$${packings.length + 1}::int4[]`)}) AS ${ordinalName}`)
  const sqlUnder = remembering(binding, {
    values,
    source: `(SELECT ${sources.join(", ")}) pg_batcher_source`,
    replace: (n) => replacements.get(n)!,
    conditions: publishes ? [publish("ordinal", ordinalName)] : [],
    ordinal: !isTraced ? undefined : write.event === "insert" ? system`${recall("ordinal")}::int4` : ordinalName
  })
  return {
    reliances,
    tracedRows: isTraced ? height : undefined,
    sqlUnder,
    paramsOf: (rows) => [
      ...packings.map((one) => pack(rows, one)),
      ...isNumbered ? [ordinalsUpTo(rows.length * height)] : []
    ]
  }
}

/** A cast cuts what is too long for a domain inside an array or a composite, and ignores an interval's fields. */
const castsAsItAssigns = ({ type, typeOid }: Column): boolean =>
  (type.kind === "scalar" || typeOid < firstUserOid) && !/^_?interval$/.test(type.name)

/** The expressions that the rows of VALUES give one column, with those that differ only in their parameters as one. */
const variantsOf = (values: ReadonlyArray<Expression>, types: Types) => {
  const variants = new Map<string, { value: Expression; tuples: Array<number>; holes: Array<Array<number>> }>()
  values.forEach((value, tuple) => {
    const key = JSON.stringify(value.parts.map((part) => typeof part === "string" ? part : types[part - 1].oid))
    const parameters = value.parts.filter((part) => typeof part === "number")
    if (!variants.has(key)) variants.set(key, { value, tuples: [], holes: parameters.map(() => values.map(() => 0)) })
    const { holes, tuples } = variants.get(key)!
    tuples.push(tuple)
    parameters.forEach((parameter, hole) => holes[hole][tuple] = parameter)
  })
  return [...variants.values()]
}
