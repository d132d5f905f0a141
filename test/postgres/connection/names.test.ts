import { expect } from "@effect/vitest"
import { Schema, String } from "effect"
import { Batcher } from "effect-pg-batcher"
import { dbTest, looseTable, withClient } from "../../support/database.ts"

dbTest("a client from withoutTransforms leaves names and keys untouched", function*(db) {
  yield* db.run(`CREATE TABLE "myRows" ("userId" int, user_id int, my_doc jsonb)`)
  const batcher = yield* Batcher.make().pipe(withClient(db.sql.withoutTransforms()))
  const row = { userId: 1, user_id: 2, my_doc: { snake_key: 1, camelKey: 2 } }
  const keys = Object.keys(row)
  expect(yield* batcher.insert(looseTable("myRows", keys, { returning: keys }), row)).toEqual(row)
  expect(yield* batcher.query(`SELECT * FROM "myRows"`, [], Schema.Unknown)).toEqual([row])
}, { transformQueryNames: String.camelToSnake, transformResultNames: String.snakeToCamel })
