/**
 * Spells a write as each of five clients would, with the real builder where there is one without a server. A write has a
 * `table`, and either `rows` to insert, or a `key` with perhaps a `set`. In `set`, `{ add }` adds to the stored value.
 * An insert's `conflict` has a `target`, and perhaps a `set`. Each builder gives `{ text, values }`.
 */
import { PgClient } from "@effect/sql-pg"
import { and, eq, sql as drizzleSql } from "drizzle-orm"
import { drizzle } from "drizzle-orm/node-postgres"
import { pgTable, text } from "drizzle-orm/pg-core"
import { Effect } from "effect"
import { Statement } from "effect/sql"
import makeKnex from "knex"
import { DummyDriver, Kysely, PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler } from "kysely"

const mapValues = (object, f) => Object.fromEntries(Object.entries(object).map(([key, value]) => [key, f(value, key)]))
const assigned = (set, adding) =>
  mapValues(set, (value, name) => value?.add === undefined ? value : adding(name, value.add))
const columnsOf = ({ conflict, key, returning = [], rows = [], set }) => [
  ...new Set([
    ...[key, set, conflict?.set, ...rows].flatMap((part) => Object.keys(part ?? {})),
    ...returning,
    ...conflict?.target ?? []
  ])
]

const byDrizzle = (write) => {
  const { conflict, key, returning, rows, set } = write
  const [db, table] = [
    drizzle.mock(),
    pgTable(write.table, Object.fromEntries(columnsOf(write).map((name) => [name, text()])))
  ]
  const sets = (own) => assigned(own, (name, add) => drizzleSql`${table[name]} + ${add}`)
  const target = conflict?.target.map((name) => table[name])
  let query = rows
    ? db.insert(table).values(rows)
    : (set ? db.update(table).set(sets(set)) : db.delete(table)).where(
      and(...Object.keys(key).map((name) => eq(table[name], key[name])))
    )
  if (conflict) {
    query = conflict.set
      ? query.onConflictDoUpdate({ target, set: sets(conflict.set) })
      : query.onConflictDoNothing({ target })
  }
  const { params, sql } =
    (returning ? query.returning(Object.fromEntries(returning.map((name) => [name, table[name]]))) : query).toSQL()
  return { text: sql, values: params }
}

const kysely = new Kysely({
  dialect: {
    createAdapter: () => new PostgresAdapter(),
    createDriver: () => new DummyDriver(),
    createIntrospector: (db) => new PostgresIntrospector(db),
    createQueryCompiler: () => new PostgresQueryCompiler()
  }
})

const byKysely = ({ conflict, key, returning, rows, set, table }) => {
  const sets = (own, alias) => (eb) => assigned(own, (name, add) => eb(`${alias}.${name}`, "+", add))
  let query = rows
    ? kysely.insertInto(table).values(rows)
    : (set ? kysely.updateTable(`${table} as x`).set(sets(set, "x")) : kysely.deleteFrom(`${table} as x`)).where((eb) =>
      eb.and(key)
    )
  if (conflict) {
    query = query.onConflict((on) =>
      conflict.set
        ? on.columns(conflict.target).doUpdateSet(sets(conflict.set, table))
        : on.columns(conflict.target).doNothing()
    )
  }
  const { parameters, sql } = (returning ? query.returning(returning) : query).compile()
  return { text: sql, values: parameters }
}

const knex = makeKnex({ client: "pg" })

const byKnex = ({ conflict, key, returning, rows, set, table }) => {
  const sets = (own) => assigned(own, (name, add) => knex.raw("?? + ?", [`${table}.${name}`, add]))
  let query = rows
    ? knex(table).insert(rows)
    : set
    ? knex(table).where(key).update(sets(set))
    : knex(table).where(key).del()
  if (conflict) {
    query = conflict.set
      ? query.onConflict(conflict.target).merge(sets(conflict.set))
      : query.onConflict(conflict.target).ignore()
  }
  const { bindings, sql } = (returning ? query.returning(returning) : query).toSQL().toNative()
  return { text: sql, values: bindings }
}

/** Prisma's engine cannot run without a schema and a server, so this follows its habits: long names, and `AND 1=1`. */
const likePrisma = ({ conflict, key, returning, rows, schema, set, table }) => {
  const values = []
  const param = (value) => value === undefined ? "DEFAULT" : `$${values.push(value)}`
  const name = `${schema ? `"${schema}".` : ""}"${table}"`
  const sets = (own) =>
    Object.entries(own).map(([column, value]) =>
      `"${column}" = ${value?.add === undefined ? param(value) : `(${name}."${column}" + ${param(value.add)})`}`
    ).join(", ")
  const where = (own) =>
    `WHERE (${
      Object.entries(own).map(([column, value]) => `${name}."${column}" = ${param(value)}`).join(" AND ")
    } AND 1=1)`
  const list = (columns) => `(${columns.map((column) => `"${column}"`)})`
  const columns = columnsOf({ rows })
  let text = rows
    ? `INSERT INTO ${name} ${list(columns)} VALUES ${
      rows.map((row) => `(${columns.map((column) => param(row[column]))})`).join(", ")
    }`
    : `${set ? `UPDATE ${name} SET ${sets(set)}` : `DELETE FROM ${name}`} ${where(key)}`
  if (conflict) {
    const same = Object.fromEntries(conflict.target.map((column) => [column, rows[0][column] ?? null]))
    text += ` ON CONFLICT ${list(conflict.target)} DO ${
      conflict.set ? `UPDATE SET ${sets(conflict.set)} ${where(same)}` : "NOTHING"
    }`
  }
  return {
    text: returning ? `${text} RETURNING ${returning.map((column) => `${name}."${column}"`).join(", ")}` : text,
    values
  }
}

/** It can compile statements, but not run them. */
export const tag = Statement.make(Effect.die("no server"), PgClient.makeCompiler(), [], undefined)

const byTag = ({ conflict, key, returning, rows, set, table }) => {
  const names = (columns) => tag.csv(columns.map((name) => tag`${tag(name)}`))
  const sets = (own) =>
    tag.csv(
      Object.entries(own).map(([name, value]) =>
        value?.add === undefined
          ? tag`${tag(name)} = ${value}`
          : tag`${tag(name)} = ${tag(table)}.${tag(name)} + ${value.add}`
      )
    )
  const where = key && tag.and(Object.entries(key).map(([name, value]) => tag`${tag(name)} = ${value}`))
  const action = conflict?.set ? tag`UPDATE SET ${sets(conflict.set)}` : tag`NOTHING`
  const body = rows
    ? tag`INSERT INTO ${tag(table)} ${tag.insert(rows)} ${
      conflict ? tag`ON CONFLICT (${names(conflict.target)}) DO ${action}` : tag``
    }`
    : set
    ? tag`UPDATE ${tag(table)} SET ${sets(set)} WHERE ${where}`
    : tag`DELETE FROM ${tag(table)} WHERE ${where}`
  const statement = tag`${body} ${returning ? tag`RETURNING ${names(returning)}` : tag``};`
  const [text, values] = statement.compile()
  return { text, values, statement }
}

export const builders = { Drizzle: byDrizzle, Kysely: byKysely, Knex: byKnex, Prisma: likePrisma, "the sql tag": byTag }
