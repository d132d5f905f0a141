/** Triggers of every kind. Each is a feature: it takes the world and a table, and gives DDL if it fits. */
import { reach } from "./routes.ts"
import { columnOf, defaultFor } from "./tables.ts"

export const triggerFunction = (name, body) =>
  `CREATE OR REPLACE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body}; RETURN NEW; END $$`

/** Records how much of some table can be seen at this moment. */
const observe = ({ next, pick, tables }, table, n) =>
  `INSERT INTO audit SELECT ${next()}, ${n}, count(*), sum(n) FROM ${pick([table, ...tables]).name}`

/** Writes only to a later table, so that triggers never loop. */
const write = (world, table, n) => {
  const later = world.tables.slice(world.tables.indexOf(table) + 1)
  if (later.length === 0) return observe(world, table, n)
  const target = world.pick(later)
  const { name } = target
  target.writtenByTrigger = true
  const sql = world.chance(0.6)
    ? `INSERT INTO ${name} (id, n) SELECT greatest(max(id), 99) + 1, ${n} FROM ${name}`
    : `UPDATE ${name} SET n = (n + 1) % 8 WHERE id = ${world.int(3)}`
  // A handler catches only what is checked at once.
  return world.chance(0.4) ? `BEGIN ${sql}; EXCEPTION WHEN integrity_constraint_violation THEN NULL; END` : sql
}

export const effect = (world, table, n) => (world.chance(0.5) ? observe : write)(world, table, n)

/** Passes or fails by what its neighbours have written, so a later call could make up for an earlier one. */
const balance = (table) => `IF (SELECT sum(n) % 2 FROM ${table.name}) = 1 THEN RAISE 'unbalanced'; END IF`

const attach = (world, table, { body, call, clause = "FOR EACH ROW", constraint = false, isBlind = false, when }) => {
  // The prefix varies the order in which a table's triggers fire.
  const name = `${world.pick(["f", "g", "h"])}${world.next()}`
  const onPartition = table.partitions.length > 0 && clause.includes("EACH ROW") && world.chance(0.5)
  const on = onPartition ? world.pick(table.partitions) : table.name
  if (when.includes("UPDATE") && when.includes("BEFORE")) table.invitesUpserts = true
  table.afterTriggerSees ||= when.includes("AFTER") && !isBlind
  if (when.includes("BEFORE INSERT")) {
    table.triggerAssigns ||= /NEW\.\w+ :=|NEW\.updated_at =/.test(body)
    table.noticesLocking ||= body.includes("RETURN NULL")
  }
  table.noticesLocking ||= when.includes("UPDATE") && clause.includes("STATEMENT")
  table.triggers.push({ name, on, replaceable: call === undefined && !isBlind })
  return [
    ...call ? [] : [triggerFunction(name, body)],
    `CREATE ${constraint ? "CONSTRAINT " : ""}TRIGGER ${name} ${when} ON ${on} ${clause} EXECUTE FUNCTION ${
      call ?? name
    }()`
  ]
}

/** For a trigger that can tell one statement of several rows from a statement for each. */
const attachSeeing = (world, table, trigger) => {
  table.seesStatements = true
  return attach(world, table, trigger)
}

const events = ({ pick }) => pick(["INSERT", "INSERT OR UPDATE", "INSERT OR UPDATE", "UPDATE", "INSERT OR UPDATE OF n"])

const beforeRow = (world, table) => {
  const [when, body] = world.pick([
    ["BEFORE INSERT", "IF NEW.n = 5 THEN RETURN NULL; END IF"],
    ["BEFORE INSERT", "NEW.n := NEW.n / 2"],
    ["BEFORE INSERT", "IF NEW.n = 6 THEN RAISE 'no'; END IF"],
    ["BEFORE UPDATE", "IF OLD.n = NEW.n THEN RETURN NULL; END IF"],
    ["BEFORE UPDATE OF c0", "NEW.n := (OLD.n + 1) % 8"]
  ])
  if (when.includes("c0")) columnOf(table, "c0").pinned = true
  return attach(world, table, { when, body })
}

const changesKey = (world, table) => {
  const k = columnOf(table, "k")
  if (k.type.isEnum) return undefined
  // A function that has run keeps the types of the fields that it names.
  k.pinned = true
  const body = world.pick(["NEW.id := NEW.id / 2", `IF NEW.n > 3 THEN NEW.k := ${defaultFor(world, k.type)}; END IF`])
  return attach(world, table, { when: "BEFORE INSERT", body })
}

const beforeRowWithEffect = (world, table) =>
  attachSeeing(world, table, { when: "BEFORE INSERT", body: effect(world, table, "NEW.n") })

const beforeRowReading = (world, table) => {
  const [count, ...ddl] = reach(world, `(SELECT count(*)::int FROM ${world.pick([table, ...world.tables]).name})`)
  return [...ddl, ...attachSeeing(world, table, { when: "BEFORE INSERT", body: `NEW.n := (NEW.n + ${count}) % 8` })]
}

const afterRowChecking = (world, table) => {
  const [count, ...ddl] = reach(world, `(SELECT count(*)::int FROM ${table.name})`)
  const body = `IF (NEW.n + ${count}) % 4 = 0 THEN RAISE 'no'; END IF`
  return [...ddl, ...attachSeeing(world, table, { when: "AFTER INSERT", body })]
}

const afterRow = (world, table) =>
  attachSeeing(world, table, {
    when: `AFTER ${events(world)}`,
    clause: world.pick(["FOR EACH ROW", "FOR EACH ROW", "FOR EACH ROW WHEN (NEW.n > 2)"]),
    body: effect(world, table, "NEW.n")
  })

/** It sees no row but its own, so `afterTriggers` changes no outcome, unless a BEFORE trigger reads what it writes. */
const auditing = (world, table) => {
  const body = `INSERT INTO audit VALUES (${world.next()}, NEW.n, NEW.id)`
    + world.pick(["", "", "; IF NEW.n = 6 THEN RAISE 'no'; END IF"])
  const reader = { when: "BEFORE INSERT", body: "NEW.n := (NEW.n + (SELECT count(*) FROM audit)) % 8" }
  return [
    ...attach(world, table, { when: `AFTER ${events(world)}`, body, isBlind: true }),
    ...world.chance(0.25) ? attachSeeing(world, table, reader) : []
  ]
}

const statement = (world, table) =>
  attachSeeing(world, table, {
    when: `${world.pick(["BEFORE", "AFTER"])} ${events(world)}`,
    clause: "FOR EACH STATEMENT",
    body: effect(world, table, "1")
  })

const transition = (world, table) =>
  attachSeeing(world, table, {
    when: `AFTER ${world.pick(["INSERT", "INSERT", "UPDATE"])}`,
    clause: `REFERENCING NEW TABLE AS fresh FOR EACH ${table.splitBy ? "STATEMENT" : world.pick(["ROW", "STATEMENT"])}`,
    body: effect(world, table, "(SELECT count(*) FROM fresh)")
  })

export const constraintTrigger = (world, table) => {
  const timing = world.pick(["", "DEFERRABLE ", ...Array(3).fill("INITIALLY DEFERRED ")])
  return (timing.includes("DEFERRED") ? attach : attachSeeing)(world, table, {
    constraint: true,
    when: "AFTER INSERT OR UPDATE",
    clause: `${timing}FOR EACH ROW`,
    body: world.chance(0.4) ? balance(table) : observe(world, table, "NEW.n")
  })
}

const changesSetting = (world, table) => {
  const change = world.pick([
    "PERFORM set_config('app.org', 'red', true)",
    "PERFORM set_config('app.org', 'red', true)",
    "SET LOCAL TimeZone = 'Asia/Tokyo'",
    "SET CONSTRAINTS ALL DEFERRED"
  ])
  const when = `${world.pick(["BEFORE", "AFTER"])} INSERT`
  return attachSeeing(world, table, { when, body: `IF NEW.n > 4 THEN ${change}; END IF` })
}

// A table gets only one of these two, or whether an update is redundant would turn on now(), which calls may share.
const suppressRedundant = (world, table) => {
  if (table.watchesUpdates) return undefined
  table.watchesUpdates = true
  return attach(world, table, { when: "BEFORE UPDATE", call: "suppress_redundant_updates_trigger" })
}

const updatedAt = (world, table) => {
  if (table.watchesUpdates) return undefined
  table.watchesUpdates = true
  const when = world.pick(["BEFORE UPDATE", "BEFORE INSERT OR UPDATE"])
  const body = world.pick([
    "NEW.updated_at := now()",
    "NEW.updated_at = CURRENT_TIMESTAMP",
    // These only look harmless.
    "NEW.updated_at := now(); NEW.n := (NEW.n + 1) % 8",
    "IF NEW.n = 2 THEN RETURN NULL; END IF; NEW.updated_at := now()"
  ])
  return [`ALTER TABLE ${table.name} ADD updated_at timestamptz`, ...attach(world, table, { when, body })]
}

export const triggers = [
  beforeRow,
  beforeRow,
  changesKey,
  beforeRowWithEffect,
  beforeRowReading,
  afterRowChecking,
  afterRowChecking,
  afterRowChecking,
  afterRow,
  afterRow,
  afterRow,
  ...Array(4).fill(auditing),
  statement,
  statement,
  transition,
  constraintTrigger,
  constraintTrigger,
  constraintTrigger,
  changesSetting,
  suppressRedundant,
  suppressRedundant,
  updatedAt,
  updatedAt
]
