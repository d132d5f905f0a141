/** `setWhere`, `index`, `targetWhere` and `Table.Inserted`. */
import { expect, it } from "@effect/vitest"
import { Effect, Logger, Option, Schema, Stream } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { outcome, range, together } from "../../support/calls.ts"
import { asRole, dbTest, looseTable, trigger, writersOf } from "../../support/database.ts"
import { routes } from "../../support/routes.ts"

const newer = { target: ["k"], update: ["ver"], setWhere: "excluded.ver > t.ver -- only if newer" }
const versions = (onConflict = newer) => looseTable("t", ["k", "ver"], { returning: ["ver", "fresh"], onConflict })
const [created, updated] = [(ver) => ({ ver, fresh: true }), (ver) => ({ ver, fresh: false })]
const plainTable = ["CREATE TABLE t (k int PRIMARY KEY, ver int)"]

const kinds = {
  "a table": plainTable,
  "partitions": [`${plainTable} PARTITION BY RANGE (k)`, "CREATE TABLE part PARTITION OF t DEFAULT"],
  "a view": ["CREATE TABLE base (k int PRIMARY KEY, ver int)", "CREATE VIEW t AS SELECT * FROM base"]
}

for (const [route, send] of Object.entries(routes)) {
  for (const [kind, ddl] of Object.entries(kinds)) {
    dbTest(`setWhere and Inserted answer each row of ${kind}, ${route}`, function*(db) {
      yield* db.run(...ddl, "INSERT INTO t VALUES (2, 5), (3, 5)")
      const rows = [[3, 4], [1, 1], [2, 6], [1, 3], [0, 0], [1, 2], [3, 7], [2, 6]].map(([k, ver]) => ({ k, ver }))
      expect((yield* send(db, versions(), rows)).map(Option.getOrNull))
        .toEqual([null, created(1), updated(6), updated(3), created(0), null, updated(7), null])
      expect(yield* db.select("SELECT ver FROM t ORDER BY k")).toEqual([0, 3, 6, 7])
    })
  }

  dbTest(`index names a partial index on an expression, ${route}`, function*(db) {
    yield* db.run(
      "CREATE TABLE t (email text, gone bool DEFAULT false, n int)",
      `CREATE UNIQUE INDEX "by email" ON t (lower(email) text_pattern_ops DESC) INCLUDE (n) WHERE NOT gone`
    )
    const onConflict = { index: "by email", update: ["n"] }
    const table = looseTable("t", ["email", "gone", "n"], { returning: ["email", "fresh"], onConflict })
    const rows = [{ email: "A" }, { email: "a", gone: true }, { email: "A" }, { email: "a" }]
    expect((yield* send(db, table, rows.map((row, n) => ({ ...row, n })))).map(Object.values))
      .toEqual([["A", true], ["a", true], ["A", false], ["A", false]])
    expect(yield* db.select("SELECT n FROM t ORDER BY n")).toEqual([1, 3])
  })
}

dbTest("a row that setWhere skips counts as 0, and as skipped in a sink", function*(db) {
  yield* db.run(...plainTable)
  const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["k", "ver"], { onConflict: newer })]
  const rows = [{ k: 1, ver: 2 }, { k: 1, ver: 1 }, { k: 2, ver: 1 }, { k: 1, ver: 3 }]
  expect(yield* together(rows.map((row) => batcher.insert(table, row)))).toEqual([1, 0, 1, 1])
  const stream = Stream.fromIterable([...rows, { k: 2, ver: 2 }, { k: 3, ver: 1 }])
  expect(yield* Stream.run(stream, batcher.sink(versions()))).toEqual({ written: 2, skipped: 4, rejected: 0 })
})

for (const [type, first, second] of [["int", "1", "01"], ["numeric(5,1)", "1", "1.04"], ["char(3)", "a", "a "]]) {
  dbTest(`another spelling of a ${type} key does not pass the repeats of a row that setWhere skips`, function*(db) {
    yield* db.run(`CREATE TABLE t (k ${type} PRIMARY KEY, ver int)`, `INSERT INTO t VALUES ('${first}', 5)`)
    const rows = [{ k: first, ver: 1 }, { k: first, ver: 6 }, { k: second, ver: 7 }]
    expect((yield* routes.shared(db, versions(), rows)).map(Option.getOrNull)).toEqual([null, updated(6), updated(7)])
  })
}

dbTest("setWhere takes as many statements as one key has rows", function*(db) {
  yield* db.run(...plainTable)
  yield* routes.shared(db, versions(), range(100).map((i) => ({ k: i >> 1, ver: i % 4 === 0 ? 9 : i % 4 })))
  expect(yield* writersOf(db)).toEqual({ transactions: 1, statements: 2 })
})

dbTest("a setWhere that reads its table sees the calls before it", function*(db) {
  yield* db.run(...plainTable, "INSERT INTO t VALUES (1, 0), (2, 0)")
  const table = versions({ ...newer, setWhere: "excluded.ver > (SELECT max(ver) FROM t)" })
  expect((yield* routes.shared(db, table, [{ k: 2, ver: 5 }, { k: 1, ver: 4 }])).map(Option.getOrNull))
    .toEqual([updated(5), null])
})

for (const route of ["shared", "in a transaction"]) {
  dbTest(`an update that a trigger drops does not make the next row look updated, ${route}`, function*(db) {
    yield* db.run(...plainTable, "INSERT INTO t VALUES (1, 0)", ...trigger("BEFORE UPDATE", "t", "RETURN NULL"))
    expect((yield* routes[route](db, versions(), [{ k: 1, ver: 1 }, { k: 2, ver: 1 }])).map(Option.getOrNull))
      .toEqual([null, created(1)])
  })
}

dbTest("Inserted may have any key or company, and be part of another schema", function*(db) {
  yield* db.run(...plainTable)
  class Result extends Schema.Class("Result")({
    k: Table.Inserted,
    optional: Schema.optional(Table.Inserted),
    described: Table.Inserted.annotate({ description: "new" })
  }) {}
  const row = Schema.Struct({ k: Schema.Int })
  const twice = (k, onConflict) =>
    routes.alone(db, Table.make("t", { row, returning: Result, onConflict }), onConflict ? [{ k }, { k }] : [{ k }])
  const [yes, no] = [true, false].map((is) => new Result({ k: is, optional: is, described: is }))
  expect(yield* twice(1)).toEqual([yes])
  expect(yield* twice(2, { ignore: true })).toEqual([Option.some(yes), Option.none()])
  expect(yield* twice(3, { target: ["k"], update: ["k"] })).toEqual([yes, no])
  expect(yield* twice(4, { target: ["k"], select: true })).toEqual([yes, no])
})

dbTest("Inserted needs no more than column privileges", function*(db) {
  yield* db.run(...plainTable)
  const role = yield* asRole(db, "SELECT (k, ver), INSERT (k, ver), UPDATE (ver) ON t")
  expect(yield* role(routes.shared(db, versions(), [{ k: 1, ver: 1 }, { k: 1, ver: 2 }])))
    .toEqual([Option.some(created(1)), Option.some(updated(2))])
})

dbTest("index may name a constraint's index, and tells apart two indexes on one column", function*(db) {
  yield* db.run(
    `CREATE TABLE t (k int CONSTRAINT by_k UNIQUE, s text)`,
    `CREATE UNIQUE INDEX exact ON t (s)`,
    `CREATE UNIQUE INDEX other ON t ((s || ''))`,
    "INSERT INTO t VALUES (1, 'a')"
  )
  const batcher = yield* Batcher.make()
  const insert = (index, row) =>
    batcher.insert(looseTable("t", ["k", "s"], { onConflict: { index, ignore: true } }), row)
  expect(yield* together([insert("by_k", { k: 1 }), insert("exact", { s: "a" }), insert("exact", { k: 1 })]))
    .toEqual([0, 0, "23505"])
  expect((yield* Effect.flip(insert("exat", {}))).message).toContain(
    `has no unique index "exat". Did you mean "exact"?`
  )
})

for (const count of [1, 3]) {
  dbTest(`${count} call(s) notice when the named index is renamed, or replaced by another`, function*(db) {
    yield* db.run("CREATE TABLE t (a int, b int)", "CREATE UNIQUE INDEX key ON t ((a + 0))")
    const [batcher, onConflict] = [yield* Batcher.make(), { index: "key", ignore: true }]
    const table = looseTable("t", ["a", "b"], { onConflict })
    const write = (row) => together(range(count).map((i) => batcher.insert(table, row(i))))
    expect(yield* write((i) => ({ a: i, b: i }))).toEqual(Array(count).fill(1))
    expect(yield* write((i) => ({ a: i, b: i }))).toEqual(Array(count).fill(0))
    yield* db.run("ALTER INDEX key RENAME TO old")
    expect(yield* write((i) => ({ a: i, b: i }))).toEqual(Array(count).fill("ValidationError"))
    yield* db.run("CREATE UNIQUE INDEX key ON t ((b + 0))")
    expect(yield* write((i) => ({ a: 10 + i, b: i }))).toEqual(Array(count).fill(0))
    yield* db.run("ALTER INDEX key RENAME TO spare", "ALTER INDEX old RENAME TO key")
    expect(yield* write((i) => ({ a: 10 + i, b: i }))).toEqual(Array(count).fill("23505"))
  })
}

const warningsOf = (effect) => {
  const warnings = []
  const logger = Logger.make(({ logLevel, message }) => logLevel === "Warn" && warnings.push(String(message)))
  return Effect.as(Effect.provide(effect, Logger.layer([logger])), warnings)
}

for (const route of ["alone", "shared", "in a transaction"]) {
  dbTest(`a where that matches no partial index still works, and is warned of once, ${route}`, function*(db) {
    yield* db.run(...plainTable, "INSERT INTO t VALUES (1, 5)")
    const table = versions({ target: ["k"], where: "t.ver < 3", update: ["ver"] })
    expect(yield* warningsOf(routes[route](db, table, [{ k: 1, ver: 2 }, { k: 1, ver: 1 }])))
      .toEqual([expect.stringContaining("setWhere")])
    expect(yield* db.select("SELECT ver FROM t")).toEqual([1])
  })
}

dbTest("the warning is given even if another Table has made the table known", function*(db) {
  yield* db.run(...plainTable)
  const onConflict = { target: ["k"], update: ["ver"] }
  const warnings = yield* warningsOf(Effect.gen(function*() {
    const batcher = yield* Batcher.make({ tables: [versions(onConflict)] })
    yield* batcher.insert(versions({ ...onConflict, where: "t.ver < 3" }), { k: 1 })
  }))
  expect(warnings).toHaveLength(1)
})

dbTest("targetWhere gives a partial index's predicate, with no warning", function*(db) {
  yield* db.run("CREATE TABLE t (k int, ver int)", "CREATE UNIQUE INDEX ON t (k) WHERE ver > 0")
  const table = versions({ ...newer, targetWhere: "ver > 0" })
  expect(yield* warningsOf(routes.shared(db, table, [2, 0, 1, 3].map((ver) => ({ k: 1, ver }))))).toEqual([])
  expect(yield* db.select("SELECT ver FROM t ORDER BY ver")).toEqual([0, 3])
  expect(yield* outcome(routes.alone(db, versions(), [{ k: 1 }]))).toBe("ValidationError")
})

it.each([
  [{ onConflict: { target: ["k"], ignore: true, setWhere: "true" } }, "onConflict.setWhere"],
  [{ onConflict: { target: ["k"], update: ["k"], setWhere: "" } }, "onConflict.setWhere"],
  [{ onConflict: { select: true } }, "onConflict.target"],
  [{ onConflict: { target: ["k"], select: true, ignore: true } }, "onConflict"],
  [{ onConflict: { target: ["k"], select: "yes", ignore: true } }, "onConflict.select"],
  [{ onConflict: { target: ["k"], index: "i", ignore: true } }, "onConflict.index"],
  [{ onConflict: { index: "i", targetWhere: "true", ignore: true } }, "onConflict.targetWhere"],
  [{ onConflict: { target: ["k"], where: "a", targetWhere: "b", ignore: true } }, "onConflict.where"],
  [{ afterTriggers: true }, "afterTriggers"],
  [{ row: Schema.Struct({ fresh: Table.Inserted }) }, "row.fresh"]
])("Table.make refuses %j", (options, field) => {
  expect(() => Table.make("t", { row: Schema.Struct({ k: Schema.Int }), ...options }))
    .toThrow(expect.objectContaining({ _tag: "ValidationError", field }))
})
