/** What a table can have besides triggers. A feature takes the world and a table, and gives DDL if it fits. */
import { reach } from "./routes.ts"
import { columnOf, small } from "./tables.ts"
import { effect, triggerFunction, triggers } from "./triggers.ts"
import { same } from "./types.ts"

/** A connection on which the setting was once made reads it as '' from then on. */
export const currentOrg = "nullif(current_setting('app.org', true), '')"

/** Defines a function that counts the rows of this table or another. */
export const counter = (world, table, name) => {
  const { pick, tables } = world
  table.seesStatements = true
  const [count, ...ddl] = reach(world, `(SELECT count(*)::int FROM ${pick([table, ...tables]).name})`)
  const body = pick([`sql AS 'SELECT ${count}'`, `sql RETURN ${count}`, `plpgsql AS 'BEGIN RETURN ${count}; END'`])
  return [...ddl, `CREATE OR REPLACE FUNCTION ${name}() RETURNS int ${pick(["STABLE", "VOLATILE"])} LANGUAGE ${body}`]
}

/** A function of no arguments. Some are harmless until a migration replaces them. */
const someFunction = (world, table) => {
  const name = `${world.chance(0.25) ? `${world.schemas.hidden}.` : ""}number${world.next()}`
  table.functions.push(name)
  const harmless = `CREATE OR REPLACE FUNCTION ${name}() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2'`
  return [`${name}()`, world.chance(0.3) ? [harmless] : counter(world, table, name)]
}

const addColumn = (world, table, sql, column) => {
  const name = `x${world.next()}`
  table.columns.push({ name, type: small(8), omitted: 0.7, ...column })
  return [name, `ALTER TABLE ${table.name} ADD ${name} ${sql}`]
}

const functionDefault = (world, table) => {
  const [call, create] = someFunction(world, table)
  const [name, add] = addColumn(world, table, "int")
  return [...create, add, `ALTER TABLE ${table.name} ALTER ${name} SET DEFAULT ${call}`]
}

/** A default that does more than give a value. */
const activeDefault = (world, table) => {
  const name = `note${world.next()}`
  const [column, add] = addColumn(world, table, "int")
  const call = world.pick([`${name}()`, "length(set_config('app.org', 'red', true))"])
  table.seesStatements = true
  return [
    `CREATE FUNCTION ${name}() RETURNS int LANGUAGE plpgsql AS $$ BEGIN ${effect(world, table, "1")}; RETURN 1; END $$`,
    add,
    `ALTER TABLE ${table.name} ALTER ${column} SET DEFAULT ${call}`
  ]
}

/** The server converts these to the column's type as an assignment does, which is stricter than a cast. */
const convertedDefault = (world, table) => {
  const [type, value] = world.pick([["varchar(1)", "'ab'::text"], ["int", "2.5"], ["text", "1.50"], ["char(1)", "10"]])
  const [name, add] = addColumn(world, table, type, { omitted: 0.3 })
  table.refusesEarly = true
  table.hasBadDefault ||= type.includes("(")
  return [add, `ALTER TABLE ${table.name} ALTER ${name} SET DEFAULT ${value}`]
}

const everydayDefaults = (_, table) => {
  if (table.stamped) return undefined
  table.stamped = true
  return [
    `ALTER TABLE ${table.name} ADD token uuid DEFAULT gen_random_uuid(), ADD created_at timestamptz DEFAULT now()`
  ]
}

const functionCheck = (world, table) => {
  const [call, create] = someFunction(world, table)
  return [...create, `ALTER TABLE ${table.name} ADD CHECK ((n + ${call}) % 5 <> 0)`]
}

const functionDomain = (world, table) => {
  const [call, create] = someFunction(world, table)
  const domain = `domain${world.next()}`
  const [, add] = addColumn(world, table, domain, { omitted: 0.4, isChecked: true })
  const change = world.pick([`SET DEFAULT ${call}`, `ADD CHECK ((VALUE + ${call}) % 5 <> 0)`])
  // A connection keeps a domain's check with its functions inlined, even after one is replaced.
  if (change.startsWith("ADD")) table.functions.pop()
  return [...create, `CREATE DOMAIN ${domain} AS int`, add, `ALTER DOMAIN ${domain} ${change}`]
}

const plainCheck = ({ pick }, { name }) => [
  `ALTER TABLE ${name} ${pick(["ADD CHECK (n <> 7)", "ALTER n SET NOT NULL"])}`
]

export const tenant = (world, table) => {
  const type = { good: same("red", "blue"), read: String }
  const [org, add] = addColumn(world, table, `text DEFAULT ${currentOrg}`, { type })
  return world.chance(0.5) ? [add] : [add, ...policy(table, `${org} IS NOT DISTINCT FROM ${currentOrg}`, world.next())]
}

const policy = ({ name }, check, index, using = "true") => [
  `ALTER TABLE ${name} ENABLE ROW LEVEL SECURITY`,
  `CREATE POLICY policy${index} ON ${name} USING (${using}) WITH CHECK (${check})`
]

const rowPolicy = (world, table) => policy(table, "n <> 4", world.next(), world.pick(["true", "n <> 3"]))

const readingPolicy = (world, table) => {
  const [call, create] = someFunction(world, table)
  table.seesStatements = true
  const count = world.pick([call, `(SELECT count(*) FROM ${world.pick(world.tables).name})`])
  const name = `policy${world.next()}`
  return [
    ...create,
    ...policy(table, "true", world.next()),
    `CREATE POLICY ${name} ON ${table.name} AS RESTRICTIVE FOR INSERT WITH CHECK ((n + ${count}) % 5 <> 0)`
  ]
}

const foreignKey = (world, table) => {
  const parent = world.pick(world.tables)
  if (!parent.uniqueId) return undefined
  const action = world.pick(["", " ON UPDATE CASCADE ON DELETE CASCADE", " ON UPDATE CASCADE", " ON UPDATE SET NULL"])
  const timing = world.pick(["", "", " DEFERRABLE", " DEFERRABLE INITIALLY DEFERRED", " DEFERRABLE INITIALLY DEFERRED"])
  // A statement's keys are checked when it ends, so within it a child may come before its parent.
  if (parent === table) table.seesStatements = true
  parent.referred = true
  const name = `reference${world.next()}`
  table.foreignKeys.push(name)
  const sql = `int CONSTRAINT ${name} REFERENCES ${parent.name} (id)${action}${timing}`
  return [addColumn(world, table, sql, { parent, omitted: 0.4 })[1]]
}

const secondUnique = (world, table) => {
  if (table.splitBy) return undefined
  const timing = world.pick(["", " DEFERRABLE", " DEFERRABLE INITIALLY DEFERRED"])
  if (timing === " DEFERRABLE") table.seesStatements = true
  return [addColumn(world, table, `int UNIQUE${timing}`, { omitted: 0.4 })[1]]
}

/** On `n`, so that the rows that triggers write can break it. */
export const deferredKey = (world, table) => {
  const parent = world.pick(world.tables)
  const refers = parent.uniqueId && parent !== table && world.chance(0.5)
  if (!refers && table.splitBy) return undefined
  parent.referred ||= refers
  const key = refers ? `FOREIGN KEY (n) REFERENCES ${parent.name} (id)` : "UNIQUE (n)"
  return [`ALTER TABLE ${table.name} ADD ${key} INITIALLY DEFERRED`]
}

const generatedUnique = (world, table) => {
  if (table.splitBy) return undefined
  table.invitesUpserts = true
  const expression = world.pick(["nullif(n, 1)", "id + n", "CASE WHEN n > 3 THEN n END"])
  return world.chance(0.7)
    ? [`ALTER TABLE ${table.name} ADD g${world.next()} int GENERATED ALWAYS AS (${expression}) STORED UNIQUE`]
    : [`CREATE UNIQUE INDEX ON ${table.name} ((${expression}))`]
}

/** The parent's own definition shows nothing of it. */
const partitionConstraint = (world, table) => {
  const [partition, parent] = [world.pick(table.partitions), world.pick(world.tables)]
  if (!partition || !parent.uniqueId) return undefined
  table.seesStatements = parent.referred = true
  const constraint = world.pick(["UNIQUE (n)", `FOREIGN KEY (n) REFERENCES ${parent.name} (id)`])
  return [`ALTER TABLE ${partition} ADD ${constraint}${world.pick(["", " INITIALLY DEFERRED"])}`]
}

const exclusion = (_, { name, splitBy }) =>
  splitBy ? undefined : [`ALTER TABLE ${name} ADD EXCLUDE USING gist (int4range(id, id + 2) WITH &&) WHERE (n > 4)`]

const rule = (world, table) => {
  table.seesStatements = true
  table.refusesEarly = true
  const action = world.pick([
    `DO ALSO INSERT INTO audit SELECT ${world.next()}, NEW.n, (SELECT count(*) FROM ${table.name})`,
    `WHERE NEW.n = 5 DO INSTEAD INSERT INTO audit VALUES (${world.next()}, NEW.n)`,
    "WHERE NEW.n = 5 DO INSTEAD NOTHING"
  ])
  return [`CREATE RULE rule${world.next()} AS ON INSERT TO ${table.name} ${action}`]
}

/** These can only be added to an empty table. */
export const constraints = [
  functionDefault,
  functionDefault,
  activeDefault,
  convertedDefault,
  everydayDefaults,
  functionCheck,
  functionDomain,
  functionDomain,
  plainCheck,
  tenant,
  tenant,
  rowPolicy,
  readingPolicy,
  ...Array(5).fill(foreignKey),
  secondUnique,
  secondUnique,
  generatedUnique,
  generatedUnique,
  partitionConstraint,
  partitionConstraint,
  exclusion,
  rule
]

export const features = [...triggers, ...constraints]

/** These leave calls free to share a statement. */
export const mildFeatures = [foreignKey, foreignKey, foreignKey, foreignKey, secondUnique, plainCheck]

/** Comes after the table's other features, so that the view has their columns. */
export const view = (world, table) => {
  const name = table.view = `${table.name}_view`
  table.viewColumns = [...table.columns]
  for (const column of table.columns) column.pinned = true
  // A view has no index to name.
  if (table.expression) table.key = undefined
  const kind = world.pick(["plain", "checked", "default", "instead"])
  const ddl = [
    `CREATE VIEW ${name} AS SELECT * FROM ${table.name}${kind === "checked" ? " WHERE n < 7 WITH CHECK OPTION" : ""}`
  ]
  if (kind === "default") ddl.push(`ALTER VIEW ${name} ALTER n SET DEFAULT 4`)
  if (kind === "instead") {
    table.seesStatements = true
    // Such a view has no index to name as a conflict target.
    table.key = undefined
    columnOf(table, "n").omitted = 0
    ddl.push(
      triggerFunction(name, `INSERT INTO ${table.name} (id, n) VALUES (NEW.id, NEW.n)`),
      `CREATE TRIGGER instead INSTEAD OF INSERT ON ${name} FOR EACH ROW EXECUTE FUNCTION ${name}()`
    )
  }
  return ddl
}
