import { afterAll, beforeAll, expect } from "@effect/vitest"
import { Effect, Option, Schedule } from "effect"
import { Batcher } from "effect-pg-batcher"
import { spawn } from "node:child_process"
import { once } from "node:events"
import * as fs from "node:fs/promises"
import { outcome, range, together } from "../support/calls.ts"
import { connect, helpers, looseTable, ownServer, until, withClient } from "../support/database.ts"
import { freePort, scratchFolder, unprivileged } from "../support/server.ts"
import { expectTenantsApart } from "../support/tenants.ts"

const own = ownServer()
let pooler, folder, url

beforeAll(async () => {
  const port = await freePort()
  folder = await scratchFolder()
  await fs.writeFile(`${folder}/users.txt`, `"postgres" "right"\n`)
  url = `postgres://postgres:right@127.0.0.1:${port}/postgres`
  await fs.writeFile(
    `${folder}/pgbouncer.ini`,
    [
      "[databases]",
      `postgres = host=127.0.0.1 port=${own.server.port} user=postgres`,
      `gone = host=127.0.0.1 port=${own.server.port} user=postgres`,
      "[pgbouncer]",
      "listen_addr = 127.0.0.1",
      `listen_port = ${port}`,
      "unix_socket_dir =",
      "auth_type = md5",
      `auth_file = ${folder}/users.txt`,
      "pool_mode = transaction",
      "default_pool_size = 2",
      // Wipes the session after every transaction, so that any reliance on it shows.
      "server_reset_query_always = 1"
    ].join("\n")
  )
  const env = { PATH: `${process.env.PATH}:/usr/sbin` }
  pooler = spawn("pgbouncer", [`${folder}/pgbouncer.ini`], { ...unprivileged, env, cwd: folder, stdio: "ignore" })
  await once(pooler, "spawn")
})

afterAll(async () => {
  pooler.kill("SIGQUIT")
  await fs.rm(folder, { recursive: true })
})

const pooled = Effect.fnUntraced(function*(options) {
  const sql = yield* connect(url, { prepare: false })
  yield* Effect.retry(helpers(sql).select("SELECT 1"), { schedule: Schedule.spaced(50), times: 100 })
  return yield* Batcher.make(options).pipe(withClient(sql))
})

for (const exactlyOnce of [false, true]) {
  own.test(
    `three batchers share two server connections; exactlyOnce ${exactlyOnce}`,
    function*({ run, schema, select }) {
      yield* run("CREATE TABLE t (k int PRIMARY KEY CHECK (k <> 77), hits int DEFAULT 0)")
      const batchers = yield* Effect.replicateEffect(pooled({ exactlyOnce: exactlyOnce && { schema }, maxRows: 20 }), 3)
      const each = (call) => together(range(300).map((k) => call(batchers[k % 3], k)))
      const plain = looseTable("t", ["k"], { schema })
      const ignore = looseTable("t", ["k"], { schema, returning: ["k"], onConflict: { ignore: true } })
      expect(yield* each((b, k) => b.insert(plain, { k }))).toEqual(range(300).map((k) => k === 77 ? "23514" : 1))
      expect(yield* each((b, k) => b.insert(ignore, { k: k * 2 })))
        .toEqual(range(300).map((k) => k < 150 ? Option.none() : Option.some({ k: k * 2 })))
      yield* each((b) => b.execute(`UPDATE ${schema}.t SET hits = hits + 1 WHERE k = $1`, [[1]]))
      expect(yield* select("SELECT count(*)::int, sum(hits)::int FROM t")).toEqual([[449, 300]])
    }
  )

  own.test(`settings, atomic calls and queries need no session; exactlyOnce ${exactlyOnce}`, function*(db) {
    const { schema } = db
    yield* expectTenantsApart(
      db,
      schema,
      yield* Effect.replicateEffect(pooled({ exactlyOnce: exactlyOnce && { schema } }), 3)
    )
  })
}

own.test("a server connection that dies behind the pooler is survived exactly once", function*(db) {
  yield* db.run("CREATE TABLE t (k int CHECK (pg_sleep(0.2) IS NOT NULL))")
  const batcher = yield* pooled({ exactlyOnce: { schema: db.schema } })
  const kill = until(db, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
  const table = looseTable("t", ["k"], { schema: db.schema })
  expect((yield* together([batcher.insert(table, { k: 1 }), batcher.insert(table, { k: 2 }), kill])).slice(0, 2))
    .toEqual([1, 1])
  expect(yield* db.select("SELECT k FROM t ORDER BY k")).toEqual([1, 2])
})

for (const [name, from, to] of [
  ["a wrong password", ":right@", ":wrong@"],
  ["an unknown user", "//postgres", "//nobody"],
  ["a database that the pooler lacks", /postgres$/, "nope"],
  ["a database that the server lacks", /postgres$/, "gone"]
]) {
  own.test(`${name} fails at once`, function*() {
    yield* pooled()
    const batcher = yield* Batcher.make().pipe(withClient(yield* connect(url.replace(from, to), { prepare: false })))
    expect(yield* outcome(batcher.insert(looseTable("t", ["k"]), { k: 1 }))).toMatch(/^(08P01|3D000)$/)
    expect(yield* batcher.stats).toMatchObject({ retries: 0 })
  })
}
