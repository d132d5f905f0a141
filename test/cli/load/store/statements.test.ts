/** Code that could tell one statement from several sees each row as it would that row's own INSERT. */
import { expect } from "@effect/vitest"
import { range } from "../../../support/calls.ts"
import { load } from "../../../support/cli.ts"
import { dbTest, deferredTrigger, trigger } from "../../../support/database.ts"
import { loadAs } from "../roles.ts"

const file = `n\n${range(40).join("\n")}`
const sells = (table) =>
  [
    "CREATE TABLE stock AS SELECT 30 AS units",
    "GRANT ALL ON stock TO public",
    ...trigger("BEFORE INSERT", table, "IF (SELECT units FROM stock) = 0 THEN RAISE 'sold out'; END IF"),
    ...trigger("AFTER INSERT", table, "UPDATE stock SET units = units - 1")
  ].map((statement) => statement.replace("LANGUAGE plpgsql", "$& SET search_path FROM CURRENT"))

for (const [name, ...ddl] of [
  ["an AFTER trigger", "CREATE TABLE t (n int)", ...sells("t")],
  [
    "an AFTER trigger on a partition beneath a view",
    "CREATE TABLE base (n int) PARTITION BY RANGE (n)",
    "CREATE TABLE part PARTITION OF base DEFAULT",
    "CREATE VIEW t AS TABLE base",
    ...sells("part")
  ],
  [
    "a STABLE function",
    "CREATE TABLE t (n int)",
    "CREATE FUNCTION stored() RETURNS bigint STABLE RETURN (SELECT count(*) FROM t)",
    "ALTER TABLE t ADD CHECK (stored() < 30)"
  ],
  [
    "a policy's subquery",
    "CREATE TABLE t (n int)",
    "CREATE VIEW stored AS SELECT count(*) FROM t",
    "GRANT SELECT ON stored TO public",
    "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    "CREATE POLICY p ON t WITH CHECK ((TABLE stored) < 30)"
  ],
  [
    "a check option's subquery",
    "CREATE TABLE base (n int)",
    "CREATE VIEW t AS SELECT n FROM base WHERE (SELECT count(*) FROM base) < 30 WITH CHECK OPTION"
  ]
]) {
  dbTest(`${name} counts the rows before, and refuses the last ten`, function*(db) {
    yield* db.run(...ddl)
    expect((yield* loadAs(db, ["SELECT, INSERT ON t"], file)).stdout).toContain("30 written, 0 skipped, 10 rejected")
  })
}

dbTest("a deferred trigger still sees the whole batch", function*(db) {
  yield* db.run(
    "CREATE TABLE t (n int)",
    ...trigger("AFTER INSERT", "t", "NULL"),
    ...deferredTrigger("t", "IF (SELECT sum(n) FROM t) <> 0 THEN RAISE 'unbalanced'; END IF")
  )
  expect((yield* load(db, "n\n5\n-2\n-3\n")).stdout).toContain("3 written")
})

dbTest("an upsert's AFTER UPDATE trigger counts the rows before", function*(db) {
  const [stock, grant, ...triggers] = sells("t")
  yield* db.run(
    "CREATE TABLE t (n int PRIMARY KEY, v int)",
    "INSERT INTO t SELECT generate_series(0, 39)",
    stock,
    grant
  )
  yield* db.run(...triggers.map((statement) => statement.replace("INSERT ON", "UPDATE ON")))
  const updates = `n,v\n${range(40).map((n) => `${n},1\n`).join("")}`
  expect((yield* load(db, updates, "--on-conflict", "update")).stdout).toContain("30 written, 0 skipped, 10 rejected")
})

dbTest("code that cannot tell one statement from several leaves rows sharing one", function*(db) {
  yield* db.run(
    "CREATE TABLE limits AS SELECT 99 AS most",
    "CREATE FUNCTION most() RETURNS int STABLE RETURN (SELECT most FROM limits)",
    "CREATE TABLE t (n int CHECK (n < most()))",
    ...trigger("AFTER INSERT", "t", "NULL")
  )
  yield* load(db, file)
  expect(yield* db.select("SELECT count(*)::int, count(DISTINCT cmin::text)::int FROM t")).toEqual([[40, 1]])
})

dbTest("without such code, rows share a statement", function*(db) {
  yield* db.run(
    "CREATE TABLE t (n int PRIMARY KEY, up int REFERENCES t, at timestamptz DEFAULT now())",
    ...trigger("BEFORE INSERT", "t", "NULL"),
    ...trigger("AFTER UPDATE", "t", "NULL")
  )
  yield* load(db, file)
  expect(yield* db.select("SELECT count(*)::int, count(DISTINCT cmin::text)::int FROM t")).toEqual([[40, 1]])
})
