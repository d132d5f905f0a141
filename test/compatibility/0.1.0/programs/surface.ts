// Every export, member and option of the release. The batcher and `Table.make` refuse options that they do not know.
import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Schedule, Schema } from "effect"
import * as Main from "effect-pg-batcher"
import { Batcher, Table } from "effect-pg-batcher"
import * as Testing from "effect-pg-batcher/testing"

export type Types = [
  Main.WriteError,
  Main.Written,
  Batcher.ConfigOptions,
  Batcher.LedgerOptions,
  Batcher.Options,
  Batcher.Receipt<number>,
  Batcher.Service,
  Batcher.SinkCounts,
  Batcher.SinkOptions<object, never, never>["checkpoint" | "onProgress" | "onRejected"],
  Batcher.Stats,
  Table.Any,
  Table.ConflictTarget,
  Table.Ignore,
  Table.OnConflict<"n">,
  Table.Options<Table.RowSchema, Table.ReturningSchema, undefined>,
  Table.Row<Table.Any>,
  Table.Table<object, number, number>,
  Table.Update<"n">,
  Testing.Attempt["at" | "calls" | "outcome"],
  Testing.Fault,
  Testing.StoredRow,
  Testing.TestDatabaseService,
  Main.BatcherError["reason" | "written"],
  Main.CommitUnknown["cause"],
  Main.ResultUnavailable["rowsWritten"],
  Main.ValidationError["field" | "row" | "table" | "written"]
]

export const faults: Array<Testing.Fault> = ["outage", "deadlock", "requestLost", "answerLost", "silence"]

const offers = <A>(owner: A, ...names: Array<keyof A>) => {
  for (const name of names) if (owner[name] === undefined) console.log(`${String(name)} is gone`)
}

offers(Main, "BatcherError", "Closed", "CommitUnknown", "Overloaded", "ResultUnavailable", "ValidationError")
offers(Batcher, "Batcher", "layer", "layerConfig", "make")
offers(Testing, "layerTest", "TestDatabase")

const row = Schema.Struct({ n: Schema.Int, hits: Schema.Int })
const conflicts: Array<Table.OnConflict<"n" | "hits">> = [
  { ignore: true },
  { ignore: true, constraint: "t_pkey" },
  { target: ["n"], update: ["hits"] },
  { target: ["n"], where: "n > 0", update: { hits: "excluded.hits + 1" } }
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
      tables: conflicts.map((onConflict) => Table.make("t", { row, returning: row, schema, onConflict })),
      exactlyOnce: { table: "ledger", schema, create: true }
    })
    offers(batcher, "execute", "flush", "insert", "insertMany", "sink", "stats", "submit")
    offers(yield* batcher.submit(Table.make("t", { row }), []), "await", "poll")
    offers(yield* batcher.stats, "failed", "flushes", "inFlight", "queued", "retries", "splits", "transactions", "written")
  }
  const database = yield* Testing.TestDatabase
  offers(database, "attempts", "delay", "failNext", "flushes", "heal", "refuse", "respond", "rows")
  console.log("Checked")
}).pipe(
  Effect.scoped,
  Effect.provide([Testing.layerTest(), PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })]),
  Effect.runPromise
)
