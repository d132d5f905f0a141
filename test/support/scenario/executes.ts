/** Calls of `execute`. None depends on the order in which the server finds a table's rows. */
import { Write } from "effect-pg-batcher"
import { range } from "../calls.ts"
import { currentOrg } from "./features.ts"

const statements = ({ int, pick }, table) => {
  const { name, uniqueId } = table
  const [known, fresh, n] = [() => int(table.nextId + 1), () => table.nextId++, () => int(8)]
  const insert = `INSERT INTO ${name} (id, n) VALUES ($1, $2)`
  const setting = pick(["'app.org', 'red'", "'app.org', 'red'", "'TimeZone', 'Asia/Tokyo'", "'DateStyle', 'ISO, DMY'"])
  const unreadable = pick(["'{{1,2},{3,4}}'::int[]", "'[0:1]={1,2}'::int[]", "'(1,2)'::point", "*"])
  return [
    { text: insert, values: [fresh, n] },
    { text: `UPDATE ${name} SET n = ${uniqueId ? "(n + 1) % 8" : "n"} WHERE id = $1`, values: [known] },
    { text: `UPDATE ${name} SET id = $2 WHERE id = $1`, values: [known, fresh] },
    { text: `DELETE FROM ${name} WHERE id = $1`, values: [known] },
    {
      text: `MERGE INTO ${name} t USING (SELECT $1::int AS id) s ON t.id = s.id `
        + "WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (id, n) VALUES (s.id, $2)",
      values: [known, n]
    },
    { text: `INSERT INTO audit SELECT 0, $1, count(*), length(${currentOrg}) FROM ${name}`, values: [n] },
    { text: `${insert} RETURNING ${unreadable}`, values: [fresh, n], unreadable: true },
    { text: `SELECT set_config(${setting}, true)`, values: [] },
    { text: `SELECT enter_org($1)`, values: [() => "red"] },
    {
      text: `WITH s AS (SELECT set_config(${setting}, true)) INSERT INTO audit SELECT 0, $1 FROM s`,
      values: [n]
    }
  ]
}

export const executeCall = (world, { table }, isPart = false) => {
  const { text, unreadable, values } = world.pick(statements(world, table).filter((s) => !(isPart && s.unreadable)))
  const rows = range(world.chance(0.8) ? 1 : 2).map(() => values.map((value) => value()))
  return {
    label: `execute(${JSON.stringify(text)}, ${JSON.stringify(rows)})`,
    plain: async (query) => {
      let count = 0
      for (const row of rows) count += (await query(text, row)).rowCount
      return unreadable ? [count, "ResultUnavailable"] : [count]
    },
    batched: (batcher) => batcher.execute(text, rows),
    write: () => Write.execute(text, rows)
  }
}
