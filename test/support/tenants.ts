/** A small run of `withSettings`, `atomic` and `query` together, for each kind of connection. */
import { expect } from "@effect/vitest"
import { Schema } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { range, together } from "./calls.ts"
import { looseTable, uniqueName } from "./database.ts"

const owned = "tenant text DEFAULT current_setting('app.tenant')"
const Seen = Schema.Struct({ ref: Schema.Int, who: Schema.String })

const fail = () => {
  throw "thrown"
}

/** The tables are found by each call's own search path. It leaves a role behind, so the server must be the test's own. */
export function* expectTenantsApart(db, schema, batchers) {
  const role = uniqueName()
  yield* db.run(
    `CREATE ROLE ${role}`,
    `CREATE TABLE ${schema}.orders (id serial PRIMARY KEY, ref int, ${owned})`,
    `CREATE TABLE ${schema}.lines (order_id int REFERENCES ${schema}.orders, n int CHECK (n > 0), ${owned})`,
    `ALTER TABLE ${schema}.orders ENABLE ROW LEVEL SECURITY`,
    `CREATE POLICY own ON ${schema}.orders USING (tenant = (SELECT current_setting('app.tenant')))`,
    ...["SCHEMA", "ALL TABLES IN SCHEMA", "ALL SEQUENCES IN SCHEMA"].map((on) =>
      `GRANT ALL ON ${on} ${schema} TO ${role}`
    )
  )
  const [orders, lines] = [looseTable("orders", ["ref"], { returning: ["id"] }), looseTable("lines", ["order_id", "n"])]
  const as = (i, more) => Batcher.withSettings({ "app.tenant": `t${i % 4}`, role, search_path: schema, ...more })
  const batcher = (i) => batchers[i % batchers.length]

  const errors = { 5: "23514", 6: "defect: thrown", 7: "22023" }
  const place = (ref) =>
    Write.insert(orders, { ref }).pipe(
      Write.flatMap(({ id }) => Write.insertMany(lines, [1, ref === 5 ? 0 : 1].map((n) => ({ order_id: id, n })))),
      Write.map(ref === 6 ? fail : () => ref),
      batcher(ref).atomic,
      as(ref, ref === 7 && { role: "nobody" })
    )
  expect(yield* together(range(40).map(place))).toEqual(range(40).map((ref) => errors[ref] ?? ref))
  const refs = range(40).filter((ref) => !(ref in errors))
  expect(
    yield* db.select(`SELECT ref, o.tenant, l.tenant FROM ${schema}.orders o
      LEFT JOIN ${schema}.lines l ON order_id = id ORDER BY ref`)
  ).toEqual(refs.flatMap((ref) => range(2).map(() => [ref, `t${ref % 4}`, `t${ref % 4}`])))

  const rename = (ref) =>
    batcher(ref).query("UPDATE orders SET ref = ref WHERE id = $1 RETURNING ref, tenant AS who", [ids[ref]], Seen)
  const ids = Object.fromEntries(yield* db.select(`SELECT ref, id FROM ${schema}.orders`))
  expect(yield* together(refs.map((ref) => rename(ref).pipe(as(ref % 2)))))
    .toEqual(refs.map((ref) => ref % 4 < 2 ? [{ ref, who: `t${ref % 4}` }] : []))
  const note = (n) => batcher(n).execute("INSERT INTO lines (n) VALUES ($1), ($1)", [[n]]).pipe(as(n))
  expect(yield* together(range(12).map(note))).toEqual(range(12).map((n) => n === 0 ? "23514" : 2))

  const read = (i) => batcher(i).query("SELECT ref, current_user::text AS who FROM orders ORDER BY ref", [], Seen)
  const unset = "SELECT length(concat(current_setting('app.tenant', true))) AS ref, current_user::text AS who"
  expect(yield* together(range(4).flatMap((i) => [read(i).pipe(as(i)), batcher(i).query(unset, [], Seen)])))
    .toEqual(
      range(4).flatMap((i) => [
        refs.filter((ref) => ref % 4 === i).map((ref) => ({ ref, who: role })),
        [{ ref: 0, who: "postgres" }]
      ])
    )
}
