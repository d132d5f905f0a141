import { PgliteClient } from "@effect/sql-pglite"
import { expect, layer } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Batcher, Write } from "effect-pg-batcher"
import { SqlClient } from "effect/sql"
import { inspect } from "node:util"
import { exitsOf, outcome, together, told } from "../support/calls.ts"
import { helpers, looseTable, trigger, uniqueName } from "../support/database.ts"
import { expectTenantsApart } from "../support/tenants.ts"

layer(PgliteClient.layer(), { timeout: "2 minutes" })("on PGlite", (it) => {
  it.effect("in a transaction, a call that the client refuses half-way cannot commit in part", () =>
    Effect.gen(function*() {
      const db = helpers(yield* SqlClient.SqlClient)
      yield* db.run("CREATE TABLE halves (ok bool)")
      const call = (yield* Batcher.make()).execute("INSERT INTO halves VALUES ($1)", [[true], ["maybe"]])
      const ending = yield* Effect.exit(db.sql.withTransaction(Effect.flip(call)))
      expect([ending._tag, yield* db.select("SELECT ok FROM halves")]).toEqual(["Failure", []])
      // If it is refused before it has written, the transaction goes on.
      const early = (yield* Batcher.make()).execute("INSERT INTO halves VALUES ($1)", [["maybe"], [true]])
      yield* db.sql.withTransaction(Effect.andThen(Effect.flip(early), db.run("INSERT INTO halves VALUES (false)")))
      expect(yield* db.select("SELECT ok FROM halves")).toEqual([false])
    }))

  for (const exactlyOnce of [false, true]) {
    it.effect(`settings, atomic calls and queries; exactlyOnce ${exactlyOnce}`, () =>
      Effect.gen(function*() {
        const [db, schema] = [helpers(yield* SqlClient.SqlClient), uniqueName()]
        yield* db.run(`CREATE SCHEMA ${schema}`)
        const batcher = yield* Batcher.make({ exactlyOnce })
        yield* expectTenantsApart(db, schema, [batcher])

        const lines = looseTable("lines", ["n"], { schema })
        const both = (a, b) =>
          batcher.atomic(Write.flatMap(Write.insert(lines, { n: a }), () => Write.insert(lines, { n: b })))
            .pipe(Batcher.withSettings({ "app.tenant": "joined" }), outcome)
        const after = db.select("SELECT current_setting('app.tenant')")
        expect(yield* db.sql.withTransaction(Effect.all([both(2, 0), both(3, 4), after]))).toEqual(["23514", 1, [""]])
        expect(yield* db.select(`SELECT n FROM ${schema}.lines WHERE tenant = 'joined'`)).toEqual([3, 4])
      }))

    it.effect(`results, errors, values, upserts and transactions; exactlyOnce ${exactlyOnce}`, () =>
      Effect.gen(function*() {
        const db = helpers(yield* SqlClient.SqlClient)
        yield* db.run(
          "DROP TABLE IF EXISTS t",
          `CREATE TABLE t (k int PRIMARY KEY CHECK (k > 0), s text DEFAULT 'none', a int[], b bytea, j jsonb, ok bool)`
        )
        const batcher = yield* Batcher.make({ exactlyOnce })
        const full = { s: "secret", a: [[1], [2]], b: new Uint8Array([1]), j: [1], ok: true }
        const keys = ["k", ...Object.keys(full)]
        const table = looseTable("t", keys, { returning: keys })
        const exits = yield* exitsOf(
          [{ k: 1, ...full }, { k: 2, ...full }, { k: -1 }].map((r) => batcher.insert(table, r))
        )
        expect(exits.map(told)).toEqual([{ k: 1, ...full }, { k: 2, ...full }, "23514"])
        expect(inspect(exits[2], { depth: null, showHidden: true })).not.toContain("secret")
        expect(yield* batcher.insert(table, { k: 9, ...full })).toEqual({ k: 9, ...full })

        const upsert = looseTable("t", ["k", "s"], { returning: ["s"], onConflict: { target: ["k"], update: ["s"] } })
        const ignore = looseTable("t", ["k"], { returning: ["k"], onConflict: { ignore: true } })
        expect(
          yield* together([
            batcher.insertMany(upsert, [{ k: 1 }, { k: 3 }, { k: 3, s: "new" }]),
            batcher.insertMany(ignore, [{ k: 4 }, { k: 3 }]),
            batcher.execute("UPDATE t SET ok = $1 WHERE k < $2", [[false, 3]]),
            batcher.execute("UPDATE nope SET ok = $1", [[false]])
          ])
        ).toEqual([[{ s: "secret" }, { s: "none" }, { s: "new" }], [Option.some({ k: 4 }), Option.none()], 2, "42P01"])

        const flags = looseTable("flags", ["ok"], { returning: ["ok"] })
        yield* db.run("CREATE TABLE IF NOT EXISTS flags (ok bool)")
        const abbreviated = batcher.insert(flags, { ok: "tr" })
        expect([yield* abbreviated, ...yield* together([abbreviated, abbreviated])])
          .toEqual([{ ok: true }, { ok: true }, { ok: true }])

        yield* Effect.exit(db.sql.withTransaction(Effect.andThen(batcher.insert(table, { k: 5 }), Effect.fail("undo"))))
        yield* db.run("ALTER TABLE t ALTER k TYPE numeric")
        yield* batcher.insert(ignore, { k: 6.5 })
        expect(yield* db.select("SELECT k::text FROM t ORDER BY k")).toEqual(["1", "2", "3", "4", "6.5", "9"])
      }))

    it.effect(`setWhere, select, index, Inserted and afterTriggers; exactlyOnce ${exactlyOnce}`, () =>
      Effect.gen(function*() {
        const db = helpers(yield* SqlClient.SqlClient)
        yield* db.run(
          "DROP TABLE IF EXISTS t, audit",
          "CREATE TABLE t (k text, ok bool DEFAULT true, n int)",
          "CREATE TABLE audit (n int)",
          "CREATE UNIQUE INDEX i ON t (lower(k), ok)",
          ...trigger("AFTER INSERT OR UPDATE", "t", "INSERT INTO audit VALUES (NEW.n)")
        )
        const batcher = yield* Batcher.make({ exactlyOnce })
        const write = (action, ...rows) => {
          const onConflict = { index: "i", ...action }
          const table = looseTable("t", ["k", "ok", "n"], {
            returning: ["n", "fresh"],
            onConflict,
            afterTriggers: "batch"
          })
          return batcher.insertMany(table, rows.map(([k, n, ok]) => ({ k, n, ok })))
        }
        const [get, ifNewer] = [{ select: true }, { update: ["n"], setWhere: "excluded.n > t.n" }]
        const [created, found] = [true, false].map((fresh) => (n) => ({ n, fresh }))
        expect(yield* write(get, ["a", 1], ["A", 2], ["b", 3])).toEqual([created(1), found(1), created(3)])
        expect(yield* write(get, ["B", 4], ["c", 5])).toEqual([found(3), created(5)])
        expect(yield* write(get, ["C", 6, true])).toEqual([found(5)])
        expect(yield* db.sql.withTransaction(write(get, ["C", 6, true]))).toEqual([found(5)])
        expect((yield* write(ifNewer, ["A", 0], ["B", 7], ["d", 8])).map(Option.getOrNull))
          .toEqual([null, found(7), created(8)])
        yield* db.run(...trigger("BEFORE INSERT", "t", "NEW.k := trim(NEW.k)"))
        expect(yield* write(get, [" a", 9], [" e", 10])).toEqual([found(1), created(10)])
        expect(yield* db.select("SELECT n FROM audit")).toEqual([1, 3, 5, 7, 8, 10])
      }))
  }
})
