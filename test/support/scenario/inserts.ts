/** Calls that write rows to a `Table`. */
import { Effect, Option } from "effect"
import { Write } from "effect-pg-batcher"
import { inspect } from "node:util"
import { range } from "../calls.ts"
import { plainRow } from "./conflicts.ts"
import { columnOf, usableNow } from "./tables.ts"
import { same } from "./types.ts"

const makeCell = (
  { chance, faults, int, isSteady, isTangled, pick },
  { onConflict, spellsKey, table },
  { name, omitted = 0.15, parent, type }
) => {
  const isKey = table.key?.includes(name)
  if (!(spellsKey && (isKey || name === "n")) && (isSteady ? omitted > 0.5 : chance(omitted))) return undefined
  if (name === "id" && !chance(isKey && onConflict ? 0.6 : faults)) return same(table.nextId++)[0]
  if (parent) {
    // Now and then a parent that is yet to come.
    if (chance(isTangled ? 0.1 : faults * 2)) return same(parent.nextId + int(2))[0]
    return parent.nextId === 0 ? undefined : same(int(parent.nextId))[0]
  }
  // Keys have few values, so most plain inserts would otherwise be duplicates.
  const isNull = name === "k" && isKey && !onConflict ? !chance(faults * 2) : name !== "id" && chance(0.04)
  return isNull ? [null, null] : pick(type.good)
}

const makeRow = (world, use) => {
  const columns = use.keys.map((name) => columnOf(use.table, name))
  // A value that is too long is found when a statement is planned or when it runs, depending on the plan cache. That
  // decides the error if a right is missing too, or a rule discards the row. A view's rights come before a boolean.
  const isLate = ({ sql }) => sql.includes("(") || (use.table.view && /^(bool|bytea)/.test(sql))
  const spoilable = columns.filter(({ type }) => type.bad && !(use.table.refusesEarly && isLate(type)))
  const spoilt = world.chance(world.faults) && !use.table.hasBadDefault ? world.pick(spoilable) : undefined
  const cells = columns.map((column) => [
    column.name,
    column === spoilt ? world.pick(column.type.bad) : makeCell(world, use, column)
  ])
  // Of two bad values in a row, its defaults among them, either may give the error.
  return Object.fromEntries(cells.filter(([, cell], i) => cell !== undefined && !(spoilt && columns[i].isChecked)))
}

/** Goes on past a bad row, since the error of any may be the one reported. */
export const eachRow = async (query, statements) => {
  if (statements.length === 1) return [await statements[0](query)]
  const [results, codes] = [[], []]
  for (const statement of statements) {
    await query("SAVEPOINT next_row")
    await statement(query).then((result) => results.push(result), (error) => {
      codes.push(error.code)
      return query("ROLLBACK TO next_row")
    })
  }
  // In one statement, a row without a parent stays until the end, and a later row can collide with it.
  if (codes.includes("23503")) codes.push("23505", "23P01")
  if (codes.length > 0) throw Object.assign(new Error("Rows were refused"), { codes })
  return results
}

const allowsSeveralRows = ({ onConflict, table }) => {
  const update = onConflict?.update
  if (onConflict?.setWhere?.includes("SELECT") || table.seesStatements) return false
  return Array.isArray(update) ? !(table.referred && update.includes("id")) : !update?.n.includes("SELECT")
}

export const insertCall = (world, wanted, isPart = false) => {
  const use = usableNow(wanted)
  const { onConflict, returning, table } = use
  const rows = range(allowsSeveralRows(use) && world.chance(0.2) ? 2 + world.int(3) : 1).map(() => makeRow(world, use))
  const values = rows.map((row) => Object.fromEntries(Object.entries(row).map(([name, [value]]) => [name, value])))
  const statements = rows.map((row) => plainRow(use, row))
  const readers = (returning ?? []).map((name) => [name, name === "fresh" ? String : columnOf(table, name).type.read])
    .filter(([, read]) => read)
  const skips = onConflict?.ignore || onConflict?.setWhere
  const read = (row) => row && readers.map(([name, reader]) => row[name] === null ? null : reader(row[name]))
  // A plain insert keeps its place only with one lane. With more, it takes `submit`.
  const submits = !isPart && (world.chance(0.3) || (world.options.concurrency > 1 && !onConflict))
  const readAll = (all) => returning ? all.map((row) => read(skips ? Option.getOrUndefined(row) : row)) : all

  return {
    label: `${submits ? "submit" : "insertMany"}(${use.label}, ${
      inspect(values, { breakLength: Infinity, depth: 5, compact: true })
    })`,
    use,
    plain: async (query) => {
      const results = await eachRow(query, statements)
      if (!returning) return [results.reduce((sum, { rowCount }) => sum + rowCount, 0)]
      const returned = results.map((result) => read(result.rows[0]))
      return [skips || returned.every(Boolean) ? returned : "ResultUnavailable"]
    },
    batched: (batcher, tableFor) => {
      const written = submits
        ? Effect.flatMap(batcher.submit(tableFor(use), values), (receipt) => receipt.await)
        : batcher.insertMany(tableFor(use), values)
      return Effect.map(written, readAll)
    },
    write: (tableFor) => Write.map(Write.insertMany(tableFor(use), values), readAll)
  }
}
