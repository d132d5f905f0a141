import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { range, together } from "../../support/calls.ts"
import { looseTable, ownServer, scratch } from "../../support/database.ts"

const [front, back] = [ownServer(), ownServer()]

front.test("several processes write to one table and one counter, exactly once", function*(db) {
  yield* db.run(
    "CREATE TABLE events (id serial, owner text, n int)",
    "CREATE TABLE counters (k int PRIMARY KEY, hits int)"
  )
  const run = (owner) =>
    promisify(execFile)(process.execPath, ["test/support/writerProcess.js", db.url, db.schema, owner])
  const outputs = yield* Effect.promise(() => Promise.all(["a", "b", "c"].map(run)))
  for (const [i, owner] of ["a", "b", "c"].entries()) {
    expect(JSON.parse(outputs[i].stdout)).toEqual(
      yield* db.select(`SELECT id FROM events WHERE owner = '${owner}' ORDER BY n`)
    )
  }
  expect(yield* db.select("SELECT count(*)::int, min(hits), max(hits) FROM counters")).toEqual([[100, 60, 60]])
})

/** `t`, hash-partitioned with one half here and the other on the second server. */
const sharded = Effect.fnUntraced(function*(db, remoteConstraint) {
  const remote = yield* scratch(back.server.url)
  yield* remote.run(`CREATE TABLE far (k int ${remoteConstraint}, s text)`)
  yield* db.run(
    "CREATE EXTENSION postgres_fdw",
    `CREATE SERVER back FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '${back.server.port}')`,
    "CREATE USER MAPPING FOR PUBLIC SERVER back OPTIONS (user 'postgres')",
    "CREATE TABLE t (k int, s text DEFAULT 'none') PARTITION BY HASH (k)",
    "CREATE TABLE near PARTITION OF t (PRIMARY KEY (k)) FOR VALUES WITH (MODULUS 2, REMAINDER 0)",
    `CREATE FOREIGN TABLE far PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)
       SERVER back OPTIONS (schema_name '${remote.schema}')`
  )
  return remote
})

front.test("a table over two servers: own results, own errors, and ignore", function*(db) {
  const remote = yield* sharded(db, "PRIMARY KEY")
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const table = looseTable("t", ["k", "s"], { returning: ["k", "s"] })
  expect(yield* together([...range(40), ...range(8)].map((k) => batcher.insert(table, k % 2 ? { k } : { k, s: "s" }))))
    .toEqual([...range(40).map((k) => ({ k, s: k % 2 ? "none" : "s" })), ...range(8).map(() => "23505")])
  const [[near], [far]] = [
    yield* db.select("SELECT count(*)::int FROM near"),
    yield* remote.select("SELECT count(*)::int FROM far")
  ]
  expect([near + far, Math.min(near, far) > 10]).toEqual([40, true])

  const ignore = looseTable("t", ["k"], { onConflict: { ignore: true } })
  expect(yield* together(range(16).map((i) => batcher.insert(ignore, { k: 32 + i })))).toEqual(
    range(16).map((i) => +(i >= 8))
  )
  const upsert = looseTable("t", ["k", "s"], { onConflict: { target: ["k"], update: ["s"] } })
  expect(yield* together([batcher.insert(upsert, { k: 1 })])).toEqual(["ValidationError"])
})

front.test("a commit that fails on the other server is unknown, never split or retried", function*(db) {
  yield* sharded(db, "UNIQUE DEFERRABLE INITIALLY DEFERRED")
  const batcher = yield* Batcher.make({ exactlyOnce: true })
  const table = looseTable("t", ["k"])
  yield* batcher.insertMany(table, range(10).map((k) => ({ k })))
  const [k] = yield* db.select("SELECT min(k) FROM far")
  expect(yield* together([batcher.insert(table, { k }), batcher.insert(table, { k: 99 })]))
    .toEqual(["CommitUnknown", 1])
  expect(yield* batcher.stats).toMatchObject({ splits: 0, retries: 0 })
})
