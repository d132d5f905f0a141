/** The same statement from the `sql` tag, on `Batcher.layerClient` and on the plain client beneath it. */
import { PgClient } from "@effect/sql-pg"
import { Context, Effect, Layer } from "effect"
import { Batcher } from "effect-pg-batcher"
import { SqlClient } from "effect/sql"
import { contest, type Scenario } from "./contest.ts"
import { closedLoop } from "./drivers.ts"
import { connect } from "./rivals.ts"
import { type Row, users } from "./workloads.ts"

const sqlTag = (callers: number): Scenario =>
  Effect.fnUntraced(function*({ millis, rounds, server }) {
    const clients = yield* connect(server.url)
    const dropIn = yield* Effect.provideService(Layer.build(Batcher.layerClient()), PgClient.PgClient, clients.sql)
    const turn = (sql: SqlClient.SqlClient) => {
      const effect = ({ balance, created_date, name }: Row) =>
        sql`INSERT INTO users (name, balance, created_date) VALUES (${name}, ${balance}, ${created_date})`
      return () => closedLoop({ effect }, users, callers, millis)
    }
    return yield* contest(clients, users, {
      "layerClient": turn(Context.get(dropIn, SqlClient.SqlClient)),
      "plain client": turn(clients.sql)
    }, rounds)
  })

export const clientScenarios: Readonly<Record<string, Scenario>> = {
  "sql tag, 1": sqlTag(1),
  "sql tag, 8": sqlTag(8),
  "sql tag, 1,024": sqlTag(1024)
}
