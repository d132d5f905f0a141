/**
 * Makes a scenario from a seed: DDL, settings, the batcher's options, and steps. A step is a round of concurrent calls,
 * which may follow a `migration` or be made `duringMigration`; or with `local` settings, a caller's own transaction.
 */
import { range } from "../calls.ts"
import { seeded } from "../random.ts"
import { atomicCall, orderTables, tangledCall } from "./atomics.ts"
import { executeCall } from "./executes.ts"
import { deferredKey, features, mildFeatures, tenant, view } from "./features.ts"
import { insertCall } from "./inserts.ts"
import { lightMigrations, migrations } from "./migrations.ts"
import { rightsReaders, transactionReaders } from "./neighbours.ts"
import { queryCall } from "./queries.ts"
import { grantAll, localSettings, restrict, sessionSettings } from "./sessions.ts"
import { makeCallSettings, settingReaders } from "./settings.ts"
import { makeTable, makeUse } from "./tables.ts"
import { textCall } from "./texts.ts"
import { constraintTrigger } from "./triggers.ts"
import { makeTypes, same } from "./types.ts"

/**
 * Each kind of call, with its odds. A kind takes the world, a use of a table, whether it `isPart` of an atomic call, and
 * its place in its round. It gives:
 * - `label`, for the report;
 * - `plain(query)`, which runs it in an open transaction and gives each outcome that would be right;
 * - `batched(batcher, tableFor)`, the effect that makes the call;
 * - `write(tableFor)`, the same as a `Write`, if it can be part of an atomic call.
 */
const callKinds = ({ hasAtomics, hasOnlyTexts, hasTexts, isSteady, isTangled, pick }) =>
  hasOnlyTexts
    ? [textCall]
    : isSteady
    ? [hasTexts ? textCall : insertCall]
    : isTangled
    ? [insertCall, tangledCall, tangledCall, tangledCall]
    : [
      ...Array(hasTexts ? pick([8, 40]) : 0).fill(textCall),
      ...Array(8).fill(insertCall),
      ...Array(pick([0, 1, 3])).fill(executeCall),
      ...Array(pick([0, 0, 2])).fill(queryCall),
      ...Array(hasAtomics ? pick([3, 8, 30]) : 0).fill(atomicCall)
    ]

const prelude = [
  "CREATE TYPE mood AS ENUM ('sad', 'glad')",
  "CREATE DOMAIN positive AS int DEFAULT 2 CHECK (VALUE > 0)",
  "CREATE DOMAIN required AS int NOT NULL DEFAULT 3",
  "CREATE TYPE pair AS (x int, y text)",
  "CREATE TABLE audit (source int, n int, count int, sum int)",
  "CREATE FUNCTION enter_org(org text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.org', org, true) $$"
]

/** Applies one of these that fits some table. */
const oneOf = (world, kinds, table) => {
  for (;;) {
    const ddl = world.pick(kinds)(world, table ?? world.pick(world.tables))
    if (ddl) return ddl
  }
}

const makeSchema = (world) => {
  const { chance, pick, role, tables } = world
  const ddl = [...prelude, ...world.hasAtomics ? orderTables(world) : []]
  for (const name of ["a", "b", "c"].slice(0, pick([1, 2, 2, 2, 3]))) {
    const made = makeTable(world, name)
    tables.push(made.table)
    ddl.push(...made.ddl)
  }
  const hasTenants = chance(world.hasSettings ? 0.5 : 0.15)
  for (const table of tables) {
    if (world.hasSettings && chance(0.5)) ddl.push(...oneOf(world, settingReaders, table))
    if (world.hasSettings && chance(0.25)) ddl.push(...oneOf(world, rightsReaders, table))
    if (!world.isTangled && chance(0.12)) ddl.push(...oneOf(world, transactionReaders, table))
    if (hasTenants) ddl.push(...tenant(world, table))
    if (table.writtenByTrigger && chance(0.7)) ddl.push(...oneOf(world, [constraintTrigger, deferredKey], table))
    // Few features to a table, or the slowest of them would hide what the batcher makes of the others.
    ddl.push(
      ...range(pick(world.isSteady || (world.hasTexts && chance(0.5)) ? [0, 0, 1] : [0, 1, 1, 1, 2, 2, 3])).flatMap(
        () => oneOf(world, world.isTangled ? mildFeatures : features, table)
      )
    )
  }
  for (const table of tables) if (chance(0.08)) ddl.push(...view(world, table))
  for (const table of tables) if (role && chance(0.25)) ddl.push(...restrict(world, table))
  return ddl
}

const makeSteps = (world, uses, session) => {
  const { chance, int, pick, schemas } = world
  const kinds = callKinds(world)
  const settings = world.hasSettings ? [undefined, ...makeCallSettings(world)] : [undefined]
  const calls = (count) => {
    const some = world.isSteady ? [uses[0]] : chance(0.3) ? [pick(uses)] : uses
    return range(count).map((i) => ({
      ...pick(kinds)(world, pick(some), false, { uses: some, isLast: i === count - 1 }),
      settings: pick(settings)
    }))
  }
  return range(4 + int(4) + (world.isSteady ? 6 : 0)).map((i) => {
    if (chance(i > 0 ? 0.12 : schemas.twin ? 0.7 : 0.25)) {
      return { local: localSettings(world), migration: [], calls: calls(1 + int(3)) }
    }
    const duringMigration = i > 0 && chance(0.15)
    const migration = duringMigration
      ? oneOf(world, lightMigrations)
      : i > 0 && chance(0.5)
      // A replica skips deferrable keys, so an index of its rows might not be built again.
      ? oneOf(world, session.session_replication_role ? lightMigrations : migrations)
      : []
    // A template is prepared, and so reads its values before it waits for a type's migration, as the guarantees say.
    const isWaitedFor = duringMigration && !(world.isSteady && /ALTER (TYPE|DOMAIN)/.test(migration.join()))
    return {
      migration,
      duringMigration: isWaitedFor,
      calls: calls(pick([1, 2, 3, 4, 6, 8, 12]) * (world.hasTexts ? pick([1, 3]) : 1))
    }
  })
}

/**
 * The names of its schemas and its role start with `prefix`. The twin schema gets the same DDL as the main one. If it
 * `isSteady`, all its calls write like rows to one table, so that later flushes are sent from templates.
 */
export const makeScenario = (seed, prefix, isSteady = false, hasOnlyTexts = false) => {
  const random = seeded(seed)
  const { chance, int, pick } = random
  const [main, twin, hidden, ledger] = ["main", "twin", "hidden", "ledger"].map((name) => `${prefix}_${name}`)
  const schemas = { main, hidden, ledger, ...chance(0.3) && { twin } }
  const role = chance(0.5) ? `${prefix}_role` : undefined
  const isTangled = !isSteady && chance(0.15)
  const options = {
    maxRows: isTangled ? 2000 : pick([2, 5, 2000, 2000, 2000]),
    concurrency: isTangled ? 1 : pick([1, 2]),
    exactlyOnce: !isSteady && chance(0.2) && { schema: ledger }
  }
  let counted = 0
  const world = {
    ...random,
    schemas,
    role,
    options,
    /** Atomic calls of simple writes alone, on tables so plain that only their keys decide whether stages may interleave. */
    isTangled,
    isSteady,
    hasSettings: !isSteady && chance(0.45),
    hasOnlyTexts,
    hasTexts: chance(isSteady ? 0.35 : 0.55) || hasOnlyTexts,
    hasAtomics: !isSteady && chance(0.45),
    types: makeTypes(schemas),
    tables: [],
    /** How often a value is chosen to be refused. A refusal splits the flush, so some scenarios have few. */
    faults: pick([0, 0.03, isTangled ? 0 : 0.12]),
    /** The values of `n`. With few, updates are often redundant. */
    amounts: same(...pick([range(8), range(8), [1, 2, 5]])),
    next: () => ++counted
  }
  const twins = schemas.twin ? [main, twin] : [main]
  const ddl = makeSchema(world)
  const uses = world.tables.flatMap((table) =>
    range(1 + int(2)).map((i) => ({ ...makeUse(world, table), label: `${table.name.toUpperCase()}${i}` }))
  )
  const settings = sessionSettings(world)
  return {
    schemas: Object.values(schemas),
    twins,
    role,
    setup: [
      `CREATE TYPE ${hidden}.grade AS ENUM ('low', 'high')`,
      ...role ? [`GRANT ALL ON SCHEMA ${ledger} TO ${role}`, ...twins.flatMap((name) => grantAll(world, name))] : []
    ],
    ddl,
    settings,
    client: { prepare: chance(0.8), maxConnections: pick([1, 2, 4]) },
    options,
    steps: makeSteps(world, uses, settings)
  }
}
