// An ordinary Effect service, written with the `sql` tag. One marked line makes its concurrent writes share
// transactions. To run it:
//
//   export DATABASE_URL=postgres://user@localhost/database
//   psql $DATABASE_URL -f examples/comments/schema.sql
//   npx tsx examples/comments/server.ts
//   curl localhost:3000/pages/home/comments --json '{"body":"Hello"}'
//   curl localhost:3000/comments/1/likes -X POST
//   curl localhost:3000/pages/home/comments
import { NodeRuntime } from "@effect/platform-node"
import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer, Schema } from "effect"
import { Batcher } from "effect-pg-batcher"
import { HttpRouter, HttpServerRequest, HttpServerResponse } from "effect/http"
import { SqlClient } from "effect/sql"
import { listen } from "../listen.ts"

const pageInPath = HttpRouter.schemaPathParams(Schema.Struct({ page: Schema.String }))
const idInPath = HttpRouter.schemaPathParams(Schema.Struct({ id: Schema.FiniteFromString.check(Schema.isInt32()) }))
const newComment = HttpServerRequest.schemaBodyJson(Schema.Struct({ body: Schema.NonEmptyString }))

const answer = (status: number, body: object) => HttpServerResponse.jsonUnsafe(body, { status })

const routes = HttpRouter.use(Effect.fnUntraced(function*(router) {
  const sql = yield* SqlClient.SqlClient

  const add = Effect.gen(function*() {
    const { page } = yield* pageInPath
    const { body } = yield* newComment
    const [comment] = yield* sql`INSERT INTO comments ${sql.insert({ page, body })} RETURNING *`
    return answer(201, comment)
  }).pipe(
    Effect.catchReason("SqlError", "ConstraintError", () => Effect.succeed(answer(422, { error: "That is too long" })))
  )

  const like = Effect.gen(function*() {
    const { id } = yield* idInPath
    const found = yield* sql`UPDATE comments SET likes = likes + 1 WHERE id = ${id} RETURNING likes`
    return found.length > 0 ? answer(200, found[0]) : answer(404, { error: "No such comment" })
  })

  const list = Effect.gen(function*() {
    const { page } = yield* pageInPath
    return answer(200, { comments: yield* sql`SELECT * FROM comments WHERE page = ${page} ORDER BY id` })
  })

  yield* router.add("POST", "/pages/:page/comments", add)
  yield* router.add("POST", "/comments/:id/likes", like)
  yield* router.add("GET", "/pages/:page/comments", list)
}))

// Layers close from the top down: on SIGTERM, requests are answered before the database closes.
HttpRouter.serve(routes, { disableLogger: true }).pipe(
  Layer.provide(Batcher.layerClient()), // <- The one line. Without it, each write is a transaction of its own.
  Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })),
  Layer.provide(listen),
  Layer.launch,
  NodeRuntime.runMain
)
