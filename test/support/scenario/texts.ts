/** Calls in SQL text as builders spell it, and near misses that must not be merged. A table has few forms, so texts repeat. */
import { Effect, Schema } from "effect"
import { Write } from "effect-pg-batcher"
import { builders } from "../builders.ts"
import { range } from "../calls.ts"
import { eachRow } from "./inserts.ts"
import { columnOf } from "./tables.ts"

/** Whole numbers for `id` and `n`, and otherwise text, so that both drivers give the server the same. */
const valuesFor = ({ chance, faults, int, pick }, table) => {
  const of = (name, isBad = false) => {
    const { parent, type } = columnOf(table, name)
    if (parent) return parent.nextId === 0 ? null : int(parent.nextId + Number(chance(faults * 2)))
    return chance(0.05) ? null : pick(isBad && type.bad ? type.bad : type.good)[name === "n" ? 0 : 1]
  }
  const known = () => Math.max(0, table.nextId - int(6))
  const row = (names) =>
    Object.fromEntries(names.map((name) => [name, name !== "id" ? of(name) : chance(0.15) ? known() : table.nextId++]))
  const key = (names) => Object.fromEntries(names.map((name) => [name, name === "id" ? known() : of(name)]))
  return { of, known, row, key }
}

const built = (world, table) => {
  const { chance, pick } = world
  const [build, value] = [pick(Object.values(builders)), valuesFor(world, table)]
  const others = table.columns.map(({ name }) => name).filter((name) => !["id", "s"].includes(name))
  const given = ["id", ...others.filter((name) => table.key?.includes(name) || chance(0.7))]
  const by = table.key && chance(0.4) ? table.key : table.uniqueId ? ["id"] : undefined
  const [changed, height, checksVersion] = [pick([...others, "n", "n", "id"]), pick([1, 1, 1, 2, 3]), chance(0.25)]
  const [adds, isRagged, returning] = [
    changed === "n" && chance(0.6),
    chance(0.3),
    chance(0.5) ? ["id", "n"] : undefined
  ]
  const set = () => ({
    [changed]: adds ? { add: world.int(3) - 1 } : changed === "id" ? table.nextId++ : value.of(changed)
  })
  const rows = () => range(height).map((i) => value.row(isRagged && i > 0 ? given.slice(0, -1).concat("id") : given))
  const key = () => ({ ...checksVersion && { n: value.of("n") }, ...value.key(by) })
  const kinds = [
    () => ({ rows: rows() }),
    () => ({ rows: rows() }),
    ...by === undefined ? [] : [
      () => ({ rows: rows(), conflict: { target: by } }),
      () => ({ rows: rows(), conflict: { target: by, set: set() } }),
      ...Array(3).fill(() => ({ key: key(), set: set() })),
      () => ({ key: key() })
    ]
  ]
  const kind = pick(kinds)
  return () => ({ ...build({ table: table.name, returning, ...kind() }), returning })
}

/** By hand. None depends on the order in which the server finds a table's rows. */
const written = (world, table) => {
  const { name } = table
  const { known, of } = valuesFor(world, table)
  const [fresh, n] = [() => table.nextId++, () => of("n")]
  const [text, ...values] = world.pick([
    [`INSERT INTO ${name} (id, n) VALUES ($1, 3), ($2, DEFAULT), ($3, $4::int % 8)`, fresh, fresh, fresh, n],
    [`INSERT INTO ${name} AS x (n, id) VALUES (coalesce($2, 2), $1) ON CONFLICT DO NOTHING`, known, n],
    [`INSERT INTO ${name} (id, k) VALUES ($1, $2)`, fresh, () => of("k", world.chance(world.faults))],
    ...!table.uniqueId ? [] : [
      [`INSERT INTO ${name} AS x (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET n = $2 WHERE x.n < $2`, known, n],
      [`UPDATE ONLY ${name} SET n = DEFAULT WHERE $1::int = id -- by hand`, () => String(known())],
      [`UPDATE ${name} SET n = CASE WHEN n > $2 AND id = 1 THEN 1 ELSE 2 END WHERE id IN ($1)`, known, n],
      [`UPDATE ${name} SET n = (n + 1) % 8 WHERE id = 1`],
      [`UPDATE ${name} SET n = (n + 1) % 8 WHERE id = $1`, () => world.pick(["", "0", "+", " "]) + known()],
      [`UPDATE ${name} SET n = (n + 1) % 8 WHERE id = $1 + 0`, known],
      [`UPDATE ${name} SET n = (n + 1) % 8 WHERE id = $1 AND n < 0 OR id = $2`, known, known],
      [`UPDATE ${name} SET n = (n + 1) % 8 WHERE id >= $1 AND id <= $1`, known],
      [`UPDATE ${name} SET n = (n + 1) % 8 WHERE id BETWEEN 1 AND 1 AND true BETWEEN false AND (id = $1)`, known],
      [`UPDATE ${name} SET n = (SELECT count(*) % 8 FROM ${name} WHERE n > 2) WHERE id = $1`, known],
      [`DELETE FROM ${name} WHERE NOT id <> $1`, known],
      [`DELETE FROM ${name} AS x WHERE x.id = $1 AND n IS DISTINCT FROM $2`, known, n]
    ]
  ])
  return () => ({ text, values: values.map((value) => value()) })
}

const Row = Schema.Record(Schema.String, Schema.Unknown)

/** An UPDATE or a DELETE gives its rows in the order in which they happen to be stored. */
const showing = (text) => (rows) => {
  const lines = rows.map(({ id, n }) => `${id} ${n}`)
  return /^\s*insert/i.test(text) ? lines : lines.toSorted()
}

export const textCall = (world, { table }) => {
  // A migration may have changed the columns.
  const columns = table.columns.map(({ name }) => name).join()
  if (table.forms?.columns !== columns) {
    table.forms = { columns, all: range(4).map(() => world.pick([built, built, written])(world, table)) }
  }
  const form = world.pick(table.forms.all)
  const { returning, statement, text, values } = form()
  const second = !returning && !statement && world.chance(0.15) ? form() : undefined
  const rows = second?.text === text ? [values, second.values] : [values]
  const shown = showing(text)
  const send = (target) =>
    returning
      ? statement ? target.query(statement, Row) : target.query(text, values, Row)
      : statement
      ? target.execute(statement)
      : target.execute(text, rows)
  return {
    text,
    values,
    label: `${returning ? "query" : "execute"}(${statement ? "sql" : ""}${JSON.stringify(text)}, ${
      JSON.stringify(rows)
    })`,
    plain: async (query) => {
      const results = await eachRow(query, rows.map((row) => (run) => run(text, row)))
      return [returning ? shown(results[0].rows) : results.reduce((sum, { rowCount }) => sum + rowCount, 0)]
    },
    batched: (batcher) => returning ? Effect.map(send(batcher), shown) : send(batcher),
    write: () => returning ? Write.map(send(Write), shown) : send(Write)
  }
}
