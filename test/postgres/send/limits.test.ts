/** The batcher's own `lock_timeout` never reaches code that may catch it. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { start } from "../../support/calls.ts"
import {
  dbTest,
  deferredTrigger,
  holding,
  looseTable,
  trigger,
  triggerFunction,
  until
} from "../../support/database.ts"

const t = looseTable("t", ["k"])
const create = ["CREATE TABLE t (k int)", "CREATE TABLE counter AS SELECT 0 AS n"]
const swallowing = "BEGIN UPDATE counter SET n = n + 1; EXCEPTION WHEN OTHERS THEN END"
const bump = `CREATE FUNCTION bump() RETURNS void LANGUAGE plpgsql AS $$ ${swallowing} $$`

/** Makes the call while the counter is locked for longer than the batcher's limit. */
const expectToWait = Effect.fnUntraced(function*(db, call) {
  const lock = yield* holding(db, "SELECT FROM counter FOR UPDATE")
  const fiber = yield* start(call)
  yield* until(
    db.admin,
    "SELECT count(*) > 0 FROM pg_locks WHERE relation = 'counter'::regclass AND locktype = 'tuple'"
  )
  yield* Effect.all([Effect.sleep(300), lock.release, Fiber.join(fiber)])
  expect(yield* db.select("SELECT n FROM counter")).toEqual([1])
})

const members = {
  insert: (batcher) => batcher.insert(t, { k: 1 }),
  execute: (batcher) => batcher.execute("INSERT INTO t VALUES ($1)", [[1]]),
  atomic: (batcher) => batcher.atomic(Write.insert(t, { k: 1 })),
  sink: (batcher) => Stream.run(Stream.make({ k: 1 }), batcher.sink(t))
}

for (const [member, write] of Object.entries(members)) {
  for (const [change, before, migration] of [
    ["a new trigger", [], trigger("AFTER INSERT", "t", swallowing)],
    ["a new deferred trigger", [], deferredTrigger("t", swallowing)],
    ["a replaced function", trigger("BEFORE INSERT", "t", "NULL", "f"), [triggerFunction("f", swallowing)]]
  ]) {
    dbTest(`a lone ${member} waits for the lock that ${change} needs`, function*(db) {
      yield* db.run(...create, ...before)
      const call = write(yield* Batcher.make())
      yield* Effect.all([call, call, db.run(...migration)])
      yield* expectToWait(db, call)
    })
  }
}

for (const [name, ddl] of Object.entries({
  "dynamic SQL": trigger("AFTER INSERT", "t", "EXECUTE 'SELECT bump()'"),
  "a DO block": trigger("AFTER INSERT", "t", "DO 'BEGIN PERFORM bump(); END'"),
  "a rule": ["CREATE RULE r AS ON INSERT TO t DO ALSO SELECT bump()"]
})) {
  dbTest(`a handler behind ${name} waits for its lock`, function*(db) {
    yield* db.run(...create, bump, ...ddl)
    yield* expectToWait(db, members.insert(yield* Batcher.make()))
  })
}

dbTest("a handler behind a sink's checkpoint waits for its lock", function*(db) {
  yield* db.run(...create, bump)
  const sink = (yield* Batcher.make()).sink(t, { checkpoint: { statement: "SELECT bump()", values: () => [] } })
  yield* expectToWait(db, Stream.run(Stream.make({ k: 1 }), sink))
})
