/** What `afterTriggers: "batch"` lets calls share, and what it does not. */
import { expect } from "@effect/vitest"
import { Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range, together } from "../../support/calls.ts"
import { dbTest, deferredTrigger, looseTable, trigger, triggerFunction, writersOf } from "../../support/database.ts"
import { routes } from "../../support/routes.ts"

const tables = ["CREATE TABLE t (k int PRIMARY KEY, n int)", "CREATE TABLE audit (id serial, k int)"]
const log = "INSERT INTO audit (k) VALUES (NEW.k)"
const batched = (options) => looseTable("t", ["k", "n"], { afterTriggers: "batch", ...options })
const upsert = { target: ["k"], update: ["n"] }
const after = (body) => trigger("AFTER INSERT OR UPDATE", "t", body)

const ways = {
  statement: { transactions: 1, statements: 1 },
  transaction: { transactions: 1, statements: 3 },
  alone: { transactions: 3, statements: 3 }
}

for (const [name, way, ddl, onConflict] of [
  ["an audit trigger", "statement", after(log)],
  ["an audit trigger on an upsert", "statement", after(log), upsert],
  ["a trigger that reads its table", "statement", after("PERFORM count(*) FROM t")],
  ["a trigger that counts in the parent", "statement", [
    "CREATE TABLE parent (id int PRIMARY KEY, count int)",
    "ALTER TABLE t ADD FOREIGN KEY (n) REFERENCES parent",
    ...after("UPDATE parent SET count = count + 1 WHERE id = NEW.n")
  ]],
  ["a transition table", "statement", [
    triggerFunction("f", "INSERT INTO audit (k) SELECT k FROM fresh"),
    "CREATE TRIGGER f AFTER INSERT ON t REFERENCING NEW TABLE AS fresh EXECUTE FUNCTION f()"
  ]],
  ["a BEFORE trigger that writes", "transaction", trigger("BEFORE INSERT", "t", log)],
  ["one function that runs both AFTER and BEFORE", "transaction", [
    ...trigger("AFTER INSERT", "t", log, "f"),
    "CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()"
  ]],
  ["a BEFORE trigger that reads what the AFTER trigger writes", "transaction", [
    ...after(log),
    ...trigger("BEFORE INSERT", "t", "NEW.n := (SELECT count(*) FROM audit)")
  ]],
  ["a condition that reads the table", "transaction", [
    "CREATE FUNCTION size() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM t'",
    triggerFunction("f", log),
    "CREATE TRIGGER f AFTER INSERT ON t FOR EACH ROW WHEN (size() > 0) EXECUTE FUNCTION f()"
  ]],
  ["an upsert whose trigger changes other rows", "transaction", after("DELETE FROM t WHERE k = -NEW.k - 1"), upsert],
  ["a trigger that uses currval", "transaction", after(`${log}; PERFORM currval('audit_id_seq')`)],
  ["a trigger that changes a setting", "alone", after("PERFORM set_config('app.x', 'y', true)")],
  ["a deferred trigger", "alone", deferredTrigger("t", log)]
]) {
  dbTest(`${name}: ${way}`, function*(db) {
    yield* db.run(...tables, ...ddl)
    expect(yield* routes.shared(db, batched({ onConflict }), range(3).map((k) => ({ k })))).toEqual([1, 1, 1])
    expect(yield* writersOf(db)).toEqual(ways[way])
  })
}

for (const [route, send] of Object.entries(routes)) {
  dbTest(`the trigger fires for each row of an upsert in the order of the calls, ${route}`, function*(db) {
    yield* db.run(...tables, ...after(log))
    const rows = [3, 1, 3, 2].map((k, n) => ({ k, n }))
    expect(yield* send(db, batched({ onConflict: upsert, returning: ["k", "n"] }), rows)).toEqual(rows)
    expect(yield* db.select("SELECT k FROM audit ORDER BY id")).toEqual([3, 1, 3, 2])
  })
}

dbTest("a row that the trigger refuses fails alone, in a sink too", function*(db) {
  yield* db.run(...tables, ...after(`${log}; ASSERT NEW.k % 3 <> 1`))
  expect(yield* routes.shared(db, batched(), range(3).map((k) => ({ k })))).toEqual([1, "P0004", 1])
  const sink = (yield* Batcher.make()).sink(batched(), { onRejected: () => db.run() })
  expect(yield* Stream.run(Stream.make({ k: 3 }, { k: 4 }, { k: 5 }), sink)).toMatchObject({ written: 2, rejected: 1 })
  expect(yield* db.select("SELECT k FROM audit ORDER BY k")).toEqual([0, 2, 3, 5])
})

dbTest("the word holds for one Table, and a migration that goes beyond it is noticed", function*(db) {
  yield* db.run(...tables, ...trigger("AFTER INSERT", "t", log, "f"))
  const [batcher, table] = [yield* Batcher.make({ concurrency: 1 }), batched()]
  const wayOf = function*(table) {
    yield* db.run("DELETE FROM t")
    yield* together(range(3).map((k) => batcher.insert(table, { k })))
    return yield* writersOf(db)
  }
  expect(yield* wayOf(table)).toEqual(ways.statement)
  expect(yield* wayOf(looseTable("t", ["k"]))).toEqual(ways.transaction)
  yield* db.run(triggerFunction("f", "PERFORM set_config('app.x', 'y', true)"))
  expect(yield* wayOf(table)).toEqual(ways.alone)
})
