/** One row of an insert as a person would write it, under each kind of `onConflict`. */
import { columnOf } from "./tables.ts"

const arbiterSql = ({ onConflict: { constraint, index, target, targetWhere, where = targetWhere }, table }) => {
  if (constraint) return `ON CONSTRAINT ${constraint}`
  const [keys, predicate] = index ? [[...table.key, table.expression ?? []].flat(), table.where] : [target, where]
  return keys ? `(${keys})${predicate ? ` WHERE ${predicate}` : ""}` : ""
}

const actionSql = ({ onConflict: { setWhere, update }, table: { serial }, target }, row) => {
  if (!update) return "DO NOTHING"
  const sets = Array.isArray(update)
    ? update.filter((name) => name in row).map((name) => `${name} = excluded.${name}`)
    : Object.entries(update).map((pair) => pair.join(" = "))
  // With nothing to copy, the row is still counted and returned.
  if (sets.length === 0) {
    const name = update.find((other) => other !== "s" || serial) ?? update[0]
    sets.push(`${name} = ${target}.${name}`)
  }
  return `DO UPDATE SET ${sets}${setWhere ? ` WHERE ${setWhere}` : ""}`
}

/** How to find the stored row with the key that `row` spells out. */
const byKey = ({ table }, row) => {
  const equals = table.key.map((name, i) => {
    const { isEnum, sql } = columnOf(table, name).type
    // An enum's name may mean the twin schema's.
    const cast = isEnum ? "" : `::${sql}`
    return `${name} OPERATOR(${sql.includes("citext") ? "public" : "pg_catalog"}.=) $${i + 1}${cast}`
  })
  const values = table.key.map((name) => row[name]?.[1])
  const ofNewRow = (sql) => `(SELECT ${sql} FROM (SELECT $${values.push(row.n?.[1])}::int AS n) given)`
  if (table.expression) equals.push(`${table.expression} = ${ofNewRow(table.expression)}`)
  if (table.where) equals.push(table.where, ofNewRow(table.where))
  return [equals.join(" AND "), values]
}

const marked = ({ rowCount, rows }, fresh) => ({ rowCount, rows: rows.map((one) => ({ ...one, fresh })) })

/**
 * Gives a function that writes the row, and gives its `rowCount` and `rows`. The SQL is made at once, since a later
 * migration changes the picture of the table.
 */
export const plainRow = (use, row) => {
  const { onConflict, returning, schema, target } = use
  const [names, relation] = [Object.keys(row), `${schema ? `${schema}.` : ""}${target}`]
  const columns = returning?.filter((name) => name !== "fresh")
  const insert = (action, returns = columns) => [
    `INSERT INTO ${relation} `
    + (names.length === 0 ? "DEFAULT VALUES" : `(${names}) VALUES (${names.map((_, i) => `$${i + 1}`)})`)
    + (onConflict ? ` ON CONFLICT ${arbiterSql(use)} ${action}` : "")
    + (returns ? ` RETURNING ${returns}` : ""),
    names.map((name) => row[name][1])
  ]

  if (onConflict?.select && returning) {
    // Where it can do so unnoticed, the server itself says which row is in the way.
    const identity = `ROW(${target}.id, ${target}.k, ${target}.n)::text`
    const [write, [condition, values]] = use.spellsKey ? [insert("DO NOTHING"), byKey(use, row)] : [
      insert(`DO UPDATE SET n = 0 WHERE set_config('oracle.row', ${identity}, true) IS NULL`),
      [`${identity} = current_setting('oracle.row')`, []]
    ]
    return async (query) => {
      const written = await query(...write)
      if (written.rowCount > 0) return marked(written, true)
      return marked(await query(`SELECT ${columns} FROM ${relation} WHERE ${condition}`, values), false)
    }
  }
  const [write, trial] = [insert(onConflict && actionSql(use, row)), insert("DO NOTHING", null)]
  if (!onConflict?.update || !returning?.includes("fresh")) return async (query) => marked(await query(...write), true)
  // The row is new if it could have been inserted without an update.
  return async (query) => {
    await query("SAVEPOINT trial")
    const isNew = await query(...trial).then(({ rowCount }) => rowCount > 0, () => true)
    await query("ROLLBACK TO trial")
    return marked(await query(...write), isNew)
  }
}
