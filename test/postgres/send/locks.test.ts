/** A call waits only for the locks that it would have needed alone. */
import { expect } from "@effect/vitest"
import { Effect, Fiber, Schedule, Stream } from "effect"
import { Batcher } from "effect-pg-batcher"
import { outcome, range, start, status, together } from "../../support/calls.ts"
import { dbTest, holding, looseTable, trigger, until, withClient } from "../../support/database.ts"

const create = [
  "CREATE TABLE p (id int PRIMARY KEY)",
  "INSERT INTO p VALUES (1), (2)",
  "CREATE TABLE t (k int PRIMARY KEY, p int REFERENCES p, n int DEFAULT 0)",
  "INSERT INTO t (k) SELECT generate_series(-30, -1)",
  "CREATE TABLE other (k int PRIMARY KEY, n int)"
]
const keys = ["k", "p", "n"]
const plain = looseTable("t", keys)
const counters = looseTable("t", keys, { returning: ["n"], onConflict: { target: ["k"], update: { n: "t.n + 1" } } })
const other = looseTable("other", ["k"])
const otherUpserts = looseTable("other", ["k", "n"], { onConflict: { target: ["k"], update: ["n"] } })
const many = (count, value) => range(count).map(() => value)

/** For each: the lock, the `i`th call that needs it, and the `i`th that does not. */
const locks = {
  "rows": [
    "SELECT FROM t FOR UPDATE",
    (b, i) => Effect.map(b.insert(counters, { k: -1 - i }), ({ n }) => n),
    (b, i) => Effect.map(b.insert(counters, { k: i, n: 1 }), ({ n }) => n)
  ],
  "a parent": [
    "SELECT FROM p WHERE id = 2 FOR UPDATE",
    (b, i) => b.insert(plain, { k: 1000 + i, p: 2 }),
    (b, i) => b.insert(plain, { k: i, p: 1 })
  ],
  "uncommitted keys": [
    "SAVEPOINT s; INSERT INTO t (k) SELECT generate_series(1000, 1030)",
    (b, i) => b.insert(plain, { k: 1000 + i }),
    (b, i) => b.insert(plain, { k: i })
  ],
  "a table": ["LOCK t", (b, k) => b.insert(plain, { k }), (b, k) => b.insert(other, { k })],
  "a table of upserts, for an index build": [
    "LOCK t IN SHARE MODE",
    (b, i) => Effect.map(b.insert(counters, { k: -1 - i }), ({ n }) => n),
    (b, k) => b.insert(otherUpserts, { k, n: 1 })
  ],
  "rows that an execute updates": [
    "SELECT FROM t FOR UPDATE",
    (b, i) => b.execute("UPDATE t SET n = 1 WHERE k = $1", [[-1 - i]]),
    (b, k) => b.insert(otherUpserts, { k, n: 1 })
  ]
}

for (const [name, [statements, needs, passes]] of Object.entries(locks)) {
  for (const [mode, options, client] of [
    ["the defaults", {}, {}],
    ["exactlyOnce", { exactlyOnce: true }, {}],
    ["a pool of one", {}, { maxConnections: 1 }]
  ]) {
    dbTest(`others finish while a lock on ${name} is held, on ${mode}`, function*(db) {
      yield* db.run(...create)
      const batcher = yield* Batcher.make(options)
      const lock = yield* holding(db, ...statements.split("; "))
      // More are blocked than the pool has connections, and they share a flush with the others.
      const fibers = yield* Effect.forEach(range(60), (i) => start(i % 2 ? passes(batcher, i) : needs(batcher, i / 2)))
      const [blocked, free] = [0, 1].map((parity) => fibers.filter((_, i) => i % 2 === parity))
      expect(yield* Fiber.joinAll(free)).toEqual(many(30, 1))
      expect(yield* together(range(20).map((i) => passes(batcher, 100 + i)))).toEqual(many(20, 1))
      expect([yield* db.select("SELECT 1"), blocked.map(status)]).toEqual([[1], many(30, "pending")])
      yield* statements.startsWith("SAVEPOINT") ? lock.run("ROLLBACK") : lock.release
      expect(yield* Fiber.joinAll(blocked)).toEqual(many(30, 1))
    }, client)
  }
}

const untilWaiting = (db) =>
  until(
    db.admin,
    `SELECT count(*) > 0 FROM pg_locks w JOIN pg_locks o USING (pid) WHERE NOT w.granted
    AND o.relation = 't'::regclass`
  )

for (const [name, blocked, free] of [["inserts", plain, other], ["upserts", counters, otherUpserts]]) {
  dbTest(`${name} that already wait for their table's lock give up their lanes`, function*(db) {
    yield* db.run(...create)
    const batcher = yield* Batcher.make({ tables: [blocked] })
    const lock = yield* holding(db, "LOCK t")
    const fibers = yield* Effect.forEach(range(30), (k) => Effect.delay(start(batcher.insert(blocked, { k })), 2))
    for (const k of range(5)) expect(yield* batcher.insert(free, { k })).toBe(1)
    expect(fibers.map(status)).toEqual(many(30, "pending"))
    yield* Effect.andThen(lock.release, Fiber.joinAll(fibers))
    expect(yield* db.select("SELECT count(*)::int FROM t WHERE k >= 0")).toEqual([30])
  })
}

dbTest("upserts on the locked key stay in order behind it, however it is spelt", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const lock = yield* holding(db, "SELECT FROM t WHERE k = -1 FOR UPDATE")
  const count = (...ks) =>
    start(Effect.map(batcher.insertMany(counters, ks.map((k) => ({ k }))), (rows) => rows.map(({ n }) => n)))
  // The second call takes -2 as well, so the third must follow it, though -2 is not locked.
  const waiting = [yield* count(-1), yield* count(-1, -2), yield* count(-2)]
  expect(yield* Fiber.join(yield* count(-3))).toEqual([1])
  waiting.push(yield* count(-2), yield* count(" -01"))
  yield* Effect.sleep(100)
  expect(waiting.map(status)).toEqual(many(5, "pending"))
  yield* lock.release
  expect(yield* Fiber.joinAll(waiting)).toEqual([[1], [2, 1], [2], [3], [3]])
})

dbTest("a child does not pass the parent that it follows, even by a foreign key that is new", function*(db) {
  yield* db.run(...create, "CREATE TABLE c (k int)")
  const child = looseTable("c", ["k"])
  const batcher = yield* Batcher.make({ tables: [plain, child] })
  yield* db.run("ALTER TABLE c ADD FOREIGN KEY (k) REFERENCES t")
  const lock = yield* holding(db, "SELECT FROM p FOR UPDATE")
  const parent = yield* batcher.submit(plain, [{ k: 1, p: 1 }])
  expect(yield* batcher.insert(other, { k: 1 })).toBe(1)
  const later = yield* start(batcher.insert(child, { k: 1 }))
  yield* Effect.andThen(Effect.sleep(100), lock.release)
  expect([yield* parent.await, yield* Fiber.join(later)]).toEqual([1, 1])
})

dbTest("with one lane, nothing passes a blocked call", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make({ concurrency: 1 })
  const lock = yield* holding(db, "SELECT FROM p FOR UPDATE")
  const [before, ...rest] = yield* Effect.forEach([
    batcher.insert(other, { k: 1 }),
    batcher.insert(plain, { k: 1, p: 1 }),
    batcher.insert(other, { k: 2 })
  ], start)
  yield* Effect.andThen(Fiber.join(before), Effect.sleep(200))
  expect(rest.map(status)).toEqual(["pending", "pending"])
  expect(yield* Effect.andThen(lock.release, Fiber.joinAll(rest))).toEqual([1, 1])
})

for (const millis of [10, 700]) {
  dbTest(`a blocked call fails under the user's own lock_timeout of ${millis} ms`, function*(db) {
    yield* db.run(...create)
    const batcher = yield* Batcher.make()
    yield* holding(db, "SELECT FROM p WHERE id = 2 FOR UPDATE")
    expect(yield* together(range(8).map((k) => batcher.insert(plain, { k, p: 1 + k % 2 }))))
      .toEqual(range(8).map((k) => k % 2 ? "55P03" : 1))
    expect(yield* db.select("SELECT current_setting('lock_timeout')")).toEqual([`${millis}ms`])
  }, { startupOptions: `-c lock_timeout=${millis}` })
}

dbTest("a lock that outlasts flushTimeout leaves no one in doubt", function*(db) {
  yield* db.run(...create)
  const lock = yield* holding(db, "SELECT FROM p WHERE id = 2 FOR UPDATE")
  const write = (batcher, first) => [1, 2].map((p) => batcher.insert(plain, { k: first + p, p }))
  const patient = yield* Effect.forEach(write(yield* Batcher.make({ flushTimeout: 1000 }), 0), start)
  const hasty = yield* Batcher.make({ flushTimeout: 1000, retry: Schedule.recurs(1) })
  expect(yield* together(write(hasty, 10))).toEqual([1, "55P03"])
  expect(patient.map(status)).toEqual([1, "pending"])
  expect(yield* Effect.andThen(lock.release, Fiber.join(patient[1]))).toBe(1)
})

dbTest("a blocked call that is interrupted, or left at the close, is never written", function*(db) {
  yield* db.run(...create)
  const lock = yield* holding(db, "SELECT FROM p FOR UPDATE")
  const receipt = yield* Effect.scoped(Effect.gen(function*() {
    const batcher = yield* Batcher.make({ drainTimeout: 0, exactlyOnce: true })
    expect(yield* outcome(Effect.timeout(batcher.insert(plain, { k: 1, p: 1 }), 200))).toBe("TimeoutError")
    yield* batcher.flush
    return yield* Effect.tap(batcher.submit(counters, [{ k: 2, p: 1 }]), () => untilWaiting(db))
  }))
  expect(yield* outcome(receipt.await)).toBe("Closed")
  yield* lock.release
  expect(yield* db.select("SELECT count(*)::int FROM t WHERE k > 0")).toEqual([0])
})

dbTest("a flush does not make the app's transaction a deadlock's victim", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const app = yield* holding(db, "UPDATE t SET n = 10 WHERE k = -1")
  // The flush takes -2 and waits for -1. The app then wants -2, and is the first to look for a deadlock.
  const call = yield* start(batcher.insertMany(counters, [{ k: -2 }, { k: -1 }]))
  yield* Effect.andThen(untilWaiting(db), Effect.sleep(1200))
  yield* Effect.andThen(app.run("UPDATE t SET n = 10 WHERE k = -2"), app.release)
  expect(yield* Fiber.join(call)).toEqual([{ n: 11 }, { n: 11 }])
})

dbTest("two lanes with the same keys in opposite orders do not wait for a deadlock to be found", function*(db) {
  yield* db.run("CREATE TABLE t (k int PRIMARY KEY CHECK (k % 50 <> 0 OR pg_sleep(0.05) IS NOT NULL))")
  const table = looseTable("t", ["k"])
  const batcher = yield* Batcher.make({ tables: [table] })
  yield* Effect.all(many(2, db.select("SELECT 1 FROM pg_sleep(0.05)")), { concurrency: 2 })
  const told = yield* together([...range(200), ...range(200).reverse()].map((k) => batcher.insert(table, { k })))
  expect(told.toSorted()).toEqual([...many(200, 1), ...many(200, "23505")])
  // A deadlock is retried.
  expect(yield* batcher.stats).toMatchObject({ retries: 0 })
})

dbTest("a sink waits for a lock, and rejects no row for it", function*(db) {
  yield* db.run(...create)
  const lock = yield* holding(db, "SELECT FROM p WHERE id = 2 FOR UPDATE")
  const sink = (yield* Batcher.make()).sink(plain, { onRejected: () => Effect.void })
  const stream = yield* start(Stream.run(Stream.fromIterable(range(10).map((k) => ({ k, p: 1 + k % 2 }))), sink))
  yield* Effect.all([untilWaiting(db), Effect.sleep(200), lock.release])
  expect(yield* Fiber.join(stream)).toEqual({ written: 10, skipped: 0, rejected: 0 })
})

dbTest("a trigger that catches errors never sees the batcher's own lock timeout", function*(db) {
  yield* db.run(
    ...create,
    ...trigger("AFTER INSERT", "other", "BEGIN UPDATE t SET n = 1; EXCEPTION WHEN OTHERS THEN END")
  )
  const lock = yield* holding(db, "SELECT FROM t FOR UPDATE")
  const call = yield* start((yield* Batcher.make()).insert(other, { k: 1 }))
  yield* Effect.all([untilWaiting(db), Effect.sleep(200), lock.release, Fiber.join(call)])
  expect(yield* db.select("SELECT min(n) FROM t")).toEqual([1])
})

dbTest("a function's own lock_timeout fails its call, as it would alone", function*(db) {
  yield* db.run(
    ...create,
    ...trigger("AFTER INSERT", "other", "UPDATE t SET n = 1", "f"),
    "ALTER FUNCTION f SET lock_timeout = 10"
  )
  yield* holding(db, "SELECT FROM t FOR UPDATE")
  const batcher = yield* Batcher.make()
  const update = batcher.execute("UPDATE t SET n = length(set_config('lock_timeout', '10', true))", [[]])
  expect(yield* together([batcher.insert(other, { k: 1 }), update])).toEqual(["55P03", "55P03"])
})

for (const maxConnections of [2, 3]) {
  dbTest(`on a pool of ${maxConnections}, calls pass a blocked row and two stalled flushes`, function*(db) {
    yield* db.run(...create)
    const batcher = yield* Batcher.make({ tables: [plain, other], drainTimeout: 0 })
    const table = yield* holding(db, "LOCK t")
    for (const k of range(2)) yield* Effect.andThen(start(batcher.insert(plain, { k })), Effect.sleep(5))
    expect(yield* batcher.insert(other, { k: 1 })).toBe(1)
    yield* Effect.andThen(table.release, batcher.flush)
    yield* holding(db, "SELECT FROM p WHERE id = 2 FOR UPDATE")
    yield* Effect.andThen(start(batcher.insert(plain, { k: 2, p: 2 })), Effect.sleep(200))
    expect(yield* batcher.insert(plain, { k: 3, p: 1 })).toBe(1)
  }, { maxConnections })
}

dbTest("a statement that is new to the batcher does not pass a call that waits behind another", function*(db) {
  yield* db.run(...create)
  for (const _ of range(5)) {
    const batcher = yield* Batcher.make({ tables: [counters] })
    const lock = yield* holding(db, "SELECT FROM t FOR UPDATE")
    for (const millis of [120, 20]) yield* Effect.andThen(batcher.submit(counters, [{ k: -1 }]), Effect.sleep(millis))
    yield* start(batcher.execute("UPDATE t SET n = $1 WHERE k = -1", [[0]]))
    yield* Effect.all([Effect.sleep(1), lock.release, batcher.flush])
    expect(yield* db.select("SELECT n FROM t WHERE k = -1")).toEqual([0])
  }
})

dbTest("a call does not wait for the keys of a later call, or of one that was interrupted", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make({ tables: [counters], drainTimeout: 0 })
  const count = (...ks) => Effect.tap(start(batcher.insertMany(counters, ks.map((k) => ({ k })))), Effect.sleep(150))
  yield* holding(db, "SELECT FROM t WHERE k = -1 FOR UPDATE")
  const short = yield* holding(db, "SELECT FROM t WHERE k = -2 FOR UPDATE")
  const [, , second, both, last] = yield* Effect.all([count(-1), count(-2), count(-2), count(-1, -2), count(-2)])
  yield* short.release
  expect([yield* Fiber.join(second), status(last)]).toEqual([[{ n: 2 }], "pending"])
  yield* Fiber.interrupt(both)
  expect([yield* Fiber.join(last), (yield* batcher.stats).inFlight]).toEqual([[{ n: 3 }], 1])
})

for (const [maxConnections, seconds] of [[10, 0.7], [2, 0.08]]) {
  dbTest(`on a pool of ${maxConnections}, a call gets a row that others take in turn`, function*(db) {
    yield* db.run(...create)
    const batcher = yield* Batcher.make({ tables: [counters] })
    const take = db.admin.run(
      `DO $$ BEGIN PERFORM FROM t WHERE k = -1 FOR UPDATE; PERFORM pg_sleep(${seconds}); END $$`
    )
    const others = yield* Effect.forEach(range(2), () => start(Effect.forever(take)))
    yield* Effect.sleep(200)
    expect(yield* batcher.insert(counters, { k: -1 })).toEqual({ n: 1 })
    yield* Fiber.interruptAll(others)
  }, { maxConnections })
}

dbTest("a deferred key that meets a lock leaves no one in doubt", function*(db) {
  yield* db.run(...create, "CREATE TABLE d (k int, p int REFERENCES p DEFERRABLE INITIALLY DEFERRED)")
  const batcher = yield* Batcher.make()
  const checkpoint = { statement: "UPDATE other SET n = $1", values: () => [1] }
  const calls = together([
    batcher.execute("INSERT INTO d VALUES ($1, 1) RETURNING k", [[1]]),
    Effect.map(
      Stream.run(Stream.make({ p: 1 }), batcher.sink(looseTable("d", ["p"]), { checkpoint })),
      (r) => r.written
    )
  ])
  expect(yield* calls).toEqual([1, 1])
  const lock = yield* holding(db, "LOCK p")
  const fiber = yield* start(calls)
  yield* Effect.andThen(Effect.sleep(400), lock.release)
  expect(yield* Fiber.join(fiber)).toEqual([1, 1])
})

dbTest("a statement trigger that meets a lock leaves no one in doubt", function*(db) {
  const [createFunction] = trigger("", "", "UPDATE t SET n = 1 WHERE k = -1", "f")
  yield* db.run(...create, createFunction, "CREATE TRIGGER f BEFORE INSERT ON other EXECUTE FUNCTION f()")
  const batcher = yield* Batcher.make({ flushTimeout: 1000, tables: [other] })
  const lock = yield* holding(db, "SELECT FROM t FOR UPDATE")
  const fiber = yield* start(outcome(batcher.insert(other, { k: 1 })))
  yield* Effect.andThen(Effect.sleep(1500), lock.release)
  expect(yield* Fiber.join(fiber)).toBe(1)
})

dbTest("a connection that is lost for one call does not fail those that wait for a lock", function*(db) {
  yield* db.run(...create, ...trigger("BEFORE INSERT", "other", "PERFORM pg_terminate_backend(pg_backend_pid())"))
  const batcher = yield* Batcher.make({ tables: [plain, other], retry: Schedule.recurs(0) })
  const lock = yield* holding(db, "SELECT FROM p FOR UPDATE")
  const blocked = yield* start(together(range(20).map((k) => batcher.insert(plain, { k, p: 1 }))))
  yield* Effect.sleep(300)
  expect(yield* outcome(batcher.insert(other, { k: 1 }))).not.toBe(1)
  yield* lock.release
  expect(yield* Fiber.join(blocked)).toEqual(many(20, 1))
})

dbTest("on a pool of one, no blocked call is forgotten between its turns", function*(db) {
  yield* db.run(...create)
  const lock = yield* holding(db, "SELECT FROM p FOR UPDATE")
  const fibers = yield* Effect.forEach(range(8), (k) =>
    Effect.gen(function*() {
      const batcher = yield* Batcher.make().pipe(withClient(yield* db.open({ maxConnections: 1 })))
      return yield* start(batcher.insert(plain, { k, p: 1 }))
    }))
  yield* Effect.andThen(Effect.sleep(3000), lock.release)
  expect(yield* Fiber.joinAll(fibers)).toEqual(many(8, 1))
})

dbTest("a call does not pass a held one that a migration has tied to it", function*(db) {
  yield* db.run(
    "CREATE TABLE p (k int PRIMARY KEY, n int)",
    "CREATE TABLE b (k int PRIMARY KEY REFERENCES p, n int)",
    "CREATE TABLE c (k int PRIMARY KEY, n int)",
    "CREATE TABLE d (k int PRIMARY KEY, n int)"
  )
  const [p, b, c, d] = ["p", "b", "c", "d"].map((name) =>
    looseTable(name, ["k", "n"], { onConflict: { target: ["k"], update: ["n"] } })
  )
  const batcher = yield* Batcher.make()
  yield* together([p, b, c, d].map((table) => batcher.insert(table, { k: 1, n: 0 })))
  yield* db.run(...trigger("BEFORE INSERT", "b", "NEW.n := (SELECT count(*) FROM c)"))
  const { release } = yield* holding(db, "SELECT FROM p FOR UPDATE")
  const blocked = yield* start(batcher.insert(p, { k: 1, n: 1 }))
  yield* batcher.insert(d, { k: 2 })
  const held = yield* start(batcher.insert(b, { k: 1, n: 0 }))
  const later = yield* start(batcher.insert(c, { k: 2 }))
  yield* Effect.timeoutOption(Fiber.await(later), 500)
  yield* release
  yield* Fiber.joinAll([blocked, held, later])
  expect(yield* db.select("SELECT n FROM b")).toEqual([1])
})

dbTest("a call that gets a failed call's room passes the rest of that flush, which waits for a table", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make({ capacity: 2, tables: [counters, other] })
  const lock = yield* holding(db, "LOCK t")
  const missing = looseTable("missing", ["k"], { onConflict: { ignore: true } })
  const blocked = [yield* start(batcher.insert(missing, { k: 1 })), yield* start(batcher.insert(counters, { k: 1 }))]
  expect(yield* batcher.insert(other, { k: 1 })).toBe(1)
  expect(status(blocked[1])).toBe("pending")
  yield* Effect.all([lock.release, Fiber.awaitAll(blocked)])
})

dbTest("inserts that meet a locked parent one at a time hold up no later insert", function*(db) {
  yield* db.run(...create)
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k", "p"])]
  yield* batcher.insert(table, { k: 0, p: 1 })
  const holder = yield* holding(db, "SELECT FROM p WHERE id = 1 FOR UPDATE")
  const blocked = []
  for (const k of range(15)) {
    blocked.push(yield* start(batcher.insert(table, { k: 100 + k, p: 1 })))
    yield* Effect.sleep(5)
    expect(yield* batcher.insert(table, { k: 200 + k, p: 2 })).toBe(1)
  }
  expect(new Set(blocked.map(status))).toEqual(new Set(["pending"]))
  yield* holder.release
  expect(yield* Fiber.joinAll(blocked)).toEqual(blocked.map(() => 1))
})

dbTest("as many lone inserts as there are lanes wait for a parent, and hold up no later insert", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  yield* batcher.insert(plain, { k: 0, p: 2 })
  const holder = yield* holding(db, "SELECT FROM p WHERE id = 1 FOR UPDATE")
  const blocked = []
  for (const k of [1, 2]) {
    blocked.push(yield* start(batcher.insert(plain, { k, p: 1 })))
    yield* Effect.sleep(8)
  }
  yield* Effect.sleep(200)
  expect(yield* batcher.insert(plain, { k: 3, p: 2 })).toBe(1)
  expect(blocked.map(status)).toEqual(["pending", "pending"])
  yield* holder.release
  expect(yield* Fiber.joinAll(blocked)).toEqual([1, 1])
})

dbTest("a call that was queued before a lone insert was sent passes it once that is blocked", function*(db) {
  yield* db.run(...create)
  const batcher = yield* Batcher.make()
  const submit = (row) => Effect.flatMap(batcher.submit(plain, [row]), (receipt) => receipt.await)
  const holder = yield* holding(db, "SELECT FROM p WHERE id = 1 FOR UPDATE")
  // It has yet to read its table when the next one comes.
  const blocked = yield* start(submit({ k: 1, p: 1 }))
  yield* Effect.sleep(1)
  expect(yield* submit({ k: 2, p: 2 })).toBe(1)
  expect(status(blocked)).toBe("pending")
  yield* holder.release
  expect(yield* Fiber.join(blocked)).toBe(1)
})

for (const ordered of [true, false]) {
  dbTest(`UPDATEs by key do not wait for a partition that their keys rule out (ordered: ${ordered})`, function*(db) {
    yield* db.run(
      "CREATE TABLE t (id int, k int, n int DEFAULT 0, PRIMARY KEY (id, k)) PARTITION BY LIST (k)",
      ...[0, 1].map((k) => `CREATE TABLE t${k} PARTITION OF t FOR VALUES IN (${k})`),
      "INSERT INTO t VALUES (0, 0), (1, 0)"
    )
    const batcher = yield* Batcher.make({ ordered })
    const update = (id) => batcher.execute("UPDATE t SET n = n + 1 WHERE id = $1 AND k = $2", [[id, 0]])
    yield* Effect.forEach(many(12, 0), update)
    // As CREATE INDEX on that partition would.
    yield* holding(db, "LOCK t1 IN SHARE MODE")
    expect([yield* update(0), ...yield* together([0, 1].map(update))]).toEqual([1, 1, 1])
  })
}
