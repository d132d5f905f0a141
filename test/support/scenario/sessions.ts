/** The settings and rights that calls run with. */
import { columnOf } from "./tables.ts"

const unusual = {
  DateStyle: ["SQL, DMY", "German", "Postgres, MDY"],
  IntervalStyle: ["sql_standard", "iso_8601", "postgres_verbose"],
  extra_float_digits: ["-3", "0"],
  TimeZone: ["Asia/Kolkata", "America/St_Johns"],
  standard_conforming_strings: ["off"],
  array_nulls: ["off"],
  bytea_output: ["escape"],
  quote_all_identifiers: ["on"],
  "app.org": ["blue"]
}

export const someOf = ({ chance, pick }, odds) =>
  Object.fromEntries(Object.entries(unusual).filter(() => chance(odds)).map(([name, values]) => [name, pick(values)]))

/** Without `public`, the operators of citext are out of sight. */
export const searchPath = ({ chance }, first) => chance(0.8) ? `${first}, public` : first

export const sessionSettings = (world) => {
  const { chance, pick, role, schemas } = world
  return {
    search_path: searchPath(world, schemas.twin && chance(0.7) ? schemas.twin : schemas.main),
    // Where calls have settings of their own, the role may come from those alone.
    ...role && !(world.hasSettings && chance(0.5)) && { role },
    ...chance(0.35) && { default_transaction_isolation: pick(["repeatable read", "serializable"]) },
    ...!role && chance(0.08) && { session_replication_role: "replica" },
    ...someOf(world, pick([0, 0.15, 0.4]))
  }
}

/** What a caller's own transaction sets with SET LOCAL. */
export const localSettings = (world) => {
  const { chance, pick, schemas } = world
  return {
    ...schemas.twin && chance(0.8)
      && { search_path: searchPath(world, pick([schemas.main, schemas.main, schemas.twin])) },
    ...someOf(world, pick([0, 0.4]))
  }
}

/** Every right to what is made from here on. The hidden schema stays out of reach. */
export const grantAll = ({ role }, schema) => [
  `GRANT USAGE ON SCHEMA ${schema} TO ${role}`,
  ...["TABLES", "SEQUENCES"].map((kind) =>
    `ALTER DEFAULT PRIVILEGES IN SCHEMA ${schema} GRANT ALL ON ${kind} TO ${role}`
  )
]

/** A feature that takes some of those rights away. */
export const restrict = ({ pick, role }, table) => {
  const target = table.view ?? table.name
  const only = (rights) => [`REVOKE ALL ON ${target} FROM ${role}`, `GRANT ${rights} ON ${target} TO ${role}`]
  const allBut = (name) =>
    (table.viewColumns ?? table.columns).map((column) => column.name).filter((other) => other !== name)
  table.refusesEarly = true
  return pick([
    only("INSERT"),
    only(`SELECT, UPDATE, INSERT (${allBut("c0")})`),
    only(`INSERT, SELECT (id, n, k), UPDATE (n)`),
    only(`INSERT, SELECT, UPDATE (${allBut("c0")})`),
    ...columnOf(table, "s") ? Array(2).fill([`REVOKE ALL ON SEQUENCE ${table.name}_s_seq FROM ${role}`]) : [],
    ...table.functions.map((name) => [`REVOKE ALL ON FUNCTION ${name} FROM PUBLIC`])
  ])
}
