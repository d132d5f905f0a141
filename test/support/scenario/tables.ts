/**
 * A bare table, and the ways in which calls use it. Every table has an `id`, a key `k` and a small number `n`, so that
 * any feature can refer to any table. `table` is the generator's picture of it, which migrations keep up to date.
 */
import { range } from "../calls.ts"
import { literal, same, sequenceOf, startSequence } from "./types.ts"

export const small = (count) => ({ good: same(...range(count)), read: String })

export const columnOf = (table, name) => table.columns.find((column) => column.name === name)

export const defaultFor = ({ pick }, type) => literal(pick(type.good)[1])

export const makeTable = (world, name) => {
  const { chance, int, pick, types } = world
  const typed = (name, type, hasDefault) => ({ name, type, default: hasDefault ? defaultFor(world, type) : undefined })
  const columns = [
    { name: "id", type: { sql: "int", ...small(6) }, omitted: 0, pinned: true },
    { name: "n", type: { sql: "int", good: world.amounts, read: String }, default: "1", pinned: true },
    typed("k", pick(types.keys), chance(0.15)),
    ...range(1 + int(2)).map((i) => ({ ...typed(`c${i}`, pick(types.all), chance(0.6)), omitted: 0.4 }))
  ]
  const splitBy = chance(0.2) ? pick(["id", "id", "n", columns[2].type.isEnum ? "n" : "k"]) : undefined
  const chosen = pick([undefined, ["k"], ["k"], ["k"], ["k", "n"], ["id"]])
  const key = chosen && [...new Set([...chosen, splitBy ?? chosen[0]])]
  const table = {
    name,
    columns,
    key,
    splitBy,
    where: key && key.join() !== "id" && chance(0.15) ? "n > 2" : undefined,
    uniqueId: splitBy === undefined || splitBy === "id",
    nextId: 0,
    partitions: [],
    triggers: [],
    functions: [],
    foreignKeys: [],
    /** Something can tell one statement of several rows from a statement for each. */
    seesStatements: false,
    /** A needless DO UPDATE could change an outcome. A role may meet a policy, under which some releases refuse one. */
    noticesLocking: world.role !== undefined
  }

  const definitions = columns.map((column) =>
    `${column.name} ${column.type.sql}${column.default ? ` DEFAULT ${column.default}` : ""}`
  )
  if (table.uniqueId) definitions.push(`${pick(["PRIMARY KEY", "UNIQUE"])} (id)`)
  const method = splitBy === "k" ? "HASH" : "RANGE"
  const ddl = [
    `CREATE TABLE ${name} (${definitions.join(", ")})${splitBy ? ` PARTITION BY ${method} (${splitBy})` : ""}`
  ]
  if (splitBy) ddl.push(...partition(world, table))
  if (key && (key.join() !== "id" || !table.uniqueId)) {
    table.constraint = !table.where && chance(0.3) ? `${name}_key` : undefined
    table.index = table.constraint ?? (chance(0.5) ? `${name}_index` : undefined)
    table.expression = table.index && !table.constraint && !key.includes("n") && chance(0.4) ? "(n % 2)" : undefined
    const parts = [...key, table.expression ?? []].flat()
    ddl.push(
      table.constraint
        ? `ALTER TABLE ${name} ADD CONSTRAINT ${table.constraint} UNIQUE (${key})`
        : `CREATE UNIQUE INDEX ${table.index ?? ""} ON ${name} (${parts})${table.where ? ` WHERE ${table.where}` : ""}`
    )
  }
  // Before version 17, an identity column must come before any partition.
  if (chance(0.5)) ddl.splice(1, 0, serial(world, table))
  return { table, ddl }
}

export const addPartition = (table, bounds) => {
  const name = `${table.name}_part${table.partitions.length}`
  table.partitions.push(name)
  return `CREATE TABLE ${name} PARTITION OF ${table.name} FOR VALUES ${bounds}`
}

const partition = ({ chance }, table) => {
  columnOf(table, table.splitBy).pinned = true
  if (table.splitBy === "k") return [0, 1].map((r) => addPartition(table, `WITH (MODULUS 2, REMAINDER ${r})`))
  table.gap = chance(0.5) ? "FROM (5) TO (6)" : undefined
  return ["FROM (MINVALUE) TO (5)", `FROM (${table.gap ? 6 : 5}) TO (MAXVALUE)`].map((b) => addPartition(table, b))
}

const serial = ({ next, pick }, table) => {
  const kind = pick(["serial", "serial", "bigserial", "BY DEFAULT", "ALWAYS"])
  table.serial = kind.endsWith("serial")
  table.columns.push({ name: "s", type: { ...small(50), read: sequenceOf }, omitted: kind === "ALWAYS" ? 0.95 : 0.7 })
  const add = `ALTER TABLE ${table.name} ADD s ${table.serial ? kind : `int GENERATED ${kind} AS IDENTITY`}`
  // One item, so that shrinking never keeps the sequence without its range.
  return `${add}; ${startSequence(`'${table.name}_s_seq'`, next())}`
}

/** The arguments of a `Table`. It lasts for the whole scenario, as an application's does. */
export const makeUse = ({ chance, pick, schemas }, table) => {
  const target = table.view ?? table.name
  const keys = table.columns.map(({ name }) => name)
  const conflicts = table.key && table.invitesUpserts && chance(0.7) ? [] : [undefined, undefined, { ignore: true }]
  if (table.key) {
    const arbiter = table.expression || (table.index && !table.view && chance(0.5))
      ? table.constraint && chance(0.5) ? { constraint: table.constraint } : { index: table.index }
      : { target: table.key, [pick(["where", "targetWhere"])]: table.where }
    const setWhere = pick([
      `excluded.n > ${target}.n`,
      `excluded.n > ${target}.n`,
      `${target}.n IS DISTINCT FROM excluded.n`,
      `(excluded.n + (SELECT count(*) FROM ${target})) % 2 = 0`
    ])
    conflicts.push(
      { ...arbiter, ignore: true },
      { ...arbiter, update: ["n"] },
      { ...arbiter, update: ["n"] },
      { ...arbiter, update: ["n"], setWhere },
      { ...arbiter, update: [...new Set(["n", pick(keys)])], setWhere },
      ...Array(3).fill({ ...arbiter, select: true }),
      { ...arbiter, update: [...new Set([pick(keys), pick(keys)])] },
      { ...arbiter, update: { n: `(${target}.n + excluded.n) % 8` } },
      { ...arbiter, update: chance(0.5) ? ["id"] : { n: `(SELECT count(*) % 8 FROM ${target})` } }
    )
  }
  const onConflict = table.invitesIgnoring && chance(0.6) ? { ignore: true } : pick(conflicts)
  const returning = [...new Set(["n", pick(keys), pick(keys)]), ...chance(0.5) ? ["fresh"] : []]
  return {
    table,
    target,
    keys,
    schema: chance(0.5) ? schemas.main : undefined,
    onConflict,
    returning: chance(onConflict?.select ? 0.9 : 0.5) ? returning : undefined,
    afterTriggers: chance(0.5) ? "batch" : undefined,
    variants: new Map()
  }
}

/** The use, or one like it that avoids the documented differences which the table's features now have in store. */
export const usableNow = (use) => {
  const { afterTriggers, onConflict, table, variants } = use
  const changes = {
    ...afterTriggers && table.afterTriggerSees && { afterTriggers: undefined },
    // `select` locks the stored row if only the INSERT knows the key, and such a table could tell.
    ...onConflict?.select && table.noticesLocking && (table.triggerAssigns
      ? { onConflict: { ...onConflict, select: undefined, ignore: true } }
      : { spellsKey: true })
  }
  const name = Object.keys(changes).join("_")
  if (name === "") return use
  if (!variants.has(name)) variants.set(name, { ...use, ...changes, label: `${use.label}_${name}` })
  return variants.get(name)
}
