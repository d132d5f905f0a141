import { expect } from "@effect/vitest"
import { Effect, Option, Schedule, Schema } from "effect"
import { Batcher, serverErrorOf, Table, writtenOf } from "effect-pg-batcher"
import { SqlError } from "effect/sql"
import { inspect } from "node:util"
import { errorOf, exitsOf, range, together } from "../../support/calls.ts"
import { countStatements, dbTest, looseTable, trigger } from "../../support/database.ts"

const insertAll = (table, rows, options) =>
  Effect.flatMap(Batcher.make(options), (batcher) => together(rows.map((row) => batcher.insert(table, row))))

const ns = (...values) => values.map((n) => ({ n }))
const everything = (value) => inspect(value, { depth: null, showHidden: true })

dbTest("a deferred constraint fails only its own call", function*(db) {
  yield* db.run(
    "CREATE TABLE p (id int PRIMARY KEY)",
    "INSERT INTO p VALUES (1)",
    "CREATE TABLE t (p int REFERENCES p DEFERRABLE INITIALLY DEFERRED)"
  )
  expect(yield* insertAll(looseTable("t", ["p"]), [{ p: 1 }, { p: 9 }])).toEqual([1, "23503"])
  expect(yield* db.select("SELECT p FROM t")).toEqual([1])
})

for (const deferral of ["", "DEFERRABLE INITIALLY DEFERRED"]) {
  dbTest(`a later parent does not make up for an earlier child ${deferral}`, function*(db) {
    yield* db.run(
      `CREATE TABLE p (id int PRIMARY KEY, up int REFERENCES p ${deferral})`,
      `CREATE TABLE c (p int REFERENCES p ${deferral})`
    )
    const [parents, children] = [looseTable("p", ["id", "up"]), looseTable("c", ["p"])]
    const batcher = yield* Batcher.make()
    const submit = (table, row) => Effect.flatMap(batcher.submit(table, [row]), (receipt) => receipt.await)
    expect(yield* together([submit(parents, { id: 1 }), submit(children, { p: 2 }), submit(parents, { id: 2 })]))
      .toEqual([1, "23503", 1])
    expect(yield* together([submit(parents, { id: 3, up: 4 }), submit(parents, { id: 4, up: 1 })])).toEqual([
      "23503",
      1
    ])
  })
}

dbTest("calls that each fail a deferred check do not pass it together", function*(db) {
  const [check] = trigger("", "t", "IF (SELECT sum(n) FROM t) <> 0 THEN RAISE 'unbalanced'; END IF", "balanced")
  yield* db.run(
    "CREATE TABLE t (n int)",
    check,
    "CREATE CONSTRAINT TRIGGER b AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION balanced()"
  )
  expect(yield* insertAll(looseTable("t", ["n"]), ns(5, -5))).toEqual(["P0001", "P0001"])
  const batcher = yield* Batcher.make()
  const add = (...values) => batcher.execute("INSERT INTO t VALUES ($1)", values.map((n) => [n]))
  expect(yield* together([add(5), add(-5), add(1, -1)])).toEqual(["P0001", "P0001", 2])
})

dbTest("a limit that one call exceeds fails only that call", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const batcher = yield* Batcher.make()
  const add = (count) => batcher.execute("INSERT INTO t SELECT max(g) FROM generate_series(1, $1) g", [[count]])
  expect(yield* together([add(1), add(1_000_000), add(2)])).toEqual([1, "53400", 1])
}, { startupOptions: "-c temp_file_limit=0" })

dbTest("a call that always fails for now does not use up its neighbours' retries", function*(db) {
  const body = "IF NEW.n = 1 OR nextval('tries') = 1 THEN RAISE 'no' USING ERRCODE = '40001'; END IF"
  yield* db.run("CREATE TABLE t (n int)", "CREATE SEQUENCE tries", ...trigger("BEFORE INSERT", "t", body))
  expect(yield* insertAll(looseTable("t", ["n"]), ns(1, 2), { retry: Schedule.recurs(1) })).toEqual(["40001", 1])
})

dbTest("under ignore, each caller gets its own id or none", function*(db) {
  yield* db.run("CREATE TABLE t (id serial, k text UNIQUE)", "INSERT INTO t (k) VALUES ('b')")
  const table = looseTable("t", ["k"], { returning: ["id"], onConflict: { ignore: true } })
  const outcomes = yield* insertAll(table, ["d", "b", "c", "c"].map((k) => ({ k })))
  const [c, d] = yield* db.select("SELECT id FROM t WHERE k > 'b' ORDER BY k")
  expect(outcomes).toEqual([Option.some({ id: d }), Option.none(), Option.some({ id: c }), Option.none()])
})

dbTest("a circular value fails alone", function*(db) {
  yield* db.run("CREATE TABLE t (id serial, n int, j jsonb)")
  const j = {}
  j.self = j
  expect(yield* insertAll(looseTable("t", ["n", "j"], { returning: ["n"] }), [{ n: 1 }, { n: 2, j }, { n: 3 }]))
    .toEqual([{ n: 1 }, "ValidationError", { n: 3 }])
})

dbTest("matching never rests on JavaScript's equality", function*(db) {
  yield* db.run("CREATE TABLE t (k uuid PRIMARY KEY)")
  const k = "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11"
  const table = looseTable("t", ["k"], { returning: ["k"], onConflict: { target: ["k"], ignore: true } })
  expect(yield* insertAll(table, [{ k: k.toLowerCase().replace("a", "b") }, { k }, { k: k.toLowerCase() }]))
    .toEqual([expect.objectContaining({ _tag: "Some" }), Option.some({ k: k.toLowerCase() }), Option.none()])
})

dbTest("a trigger that drops rows", function*(db) {
  yield* db.run("CREATE TABLE t (n int)", ...trigger("BEFORE INSERT", "t", "IF NEW.n % 2 = 0 THEN RETURN NULL; END IF"))
  expect(yield* insertAll(looseTable("t", ["n"], { returning: ["n"] }), ns(1, 2, 3)))
    .toEqual([{ n: 1 }, "ResultUnavailable", { n: 3 }])
  expect(yield* insertAll(looseTable("t", ["n"]), ns(1, 2, 3))).toEqual([1, 0, 1])
})

dbTest("a trigger that rewrites keys", function*(db) {
  yield* db.run("CREATE TABLE t (n int PRIMARY KEY)", ...trigger("BEFORE INSERT", "t", "NEW.n := (10 - NEW.n) / 2"))
  const table = looseTable("t", ["n"], { returning: ["n"], onConflict: { target: ["n"], ignore: true } })
  expect(yield* insertAll(table, ns(4, 3, 2))).toEqual([Option.some({ n: 3 }), Option.none(), Option.some({ n: 4 })])
})

dbTest("an AFTER trigger does not see the rows of later calls", function*(db) {
  yield* db.run(
    "CREATE TABLE t (n int)",
    "CREATE TABLE seen (total int)",
    ...trigger("AFTER INSERT", "t", "INSERT INTO seen SELECT count(*) FROM t")
  )
  yield* insertAll(looseTable("t", ["n"]), ns(1, 2, 3))
  expect(yield* db.select("SELECT total FROM seen ORDER BY 1")).toEqual([1, 2, 3])
})

dbTest("a result that does not decode is ResultUnavailable, and says that the row is written", function*(db) {
  yield* db.run("CREATE TABLE t (n int)")
  const table = Table.make("t", {
    row: Schema.Struct({ n: Schema.Int }),
    returning: Schema.Struct({ n: Schema.Literal(1) })
  })
  const batcher = yield* Batcher.make()
  const [good, bad] = yield* exitsOf([batcher.insert(table, { n: 1 }), batcher.insertMany(table, ns(1, 2))])
  expect(good.value).toEqual({ n: 1 })
  expect(errorOf(bad)).toMatchObject({ written: "yes", reason: { _tag: "ResultUnavailable", rowsWritten: 2 } })
  expect(yield* db.select("SELECT count(*)::int FROM t")).toEqual([3])
})

dbTest("an error holds no trace of a neighbour's values", function*(db) {
  yield* db.run("CREATE TABLE t (n int CHECK (n > 0), s text)")
  const batcher = yield* Batcher.make()
  const table = looseTable("t", ["n", "s"])
  const [, bad] = yield* exitsOf([batcher.insert(table, { n: 1, s: "secret" }), batcher.insert(table, { n: -1 })])
  expect(errorOf(bad)).toMatchObject({
    _tag: "SqlError",
    reason: { _tag: "ConstraintError", cause: { code: "23514" } }
  })
  expect(everything(bad)).not.toContain("secret")
})

for (const code of ["P0001", "42P01", "40001", "57P01", "08006"]) {
  dbTest(`a trigger that raises ${code} for one value fails only that call`, function*(db) {
    yield* db.run(
      "CREATE TABLE t (n int)",
      ...trigger("BEFORE INSERT", "t", `IF NEW.n = 2 THEN RAISE 'no' USING ERRCODE = '${code}'; END IF`)
    )
    expect(yield* insertAll(looseTable("t", ["n"]), ns(1, 2, 3), { retry: Schedule.recurs(2) })).toEqual([1, code, 1])
  })
}

dbTest("insertMany is all or nothing", function*(db) {
  yield* db.run("CREATE TABLE t (n int PRIMARY KEY)")
  const batcher = yield* Batcher.make()
  const table = looseTable("t", ["n"])
  const [many, one] = yield* exitsOf([batcher.insertMany(table, ns(1, 2, 2)), batcher.insert(table, { n: 3 })])
  expect([errorOf(many).reason._tag, errorOf(many).reason.constraint, one.value]).toEqual([
    "UniqueViolation",
    "t_pkey",
    1
  ])
  expect(yield* db.select("SELECT n FROM t")).toEqual([3])
})

for (const [name, options] of Object.entries({
  returning: {},
  "an upsert": { onConflict: { target: ["n"], update: ["s"] } },
  "ignore, with half of them skipped": { onConflict: { ignore: true } }
})) {
  dbTest(`1,000 calls with ${name} take a handful of statements`, function*(db) {
    yield* db.run("CREATE TABLE t (id serial PRIMARY KEY, n int UNIQUE, s text DEFAULT 'none')")
    if (options.onConflict) yield* db.run("INSERT INTO t (n) SELECT generate_series(0, 999, 2)")
    const statements = yield* countStatements(db, "t")
    const rows = range(1000).map((i) => ({ n: i * 7 % 1000, s: i % 3 === 0 ? undefined : "x" }))
    const outcomes = yield* insertAll(looseTable("t", ["n", "s"], { ...options, returning: ["n", "id"] }), rows)
    const ids = new Map(yield* db.select("SELECT n, id FROM t"))
    expect(outcomes).toEqual(
      rows.map(({ n }) =>
        !options.onConflict?.ignore
          ? { n, id: ids.get(n) }
          : n % 2 === 0
          ? Option.none()
          : Option.some({ n, id: ids.get(n) })
      )
    )
    expect(yield* statements).toBeLessThanOrEqual(2)
  })
}

dbTest("the helpers read any error: whether it was written, and what the server said", function*(db) {
  yield* db.run("CREATE TABLE t (n int CONSTRAINT one_n UNIQUE NOT NULL)", "INSERT INTO t VALUES (1)")
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["n"])]
  const errors = (yield* exitsOf([1, null, {}].map((n) => batcher.insert(table, { n })))).map(errorOf)
  expect(errors.map(writtenOf)).toEqual(["no", "no", "no"])
  expect(errors.map(serverErrorOf)).toMatchObject([
    { code: "23505", constraint: "one_n", table: "t", detail: "Key (n)=(1) already exists." },
    { code: "23502", column: "n", message: expect.stringContaining("null value") },
    undefined
  ])
  expect(errors[2].problem).toBe("this object cannot be stored as int4; pass a string for PostgreSQL to parse")
  const cause = Object.assign(new Error("write EPIPE"), { code: "EPIPE", syscall: "write" })
  expect(serverErrorOf(new SqlError.SqlError({ reason: new SqlError.ConnectionError({ cause }) }))).toBe(undefined)
})
