// An HTTP service whose handlers each insert one row. Concurrent requests share transactions.
//
//   CREATE TABLE signups (id serial PRIMARY KEY, email varchar(100) NOT NULL UNIQUE)
//   DATABASE_URL=postgres://… npx tsx examples/http-service.ts
//   curl localhost:3000/signups --json '{"email":"jai@example.com"}'
import { NodeHttpServer, NodeRuntime } from "@effect/platform-node"
import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer, Predicate, Schedule, Schema } from "effect"
import { Batcher, Table, type WriteError } from "effect-pg-batcher"
import { HttpRouter, HttpServerRequest, HttpServerResponse } from "effect/http"
import { createServer } from "node:http"

const Signup = Schema.Struct({ email: Schema.NonEmptyString })
const Signups = Table.make("signups", { row: Signup, returning: Schema.Struct({ id: Schema.Int }) })

const answer = (status: number, body: object) => HttpServerResponse.jsonUnsafe(body, { status })

const answerFailure = (error: WriteError) => {
  if (error._tag === "BatcherError") return answer(503, { error: error.reason._tag, written: error.written })
  // Without a row at fault, it is the table that does not fit.
  if (error._tag === "ValidationError") return answer(error.row === undefined ? 503 : 422, { error: error.message })
  if (error.reason._tag === "UniqueViolation") return answer(409, { error: "That address has signed up already" })
  const sqlState = Predicate.hasProperty(error.reason.cause, "code") ? String(error.reason.cause.code) : ""
  return /^2[23]/.test(sqlState)
    ? answer(422, { error: "The database refused that address" })
    : answer(503, { error: "The database is unavailable", written: "no" })
}

const routes = HttpRouter.use(Effect.fnUntraced(function*(router) {
  const batcher = yield* Batcher.Batcher
  yield* router.add(
    "POST",
    "/signups",
    Effect.matchEffect(HttpServerRequest.schemaBodyJson(Signup), {
      onFailure: () => Effect.succeed(answer(422, { error: "Expected JSON with an email" })),
      onSuccess: (signup) =>
        Effect.match(batcher.insert(Signups, signup), {
          onSuccess: (row) => answer(201, row),
          onFailure: answerFailure
        })
    })
  )
}))

// A client is waiting, so it is better to say 503 soon than to queue for long.
const batcher = Batcher.layer({
  tables: [Signups],
  whenFull: "fail",
  retry: Schedule.upTo(Schedule.exponential("50 millis"), { times: 4 })
})

HttpRouter.serve(routes, { disableLogger: true }).pipe(
  Layer.provide(batcher),
  Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })),
  Layer.provide(NodeHttpServer.layerConfig(createServer, {
    host: Config.succeed("127.0.0.1"),
    port: Config.withDefault(Config.Port("PORT"), 3000)
  })),
  Layer.launch,
  NodeRuntime.runMain
)
