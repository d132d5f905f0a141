/** A stage that was not known when a call was queued still keeps that call's place. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { outcome, range, start, together, told } from "../../support/calls.ts"
import { dbTest, holding, looseTable, trigger, uniqueName, until } from "../../support/database.ts"

const create = [
  "CREATE TABLE log (n int CHECK (n >= 0))",
  "CREATE TABLE kv (k int PRIMARY KEY, v text)",
  "CREATE TABLE child (k int REFERENCES kv)",
  "INSERT INTO kv VALUES (1, 'old')"
]
const log = looseTable("log", ["n"])
const kv = looseTable("kv", ["k", "v"], { onConflict: { target: ["k"], update: ["v"] } })
const child = looseTable("child", ["k"])
const after = (write, first = Write.insert(log, { n: 0 })) => Write.flatMap(first, () => write)
const ends = (fibers) => Effect.map(Fiber.awaitAll(fibers), (exits) => exits.map(told))
const marks = looseTable("marks", ["k"], { onConflict: { ignore: true } })
/** An ordered call on a table of its own ends once every earlier one has ended or stepped aside. */
const inTheirPlaces = (db, b) => Effect.andThen(db.run("CREATE TABLE IF NOT EXISTS marks (k int)"), b.insert(marks, {}))
const notifying = ["CREATE TABLE outbox (n int)", ...trigger("AFTER INSERT", "outbox", "PERFORM pg_notify('c', '')")]
const outbox = looseTable("outbox", ["n"])

dbTest("an atomic call that only needs its own transaction keeps its place", function*(db) {
  yield* db.run(...create, ...notifying)
  const b = yield* Batcher.make()
  yield* together([
    b.atomic(after(Write.insert(kv, { k: 1, v: "first" }), Write.insert(outbox, { n: 1 }))),
    b.insert(kv, { k: 1, v: "second" })
  ])
  expect(yield* db.select("SELECT v FROM kv")).toEqual(["second"])
})

const N = Schema.Struct({ n: Schema.Int })
const bump = Write.flatMap(
  Write.query("SELECT n FROM counter, pg_sleep(0.02)", [], N),
  ([{ n }]) => Write.execute("UPDATE counter SET n = $1", [[n + 1]])
)
const counter = ["CREATE TABLE counter AS SELECT 0 AS n"]

dbTest("calls that need their own transactions do not run at the same time", function*(db) {
  yield* db.run(...create, ...notifying, ...counter)
  const b = yield* Batcher.make()
  yield* together(range(6).map(() => b.atomic(after(bump, Write.insert(outbox, { n: 1 })))))
  expect(yield* db.select("SELECT n FROM counter")).toEqual([6])
})

dbTest("healthy atomic calls keep their place after three bad neighbours", function*(db) {
  yield* db.run(...create, "CREATE TABLE picky (n int)", ...trigger("BEFORE INSERT", "picky", "RAISE 'no'"))
  const b = yield* Batcher.make()
  const picky = looseTable("picky", ["n"])
  const results = yield* together([
    ...range(3).map((n) => b.insert(picky, { n })),
    b.atomic(after(Write.insert(kv, { k: 1, v: "first" }))),
    b.insert(kv, { k: 1, v: "second" })
  ])
  expect(results).toEqual(["P0001", "P0001", "P0001", 1, 1])
  expect(yield* db.select("SELECT v FROM kv")).toEqual(["second"])
})

dbTest("an atomic call's plain insert waits behind an earlier blocked upsert", function*(db) {
  yield* db.run(...create)
  const b = yield* Batcher.make()
  const lock = yield* holding(db, "SELECT FROM kv FOR UPDATE")
  const parent = yield* start(b.insertMany(kv, [{ k: 1, v: "x" }, { k: 2, v: "x" }]))
  yield* inTheirPlaces(db, b)
  const kid = yield* start(b.atomic(Write.insert(child, { k: 2 })))
  yield* inTheirPlaces(db, b)
  yield* lock.release
  expect(yield* ends([parent, kid])).toEqual([2, 1])
})

for (const kind of ["submit", "insertMany"]) {
  dbTest(`a later stage waits behind a blocked ${kind} of the same flush`, function*(db) {
    yield* db.run(...create)
    const b = yield* Batcher.make()
    const lock = yield* holding(db, "SELECT FROM kv FOR UPDATE")
    const first = yield* start(b[kind](kv, [{ k: 1, v: "first" }, { k: 2, v: "first" }]))
    const second = yield* start(b.atomic(after(Write.insert(kv, { k: 2, v: "second" }))))
    yield* inTheirPlaces(db, b)
    yield* lock.release
    yield* ends([first, second])
    yield* b.flush
    expect(yield* db.select("SELECT v FROM kv WHERE k = 2")).toEqual(["second"])
  })
}

dbTest("a later stage follows an earlier upsert that needs its own transaction", function*(db) {
  yield* db.run(...create, ...trigger("AFTER UPDATE", "kv", "PERFORM pg_notify('c', '')"))
  const b = yield* Batcher.make()
  const read = Write.query("SELECT v FROM kv", [], Schema.Struct({ v: Schema.String }))
  expect(yield* together([b.insert(kv, { k: 1, v: "new" }), b.atomic(after(read))])).toEqual([1, [{ v: "new" }]])
})

for (const [name, firstStage, secondStage, check] of [
  ["a plain insert", Write.succeed(0), Write.insert(child, { k: 2 }), "first"],
  ["an upsert", Write.insert(kv, { k: 9, v: "other" }), Write.insert(kv, { k: 2, v: "second" }), "second"]
]) {
  dbTest(`${name} in a later stage follows a passed submit that is back in the queue`, function*(db) {
    yield* db.run(...create, "CREATE TABLE slow (n int)", ...trigger("BEFORE INSERT", "slow", "PERFORM pg_sleep(0.6)"))
    const b = yield* Batcher.make()
    const lock = yield* holding(db, "SELECT FROM kv FOR UPDATE")
    yield* b.submit(kv, [{ k: 1, v: "blocked" }])
    yield* inTheirPlaces(db, b)
    yield* b.submit(kv, [{ k: 1, v: "first" }, { k: 2, v: "first" }])
    const slow = Write.insert(looseTable("slow", ["n"]), { n: 1 })
    const later = yield* start(outcome(b.atomic(after(secondStage, Write.all([firstStage, slow])))))
    yield* Effect.sleep(150)
    yield* lock.release
    const result = yield* Fiber.join(later)
    yield* b.flush
    expect([result, yield* db.select("SELECT v FROM kv WHERE k = 2")]).toEqual([1, [check]])
  })
}

const serials = [
  "CREATE TABLE a (id serial PRIMARY KEY, name text UNIQUE)",
  "CREATE TABLE z (id serial, name text)",
  "SELECT setval('z_id_seq', 500)"
]
const last = (sql) => Write.map(Write.query(`SELECT ${sql}::int AS n`, [], N), ([{ n }]) => n)
const mine = (db) => Effect.map(db.select("SELECT id FROM a WHERE name = 'mine'"), ([id]) => id)

dbTest("currval gives the call's own id, though upserts are sorted", function*(db) {
  yield* db.run(...serials)
  const b = yield* Batcher.make()
  const a = looseTable("a", ["name"], { onConflict: { target: ["name"], ignore: true } })
  const [, id] = yield* together([
    b.insert(a, { name: "theirs" }),
    b.atomic(after(last("currval('a_id_seq')"), Write.insert(a, { name: "mine" })))
  ])
  expect(id).toEqual(yield* mine(db))
})

dbTest("lastval gives the call's own id, though tables are sorted", function*(db) {
  yield* db.run(...serials)
  const b = yield* Batcher.make()
  const [, id] = yield* together([
    b.insert(looseTable("z", ["name"]), { name: "theirs" }),
    b.atomic(after(last("lastval()"), Write.insert(looseTable("a", ["name"]), { name: "mine" })))
  ])
  expect(id).toEqual(yield* mine(db))
})

dbTest("currval gives the call's own id, though a round goes by column", function*(db) {
  yield* db.run(...serials, ...create)
  const b = yield* Batcher.make()
  const a = looseTable("a", ["name"])
  const [, id] = yield* together([
    b.atomic(Write.all([Write.insert(log, { n: 1 }), Write.insert(a, { name: "theirs" })])),
    b.atomic(after(last("currval('a_id_seq')"), Write.insert(a, { name: "mine" })))
  ])
  expect(id).toEqual(yield* mine(db))
})

const users = [
  "CREATE TABLE users (id serial PRIMARY KEY, email text UNIQUE, v text)",
  "INSERT INTO users (email) VALUES ('a')"
]
const byId = looseTable("users", ["id", "v"], { onConflict: { target: ["id"], update: ["v"] } })
const byEmail = looseTable("users", ["email", "v"], { onConflict: { target: ["email"], update: ["v"] } })

dbTest("upserts that reach one row by different keys keep their order in stages", function*(db) {
  yield* db.run(...create, ...users)
  const b = yield* Batcher.make({ concurrency: 1 })
  yield* together([
    b.atomic(after(Write.insert(byId, { id: 1, v: "first" }))),
    b.insert(byEmail, { email: "a", v: "second" })
  ])
  expect(yield* db.select("SELECT v FROM users")).toEqual(["second"])
})

dbTest("upserts that reach one row by different keys keep their order behind a lock", function*(db) {
  yield* db.run(...users, "INSERT INTO users (email) VALUES ('b')")
  const b = yield* Batcher.make()
  const lock = yield* holding(db, "SELECT FROM users WHERE id = 2 FOR UPDATE")
  yield* b.submit(byId, [{ id: 1, v: "first" }, { id: 2, v: "first" }])
  yield* inTheirPlaces(db, b)
  yield* b.submit(byEmail, [{ email: "a", v: "second" }])
  yield* inTheirPlaces(db, b)
  yield* lock.release
  yield* b.flush
  expect(yield* db.select("SELECT v FROM users WHERE id = 1")).toEqual(["second"])
})

dbTest("tables that batched triggers connect keep their order in stages", function*(db) {
  yield* db.run(
    ...create,
    "CREATE TABLE balance (n int CHECK (n >= 0))",
    "INSERT INTO balance VALUES (0)",
    "CREATE TABLE deposits (n int)",
    "CREATE TABLE withdrawals (n int)",
    ...trigger("AFTER INSERT", "deposits", "UPDATE balance SET n = n + NEW.n"),
    ...trigger("AFTER INSERT", "withdrawals", "UPDATE balance SET n = n - NEW.n")
  )
  const b = yield* Batcher.make({ concurrency: 1 })
  const [deposits, withdrawals] = ["deposits", "withdrawals"].map((t) =>
    looseTable(t, ["n"], { afterTriggers: "batch" })
  )
  expect(
    yield* together([b.atomic(after(Write.insert(withdrawals, { n: 5 }))), b.atomic(Write.insert(deposits, { n: 5 }))])
  )
    .toEqual(["23514", 1])
})

dbTest("a child does not fail because the batcher ran it before its earlier parent", function*(db) {
  yield* db.run(...create)
  const b = yield* Batcher.make()
  const parent = after(after(after(after(Write.insert(looseTable("kv", ["k"]), { k: 2 })))))
  expect(
    yield* together([
      b.atomic(Write.insert(log, { n: 1 })),
      b.atomic(parent),
      b.atomic(after(Write.insert(child, { k: 2 })))
    ])
  )
    .toEqual([1, 1, 1])
})

dbTest("of two calls with one key in different stages, the later is refused", function*(db) {
  yield* db.run("CREATE TABLE log (n int)", "CREATE TABLE t (k int PRIMARY KEY, who text)")
  const b = yield* Batcher.make()
  const t = looseTable("t", ["k", "who"])
  expect(
    yield* together([
      b.atomic(after(Write.insert(t, { k: 1, who: "a" }))),
      b.atomic(Write.insert(t, { k: 1, who: "b" }))
    ])
  )
    .toEqual([1, "23505"])
})

dbTest("a blocked atomic call's changed key still waits behind an earlier blocked submit", function*(db) {
  yield* db.run(
    "CREATE TABLE kv (k int PRIMARY KEY, v text)",
    "INSERT INTO kv VALUES (1, 'old'), (2, 'old'), (3, 'old')",
    "CREATE TABLE pick AS SELECT 3 AS n"
  )
  const b = yield* Batcher.make()
  const one = yield* holding(db, "SELECT FROM kv WHERE k = 1 FOR UPDATE")
  const three = yield* holding(db, "SELECT FROM kv WHERE k = 3 FOR UPDATE")
  yield* b.submit(kv, [{ k: 1, v: "first" }, { k: 2, v: "first" }])
  yield* inTheirPlaces(db, b)
  const later = yield* start(
    b.atomic(
      Write.flatMap(Write.query("SELECT n FROM pick", [], N), ([{ n }]) => Write.insert(kv, { k: n, v: "second" }))
    )
  )
  yield* inTheirPlaces(db, b)
  yield* db.run("UPDATE pick SET n = 2")
  yield* Effect.sleep(700)
  yield* one.release
  yield* three.release
  yield* ends([later])
  yield* b.flush
  expect(yield* db.select("SELECT v FROM kv WHERE k = 2")).toEqual(["second"])
})

dbTest("a blocked atomic call's later plain insert waits behind an earlier blocked submit", function*(db) {
  yield* db.run(
    "CREATE TABLE kv (k int PRIMARY KEY, v text)",
    "INSERT INTO kv VALUES (1, 'old')",
    "CREATE TABLE child (k int REFERENCES kv)",
    "CREATE TABLE other AS SELECT 1 AS n"
  )
  const b = yield* Batcher.make()
  const one = yield* holding(db, "SELECT FROM kv FOR UPDATE")
  const other = yield* holding(db, "SELECT FROM other FOR UPDATE")
  yield* b.submit(kv, [{ k: 1, v: "first" }, { k: 2, v: "first" }])
  yield* inTheirPlaces(db, b)
  const later = yield* start(
    b.atomic(
      Write.flatMap(
        Write.execute("UPDATE other SET n = 2", [[]]),
        () => Write.insert(looseTable("child", ["k"]), { k: 2 })
      )
    )
  )
  yield* inTheirPlaces(db, b)
  yield* other.release
  yield* Effect.sleep(700)
  yield* one.release
  expect(yield* ends([later])).toEqual([1])
})

dbTest("lastval after a lone neighbour keeps the order of the call's own inserts", function*(db) {
  yield* db.run(
    "CREATE TABLE a (id serial, n int)",
    "CREATE TABLE z (id serial, n int)",
    "SELECT setval('z_id_seq', 500)"
  )
  const b = yield* Batcher.make()
  const [a, z] = [looseTable("a", ["n"]), looseTable("z", ["n"])]
  const w = Write.all([
    Write.insert(z, { n: 1 }),
    Write.insert(a, { n: 1 }),
    Write.query("SELECT lastval()::int AS n", [], N)
  ])
  expect((yield* together([b.atomic(w), b.query("SELECT 1 AS n", [], N)]))[0][2]).toEqual([{ n: 1 }])
})

dbTest("a submit follows the execute that makes its table", function*(db) {
  yield* db.run("CREATE PROCEDURE provision() LANGUAGE plpgsql AS $$ BEGIN CREATE TABLE t (n int); END $$")
  const b = yield* Batcher.make({ concurrency: 1 })
  const submit = Effect.flatMap(b.submit(looseTable("t", ["n"]), [{ n: 1 }]), (receipt) => receipt.await)
  expect((yield* together([b.execute("CALL provision()", [[]]), submit]))[1]).toEqual(1)
})

dbTest("one bad order does not make its healthy neighbours run at the same time", function*(db) {
  yield* db.run(
    "CREATE TABLE orders (id serial PRIMARY KEY, n int)",
    "CREATE TABLE lines (o int REFERENCES orders, p int)",
    "CREATE TABLE products (id int PRIMARY KEY)",
    "INSERT INTO products VALUES (1)",
    "ALTER TABLE lines ADD FOREIGN KEY (p) REFERENCES products",
    "CREATE TABLE kv (k int PRIMARY KEY, v int)"
  )
  const b = yield* Batcher.make()
  const [orders, lines] = [looseTable("orders", ["n"], { returning: ["id"] }), looseTable("lines", ["o", "p"])]
  const place = (n, p) =>
    Write.insert(orders, { n }).pipe(
      Write.flatMap(({ id }) => Write.insert(lines, { o: id, p })),
      Write.flatMap(() => Write.insert(kv, { k: 1, v: n }))
    )
  yield* together([...range(12).map((n) => b.atomic(place(n, n === 5 ? 9 : 1))), b.insert(kv, { k: 1, v: 99 })])
  expect(yield* db.select("SELECT v FROM kv")).toEqual([99])
})

dbTest("a plain upsert does not pass a blocked one because it stood behind an atomic call", function*(db) {
  yield* db.run(
    "CREATE TABLE kv (k int PRIMARY KEY, v text)",
    "INSERT INTO kv VALUES (1), (2)",
    "CREATE TABLE c AS SELECT 0 AS n"
  )
  const b = yield* Batcher.make()
  const add = Write.flatMap(
    Write.query("SELECT n FROM c", [], N),
    ([{ n }]) => Write.execute("UPDATE c SET n = $1", [[n + 1]])
  )
  yield* b.insert(kv, { k: 3 })
  const lock = yield* holding(db, "SELECT FROM kv WHERE k = 1 FOR UPDATE")
  yield* together([b.atomic(add), b.atomic(add)])
  const calls = yield* start(together([
    b.insertMany(kv, [{ k: 1, v: "first" }, { k: 2, v: "first" }]),
    b.atomic(add),
    b.atomic(add),
    b.execute("UPDATE kv SET v = 'second' WHERE k = 2", [[]])
  ]))
  yield* inTheirPlaces(db, b)
  yield* lock.release
  yield* Fiber.join(calls)
  expect(yield* db.select("SELECT v FROM kv WHERE k = 2")).toEqual(["second"])
})

dbTest("a lone atomic call takes no lock on its table's keys as a whole", function*(db) {
  yield* db.run(...create)
  const [b, c] = [yield* Batcher.make(), yield* Batcher.make()]
  const two = (k) => Write.all([Write.insert(kv, { k }), Write.insert(kv, { k: k + 1 })])
  const locks = last("(SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())")
  expect(yield* together([b.atomic(after(locks, two(2))), c.atomic(after(locks, two(10)))])).toEqual([0, 0])
})

dbTest("other tables' calls pass an atomic call that waits under its own timeout", function*(db) {
  yield* db.run(...create)
  const b = yield* Batcher.make()
  const lock = yield* holding(db, "SELECT FROM kv FOR UPDATE")
  const first = yield* start(
    b.atomic(Write.insert(kv, { k: 1 })).pipe(Batcher.withSettings({ statement_timeout: "50s" }))
  )
  yield* until(db, "SELECT count(*) > 0 FROM pg_locks WHERE relation = 'kv'::regclass AND locktype = 'tuple'")
  expect(yield* b.atomic(Write.insert(log, { n: 1 }))).toBe(1)
  yield* inTheirPlaces(db, b)
  yield* lock.release
  expect(yield* ends([first])).toEqual([1])
})

dbTest("a call whose function throws only beside a bad neighbour keeps its place", function*(db) {
  yield* db.run(...create, "CREATE TABLE seats (k int PRIMARY KEY)")
  const b = yield* Batcher.make()
  const seats = looseTable("seats", ["k"], { onConflict: { target: ["k"], ignore: true } })
  const take = (next) =>
    Write.flatMap(Write.insert(seats, { k: 1 }), (count) => {
      if (count === 0) throw "taken"
      return next
    })
  const results = yield* together([
    b.atomic(take(Write.insert(log, { n: -1 }))),
    b.atomic(take(Write.insert(kv, { k: 1, v: "first" }))),
    b.insert(kv, { k: 1, v: "second" })
  ])
  expect([results, yield* db.select("SELECT v FROM kv")]).toEqual([["23514", 1, 1], ["second"]])
})

for (const [name, first, second] of [
  ["both hold", [Write.insert(kv, { k: 1 })], [Write.insert(kv, { k: 2 })]],
  ["the earlier holds", [Write.insert(kv, { k: 1 })], []],
  [
    "the later holds",
    [Write.insert(child, { k: 1 })],
    [Write.insert(looseTable("log", ["n"], { onConflict: { ignore: true } }), { n: 1 })]
  ]
]) {
  dbTest(`a child waits behind its blocked parent's call if ${name} an upsert`, function*(db) {
    yield* db.run(...create, "CREATE TABLE p (k int PRIMARY KEY)", "CREATE TABLE c (k int REFERENCES p)")
    const b = yield* Batcher.make()
    const lock = yield* holding(db, "SELECT FROM kv FOR UPDATE")
    const fibers = []
    for (const [table, rest] of [["p", first], ["c", second]]) {
      const write = Write.all([Write.insert(looseTable(table, ["k"]), { k: 1 }), ...rest])
      fibers.push(yield* start(b.atomic(Write.map(write, ([count]) => count))))
      yield* Effect.replicateEffect(inTheirPlaces(db, b), 3)
    }
    yield* lock.release
    expect(yield* ends(fibers)).toEqual([1, 1])
  })
}

/** Holds up the table's matching rows without a lock, so that their flush is slow, and not blocked. */
const gate = Effect.fnUntraced(function*(db, table, condition) {
  const name = uniqueName()
  yield* db.run(
    `CREATE TABLE ${name} AS SELECT false AS open`,
    ...trigger(
      "BEFORE INSERT",
      table,
      `IF ${condition} THEN WHILE NOT (SELECT open FROM ${name}) LOOP PERFORM pg_sleep(0.005); END LOOP; END IF`
    )
  )
  const open = db.run(`UPDATE ${name} SET open = true`)
  yield* Effect.addFinalizer(() => Effect.orDie(open))
  const isReached =
    `SELECT count(*) > 0 FROM pg_locks WHERE relation = '${name}'::regclass AND mode = 'AccessShareLock'`
  return { open, reached: until(db, isReached) }
})

dbTest("a later call follows every stage of an earlier one that began with plain inserts", function*(db) {
  yield* db.run(...create, "CREATE TABLE marks (k int)")
  const b = yield* Batcher.make()
  const one = yield* gate(db, "log", "NEW.n = 1")
  const gated = (n, write) => start(b.atomic(after(write, Write.insert(log, { n }))))
  const first = yield* gated(1, after(Write.insert(kv, { k: 1, v: "first" }), Write.insert(marks, {})))
  yield* one.reached
  const second = yield* gated(2, Write.insert(kv, { k: 1, v: "second" }))
  yield* Effect.andThen(Effect.timeoutOption(Fiber.await(second), 200), one.open)
  expect([yield* ends([first, second]), yield* db.select("SELECT v FROM kv")]).toEqual([[1, 1], ["second"]])
})

dbTest("a later stage follows a passed submit that has since got a lane", function*(db) {
  yield* db.run(...create)
  const b = yield* Batcher.make()
  const [stage, submit] = [yield* gate(db, "log", "true"), yield* gate(db, "kv", "NEW.k = 1 AND NEW.v = 'first'")]
  const lock = yield* holding(db, "SELECT FROM kv FOR UPDATE")
  yield* b.submit(kv, [{ k: 1, v: "blocked" }])
  yield* inTheirPlaces(db, b)
  yield* b.submit(kv, [{ k: 1, v: "first" }, { k: 2, v: "first" }])
  const firstStage = Write.all([Write.insert(kv, { k: 9 }), Write.insert(log, { n: 1 })])
  const later = yield* start(b.atomic(after(Write.insert(kv, { k: 2, v: "second" }), firstStage)))
  yield* Effect.all([stage.reached, lock.release, submit.reached, stage.open, Effect.sleep(200), submit.open])
  expect(yield* ends([later])).toEqual([1])
  yield* b.flush
  expect(yield* db.select("SELECT v FROM kv WHERE k = 2")).toEqual(["second"])
})

dbTest("an atomic call keeps its whole place behind a flush that is only slow", function*(db) {
  const nap = trigger("BEFORE INSERT", "slow", "PERFORM pg_sleep(NEW.n)")
  yield* db.run(...create, "CREATE TABLE slow (n numeric PRIMARY KEY)", ...nap)
  const b = yield* Batcher.make()
  const slow = looseTable("slow", ["n"], { onConflict: { ignore: true } })
  yield* b.insert(slow, { n: 0 })
  yield* start(b.insert(slow, { n: 0.5 }))
  yield* Effect.sleep(10)
  yield* together([
    b.atomic(after(Write.insert(kv, { k: 1, v: "first" }), Write.insert(slow, { n: 0 }))),
    b.insert(kv, { k: 1, v: "second" })
  ])
  expect(yield* db.select("SELECT v FROM kv")).toEqual(["second"])
})

const outboxOf = (options) => ({
  ddl: [
    "CREATE TABLE accounts (id int PRIMARY KEY, version int)",
    "CREATE TABLE events (id serial, key uuid UNIQUE, account int, version int)"
  ],
  accounts: looseTable("accounts", ["id", "version"], {
    returning: ["version"],
    onConflict: { target: ["id"], update: { version: "accounts.version + 1" } }
  }),
  events: looseTable("events", ["key", "account", "version"], options)
})

for (
  const [name, options, tenantOf, delay = () => 0] of [
    ["alternate between tenants", {}, (i) => i % 2],
    ["ignore conflicts on a UUID", { onConflict: { target: ["key"], ignore: true } }, () => 0],
    ["reach their events at different stages", {}, () => 0, (i) => 1 - i % 2]
  ]
) {
  dbTest(`one account's events are numbered by version, though its calls ${name}`, function*(db) {
    const { accounts, ddl, events } = outboxOf(options)
    yield* db.run(...create, ...ddl)
    const b = yield* Batcher.make()
    yield* together(
      range(4).map((i) =>
        Write.flatMap(Write.insert(accounts, { id: 1, version: 1 }), ({ version }) => {
          const event = Write.insert(events, { key: `${9 - i}`.repeat(32), account: 1, version })
          return delay(i) ? after(event) : event
        }).pipe(b.atomic, Batcher.withSettings({ "app.tenant": tenantOf(i) }))
      )
    )
    expect(yield* db.select("SELECT version FROM events ORDER BY id")).toEqual([1, 2, 3, 4])
  })
}

dbTest("a child waits for its own blocked parent, and for no other", function*(db) {
  yield* db.run(...create, "INSERT INTO kv VALUES (3, 'old')")
  const b = yield* Batcher.make({ tables: [kv, child] })
  const lock = yield* holding(db, "SELECT FROM kv WHERE k = 1 FOR UPDATE")
  yield* b.submit(kv, [{ k: 1, v: "x" }, { k: 2, v: "x" }])
  const own = yield* start(b.insert(child, { k: 2 }))
  expect(yield* b.insert(child, { k: 3 })).toBe(1)
  yield* lock.release
  expect(yield* ends([own])).toEqual([1])
})

dbTest("a call that waited for one whose table was not yet known passes it once it is", function*(db) {
  yield* db.run(...create, "CREATE TABLE marks (k int)")
  const b = yield* Batcher.make({ tables: [marks] })
  const [catalog, table] = [yield* holding(db, "LOCK kv"), yield* holding(db, "SELECT")]
  // Reading an index's definition waits for its table.
  const byIndex = looseTable("kv", ["k", "v"], { onConflict: { index: "kv_pkey", update: ["v"] } })
  const first = yield* start(b.atomic(Write.insert(byIndex, { k: 1, v: "x" })))
  yield* Effect.sleep(100)
  const later = yield* start(b.insert(marks, {}))
  yield* Effect.sleep(100)
  yield* Effect.all([start(table.run("SELECT FROM kv FOR UPDATE")), Effect.sleep(50), catalog.release])
  expect(yield* Fiber.join(later)).toBe(1)
  yield* Effect.andThen(table.release, Fiber.join(first))
})
