/** `pg-batcher explain`: which tables will be fast, why the others will not, and what to do. */
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { SqlClient } from "effect/sql/SqlClient"
import { explainTables, parseTableName, type TableExplanation, withSession } from "../internal/toolkit.ts"
import { clientLayer, urlFlag } from "./connect/client.ts"
import { Refusal } from "./refusal.ts"
import { grouped, say, sayJson } from "./terminal.ts"

const flags = {
  table: Flag.String("table").pipe(
    Flag.withDescription("Only this table, as NAME or SCHEMA.NAME"),
    Flag.optional,
    Flag.map(Option.getOrUndefined)
  ),
  url: urlFlag,
  json: Flag.Boolean("json").pipe(Flag.withDescription("Print the answer as JSON"), Flag.withDefault(false))
}

const headings = {
  statement: "Concurrent inserts share one statement, which is the fastest way",
  transaction: "Concurrent inserts share a transaction, with a statement each",
  alone: "Each insert has a transaction of its own, as it would without the batcher"
}

const print = (tables: ReadonlyArray<TableExplanation>): void => {
  if (tables.length === 0) return say("The database has no tables.")
  const groups = Object.entries(headings)
    .map(([sharing, heading]) => ({ heading, members: tables.filter((table) => table.sharing === sharing) }))
    .filter(({ members }) => members.length > 0)
  for (const [i, { heading, members }] of groups.entries()) {
    if (i > 0) say()
    say(`${heading} (${grouped(members.length)} of ${grouped(tables.length)}):`)
    for (const { reasons, table } of members) {
      say(`  ${table}`)
      for (const reason of reasons) say(`    ${reason}`)
    }
  }
}

export const explainCommand = Command.make("explain", flags, ({ json, table, url }) =>
  Effect.gen(function*() {
    const only = table === undefined ? undefined : parseTableName(table)
    const tables = yield* withSession(yield* SqlClient, (session) => explainTables(session, only))
    if (only !== undefined && tables.length === 0) {
      return yield* new Refusal({ message: `There is no table or view "${table}". Leave out --table to see them all.` })
    }
    if (json) sayJson(tables)
    else print(tables)
  }).pipe(Effect.provide(clientLayer(url)))).pipe(
    Command.withDescription("Say how much concurrent inserts into each table can share, and why. It writes nothing")
  )
