import { expect } from "@effect/vitest"
import { load } from "../../../support/cli.ts"
import { dbTest } from "../../../support/database.ts"
import { loadAs } from "../roles.ts"

const file = "id,name\n1,a\n7,b\n2,c\n99,bad\n"
const table = (id) => `CREATE TABLE t (id ${id} PRIMARY KEY, name text CHECK (name <> 'bad'))`
const nextId = "INSERT INTO t (name) VALUES ('next') RETURNING id"

for (const id of ["int GENERATED ALWAYS AS IDENTITY", "serial", "int DEFAULT nextval('shared')"]) {
  dbTest(`ids load into ${id}, and the app's next id is free`, function*(db) {
    yield* db.run("CREATE SEQUENCE shared", table(id))
    expect((yield* load(db, file)).stdout).toMatch(/3 written.*\nMoved the sequence \w+\.(t_id_seq|shared) past 7\.\n$/)
    expect([yield* db.select(nextId), yield* db.select("SELECT id FROM t ORDER BY id")]).toEqual([[8], [1, 2, 7, 8]])
  })
}

dbTest("a sequence never goes backwards, and --keep-sequences leaves it alone", function*(db) {
  yield* db.run(table("serial"), "ALTER SEQUENCE t_id_seq RESTART 50")
  expect(JSON.parse((yield* load(db, file, "--json")).stdout)).toMatchObject({ written: 3, sequences: [] })
  expect((yield* load(db, "id\n60\n", "--keep-sequences")).status).toBe(0)
  expect(yield* db.select(nextId)).toEqual([50])
})

dbTest("a descending sequence moves down, past the ids that it could give", function*(db) {
  yield* db.run(table("int GENERATED ALWAYS AS IDENTITY (INCREMENT -1 MINVALUE -100)"))
  expect((yield* load(db, `{"id":-5}\n{"id":-500}\n{"id":3}\n{}\n`)).status).toBe(0)
  expect(yield* db.select(nextId)).toEqual([-6])
})

dbTest("an upsert loads ids, and changes none", function*(db) {
  yield* db.run("CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY, name text UNIQUE, n int)")
  expect((yield* load(db, "id,name,n\n4,a,1\n5,a,2\n", "--on-conflict", "update")).status).toBe(0)
  expect(yield* db.select("SELECT * FROM t")).toEqual([[4, "a", 2]])
})

dbTest("a resumed load moves the sequence past the ids of its earlier runs", function*(db) {
  yield* db.run(table("serial"))
  yield* load(db, file, "--resume", "job", "--keep-sequences")
  yield* load(db, file, "--resume", "job")
  expect(yield* db.select(nextId)).toEqual([8])
})

for (const [right, isMoved] of [["USAGE", false], ["UPDATE", true]]) {
  dbTest(`with only ${right} on the sequence, ${isMoved ? "it is moved" : "the statement is printed"}`, function*(db) {
    yield* db.run(table("serial"))
    const { status, stderr } = yield* loadAs(db, ["INSERT ON t", `${right} ON t_id_seq`], file)
    const statements = stderr.match(/SELECT .*;/g) ?? []
    yield* db.run(...statements)
    expect([status, statements.length, yield* db.select(nextId)]).toEqual([2, isMoved ? 0 : 1, [8]])
    yield* db.run(...statements)
    expect(yield* db.select(nextId)).toEqual([9])
  })
}

dbTest("the printed statement runs, whatever the sequence's name", function*(db) {
  const name = `"password='a\n\\""é"`
  yield* db.run(table("serial"), `ALTER SEQUENCE t_id_seq RENAME TO ${name}`)
  const { stderr } = yield* loadAs(db, ["INSERT ON t"], file)
  yield* db.run(...stderr.match(/SELECT .*;/g))
  expect(yield* db.select(nextId)).toEqual([8])
})

dbTest("a role that cannot read a sequence is not told that it moved one which was past", function*(db) {
  yield* db.run(table("serial"), "ALTER SEQUENCE t_id_seq RESTART 50")
  const { stdout } = yield* loadAs(db, ["INSERT ON t", "UPDATE ON t_id_seq"], file, "--json")
  expect(JSON.parse(stdout)).toMatchObject({ written: 3, sequences: [] })
})

for (const flags of [["ignore"], ["update", "--key", "name"]]) {
  dbTest(`an id that --on-conflict ${flags[0]} does not store moves no sequence`, function*(db) {
    yield* db.run("CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY, name text UNIQUE, n int)")
    const { stdout } = yield* load(db, "id,name,n\n4,a,1\n2147483647,a,2\n", "--on-conflict", ...flags)
    expect([stdout, yield* db.select(nextId)]).toEqual([expect.stringContaining("past 4."), [5]])
  })
}

dbTest("where a policy hides the ids, the sequence is moved past those of the file", function*(db) {
  yield* db.run(
    table("serial"),
    "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    "CREATE POLICY p ON t FOR INSERT WITH CHECK (true)"
  )
  yield* loadAs(db, ["SELECT, INSERT ON t", "ALL ON t_id_seq"], file, "--on-conflict", "ignore")
  expect(yield* db.select(nextId)).toEqual([8])
})
