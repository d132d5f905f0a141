/** Changes made while the batcher lives. Each takes the world and a table, and gives DDL if it fits. */
import { constraints, counter } from "./features.ts"
import { restrict } from "./sessions.ts"
import { addPartition, columnOf, defaultFor } from "./tables.ts"
import { effect, triggerFunction, triggers } from "./triggers.ts"
import { literal, same, startSequence } from "./types.ts"

const loose = (table) => table.columns.filter(({ name, pinned }) => /^c\d/.test(name) && !pinned)

const setDefault = (table, column, value) => {
  column.default = value
  return `ALTER TABLE ${table.name} ALTER ${column.name} ${value ? `SET DEFAULT ${value}` : "DROP DEFAULT"}`
}

const changeDefault = (world, table) => {
  const column = columnOf(table, world.pick(["n", "c0", "c0"]))
  return [setDefault(table, column, world.chance(0.8) ? defaultFor(world, column.type) : undefined)]
}

const changeType = (world, table) => {
  const column = world.pick(loose(table))
  if (!column) return undefined
  // The stored values become NULL.
  column.type = world.pick(world.types.all.filter(({ sql }) => sql !== "required"))
  return [
    setDefault(table, column, undefined),
    `ALTER TABLE ${table.name} ALTER ${column.name} TYPE ${column.type.sql} USING NULL`,
    ...world.chance(0.5) ? [setDefault(table, column, defaultFor(world, column.type))] : []
  ]
}

const columnsOfType = ({ tables }, type) =>
  tables.flatMap((table) => table.columns.filter((column) => column.type === type).map((column) => [table, column]))

const replaceEnum = (world) => {
  const { mood } = world.types
  const columns = columnsOfType(world, mood)
  if (columns.length === 0 || columns.some(([, column]) => column.pinned)) return undefined
  const old = `mood${world.next()}`
  return [
    `CREATE TYPE new_mood AS ENUM (${mood.good.map(([, label]) => literal(label)).toReversed()})`,
    ...columns.map(([table, { default: value, name }]) =>
      `ALTER TABLE ${table.name} ALTER ${name} DROP DEFAULT, ALTER ${name} TYPE new_mood USING ${name}::text::new_mood`
      + (value ? `, ALTER ${name} SET DEFAULT ${value}` : "")
    ),
    `ALTER TYPE ${mood.sql} RENAME TO ${old}`,
    `ALTER TYPE new_mood RENAME TO ${mood.sql}`,
    ...world.chance(0.7) ? [`DROP TYPE ${old} CASCADE`] : []
  ]
}

const renameLabel = (world) => {
  const { mood } = world.types
  const columns = columnsOfType(world, mood)
  if (columns.length === 0) return undefined
  const [[from], to] = [world.pick(mood.good), `label${world.next()}`]
  mood.good = same(...mood.good.map(([label]) => label === from ? to : label))
  for (const [, column] of columns) if (column.default === literal(from)) column.default = literal(to)
  return [`ALTER TYPE ${mood.sql} RENAME VALUE '${from}' TO '${to}'`]
}

/** Another type takes the old name, which stale SQL would then mean. */
const renameType = (world) => {
  const type = world.pick([world.types.mood, world.types.positive])
  if (columnsOfType(world, type).length === 0) return undefined
  const old = type.sql
  type.sql = `type${world.next()}`
  return [`ALTER TYPE ${old} RENAME TO ${type.sql}`, `CREATE DOMAIN ${old} AS varchar(1)`]
}

const changeDomain = (world) => {
  const { positive } = world.types
  const columns = columnsOfType(world, positive)
  if (columns.length === 0) return undefined
  // A trigger's cached plan keeps the old default for as long as its connection happens to keep the plan.
  const defaults = columns.some(([table]) => table.writtenByTrigger) ? [] : ["SET DEFAULT 3", "DROP DEFAULT"]
  return [`ALTER DOMAIN ${positive.sql} ${world.pick([...defaults, "ADD CHECK (VALUE <> 1) NOT VALID"])}`]
}

const swapColumns = (_, table) => {
  const [first, second] = loose(table)
  if (!second) return undefined
  const [one, other] = [first.name, second.name]
  first.name = other
  second.name = one
  const renames = [[one, "spare"], [other, one], ["spare", other]]
  return renames.map(([from, to]) => `ALTER TABLE ${table.name} RENAME ${from} TO ${to}`)
}

/** Another sequence takes the old name, and may take over the column. */
const renameSequence = (world, table) => {
  if (!table.serial) return undefined
  const name = `${table.name}_s_seq`
  return [
    `ALTER SEQUENCE ${name} RENAME TO sequence${world.next()}`,
    `CREATE SEQUENCE ${name}`,
    startSequence(`'${name}'`, world.next()),
    ...world.chance(0.3) ? [`ALTER TABLE ${table.name} ALTER s SET DEFAULT nextval('${name}')`] : []
  ]
}

/** Another function takes the old name. */
const renameFunction = (world, table) => {
  const name = world.pick(table.functions.filter((name) => !name.includes(".")))
  return name && [
    `ALTER FUNCTION ${name} RENAME TO number${world.next()}`,
    `CREATE FUNCTION ${name}() RETURNS int LANGUAGE sql AS 'SELECT -1'`
  ]
}

/** A copy takes the table's name, without its rows, triggers and policies. */
const replaceTable = (world, table) => {
  // A view would keep to the old table, a named index its name, and an identity would start again.
  if (table.view || table.splitBy || table.index || (columnOf(table, "s") && !table.serial)) return undefined
  const old = `${table.name}_old${world.next()}`
  Object.assign(table, { triggers: [], foreignKeys: [] })
  for (const column of table.columns) column.pinned = true
  return [`ALTER TABLE ${table.name} RENAME TO ${old}`, `CREATE TABLE ${table.name} (LIKE ${old} INCLUDING ALL)`]
}

const addTrigger = (world, table) => world.pick(triggers)(world, table)

const dropTrigger = (world, table) => {
  const [trigger] = table.triggers.splice(world.int(table.triggers.length), 1)
  return trigger && [`DROP TRIGGER ${trigger.name} ON ${trigger.on}`]
}

const switchTrigger = (world, table) => {
  const trigger = world.pick(table.triggers)
  if (!trigger) return undefined
  trigger.disabled = !trigger.disabled
  const state = world.pick(trigger.disabled ? ["DISABLE", "DISABLE", "ENABLE REPLICA"] : ["ENABLE", "ENABLE ALWAYS"])
  return [`ALTER TABLE ${trigger.on} ${state} TRIGGER ${trigger.name}`]
}

const replaceTriggerFunction = (world, table) => {
  const trigger = world.pick(table.triggers.filter(({ replaceable }) => replaceable))
  if (!trigger) return undefined
  table.seesStatements = true
  return [triggerFunction(trigger.name, effect(world, table, "1"))]
}

const replaceFunction = (world, table) => {
  const name = world.pick(table.functions)
  return name && counter(world, table, name)
}

const fillGap = (world, table) => {
  if (!table.gap) return undefined
  const create = addPartition(table, table.gap)
  table.gap = undefined
  return [create, ...addTrigger(world, table) ?? []]
}

const changeTiming = (world, table) => {
  const name = world.pick(table.foreignKeys)
  const timing = world.pick(["NOT DEFERRABLE", "INITIALLY DEFERRED"])
  return name && [`ALTER TABLE ${table.name} ALTER CONSTRAINT ${name} ${timing}`]
}

const changeRights = (world, table) =>
  world.role
  && (world.chance(0.5) ? restrict(world, table) : [`GRANT ALL ON ${table.view ?? table.name} TO ${world.role}`])

const addConstraint = (world, table) => {
  const ddl = world.pick(constraints)(world, table)
  return ddl && [`TRUNCATE ${table.name} CASCADE`, ...ddl]
}

/** These touch no rows, so a call that waits for one ends the same whether its snapshot is from before or after. */
export const lightMigrations = [
  changeDefault,
  changeDefault,
  changeDefault,
  renameLabel,
  renameLabel,
  renameType,
  changeDomain,
  renameSequence,
  renameFunction,
  addTrigger,
  addTrigger,
  dropTrigger,
  switchTrigger,
  switchTrigger,
  replaceTriggerFunction,
  replaceTriggerFunction,
  replaceFunction,
  replaceFunction,
  fillGap,
  fillGap
]

export const migrations = [
  ...lightMigrations,
  changeType,
  changeType,
  replaceEnum,
  replaceEnum,
  replaceEnum,
  swapColumns,
  changeTiming,
  changeRights,
  replaceTable,
  addConstraint,
  addConstraint
]
