// Every export, member and option of the release. The batcher and `Table.make` refuse options that they do not know.
import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Schedule, Schema } from "effect"
import * as Main from "effect-pg-batcher"
import { Batcher, Table, Write } from "effect-pg-batcher"
import * as Testing from "effect-pg-batcher/testing"

export type Types = [
  Main.ServerError["code" | "column" | "constraint" | "detail" | "message" | "table"],
  Main.WriteError,
  Main.Written,
  Batcher.ConfigOptions,
  Batcher.LedgerOptions,
  Batcher.Options,
  Batcher.Receipt<number>,
  Batcher.Service,
  Batcher.Settings,
  Batcher.SinkCounts["rejected" | "skipped" | "written"],
  Batcher.SinkOptions<object, never, never>["checkpoint" | "onProgress" | "onRejected"],
  Batcher.Stats,
  Table.Any,
  Table.ConflictTarget,
  Table.Ignore,
  Table.Ignore<"n">,
  Table.OnConflict<"n">,
  Table.Options<Table.RowSchema, Table.ReturningSchema, undefined>,
  Table.Row<Table.Any>,
  Table.Select<"n">,
  Table.Table<object, number, number>,
  Table.Update<"n">,
  Table.UpdateIf<"n">,
  Write.Success<Write.Write<number>>,
  Testing.Attempt["at" | "calls" | "outcome"],
  Testing.Attempt["calls"][number]["rows" | "settings" | "target"],
  Testing.Fault,
  Testing.StoredRow,
  Testing.TestDatabaseService,
  Main.BatcherError["reason" | "written"],
  Main.CommitUnknown["cause"],
  Main.ResultUnavailable["rowsWritten"],
  Main.ValidationError["field" | "problem" | "row" | "table" | "written"]
]

export const faults: Array<Testing.Fault> = ["outage", "deadlock", "requestLost", "answerLost", "silence"]

const offers = <A>(owner: A, ...names: Array<keyof A>) => {
  for (const name of names) if (owner[name] === undefined) console.log(`${String(name)} is gone`)
}

offers(Main, "BatcherError", "Closed", "CommitUnknown", "Overloaded", "ResultUnavailable", "ValidationError")
offers(Main, "serverErrorOf", "writtenOf")
offers(Batcher, "Batcher", "layer", "layerConfig", "make", "withSettings")
offers(Table, "Inserted", "make")
offers(Write, "all", "execute", "flatMap", "insert", "insertMany", "map", "query", "succeed")
offers(Testing, "layerTest", "TestDatabase")

const row = Schema.Struct({ n: Schema.Int, hits: Schema.Int })
const conflicts: Array<Table.OnConflict<"n" | "hits">> = [
  { ignore: true },
  { ignore: true, constraint: "t_pkey" },
  { target: ["n"], update: ["hits"] },
  { target: ["hits"], where: "n < 0", update: { hits: "excluded.hits + 1" } },
  { target: ["hits"], targetWhere: "n < 0", ignore: true },
  { index: "t_hits", update: ["hits"], setWhere: "t.n < excluded.n" },
  { constraint: "t_pkey", select: true }
]

await Effect.gen(function*() {
  const sql = yield* PgClient.PgClient
  const [{ schema }] = yield* sql<{ schema: string }>`SELECT current_schema()::text AS schema`
  for (const whenFull of ["wait", "fail"] as const) {
    const batcher = yield* Batcher.make({
      linger: "1 millis",
      flushAt: 10,
      maxRows: 100,
      maxBytes: 100_000,
      concurrency: 1,
      capacity: 1000,
      capacityBytes: 1_000_000,
      whenFull,
      retry: Schedule.recurs(1),
      flushTimeout: "10 seconds",
      drainTimeout: "10 seconds",
      tables: conflicts.map((onConflict) =>
        Table.make("t", { row, returning: row, schema, onConflict, afterTriggers: "batch" })
      ),
      exactlyOnce: { table: "ledger", schema, create: true }
    })
    offers(batcher, "atomic", "execute", "flush", "insert", "insertMany", "query", "sink", "stats", "submit")
    offers(yield* batcher.submit(Table.make("t", { row }), []), "await", "poll")
    offers(yield* batcher.stats, "failed", "flushes", "inFlight", "queued", "retries", "splits", "transactions", "written")
  }
  const database = yield* Testing.TestDatabase
  offers(database, "attempts", "delay", "failNext", "flushes", "heal", "lock", "refuse", "respond", "rows")
  console.log("Checked")
}).pipe(
  Effect.scoped,
  Effect.provide([Testing.layerTest(), PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })]),
  Effect.runPromise
)
