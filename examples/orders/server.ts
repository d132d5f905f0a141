// The HTTP side of the order service. It does not know how an order is written: ../http-service.ts does, and says how
// to run the service.
import { NodeRuntime } from "@effect/platform-node"
import { PgClient } from "@effect/sql-pg"
import { Config, Context, Data, Effect, Layer, Schema } from "effect"
import { serverErrorOf, type WriteError, writtenOf } from "effect-pg-batcher"
import { HttpRouter, HttpServerRequest, HttpServerResponse } from "effect/http"
import type { SqlClient } from "effect/sql"
import { listen } from "../listen.ts"

const Id = Schema.FiniteFromString.check(Schema.isInt32())
export const Line = Schema.Struct({ sku: Schema.NonEmptyString, quantity: Schema.Int })
export const Order = Schema.Struct({ reference: Schema.NonEmptyString, lines: Schema.NonEmptyArray(Line) })

/** As in any transaction, taking locks in one order avoids deadlocks. */
export const inLockOrder = (lines: ReadonlyArray<typeof Line.Type>) =>
  lines.toSorted((a, b) => a.sku.localeCompare(b.sku))

export class OutOfStock extends Data.TaggedError("OutOfStock")<{ readonly sku: string }> {}

export class OrderStore extends Context.Service<OrderStore, {
  /** Gives the new order's id. */
  readonly place: (tenant: string, order: typeof Order.Type) => Effect.Effect<number, WriteError | OutOfStock>
  /** Gives `false` if the tenant has no such order, or has cancelled it already. */
  readonly cancel: (tenant: string, id: number) => Effect.Effect<boolean, WriteError>
}>()("OrderStore") {}

const answer = (status: number, body: object) => HttpServerResponse.jsonUnsafe(body, { status })

const answerFailure = (error: WriteError | OutOfStock) => {
  if (error._tag === "OutOfStock") return answer(409, { error: "Out of stock", sku: error.sku })
  const code = serverErrorOf(error)?.code ?? ""
  if (code === "23505") return answer(409, { error: "There is an order with that reference already" })
  // A ValidationError without a row at fault means that the table does not fit.
  return /^2[23]/.test(code) || (error._tag === "ValidationError" && error.row !== undefined)
    ? answer(422, { error: "The database refused that request" })
    : answer(503, { error: "The database is unavailable", written: writtenOf(error) })
}

// A real service would take the tenant from the caller's credentials.
const tenant = Effect.map(
  HttpServerRequest.schemaHeaders(Schema.Struct({ "x-tenant": Schema.NonEmptyString })),
  (headers) => headers["x-tenant"]
)

const handle = <A, E, R>(
  request: Effect.Effect<A, E, R>,
  expected: string,
  write: (input: A) => Effect.Effect<HttpServerResponse.HttpServerResponse, WriteError | OutOfStock>
) =>
  Effect.matchEffect(request, {
    onFailure: () => Effect.succeed(answer(422, { error: `Expected an x-tenant header and ${expected}` })),
    onSuccess: (input) => Effect.catch(write(input), (error) => Effect.succeed(answerFailure(error)))
  })

const routes = HttpRouter.use(Effect.fnUntraced(function*(router) {
  const store = yield* OrderStore
  const placing = Effect.all([tenant, HttpServerRequest.schemaBodyJson(Order)])
  const cancelling = Effect.all([tenant, HttpRouter.schemaPathParams(Schema.Struct({ id: Id }))])
  yield* router.add(
    "POST",
    "/orders",
    handle(
      placing,
      "JSON with a reference and lines",
      ([tenant, order]) => Effect.map(store.place(tenant, order), (id) => answer(201, { id }))
    )
  )
  yield* router.add(
    "DELETE",
    "/orders/:id",
    handle(
      cancelling,
      "an order's id",
      ([tenant, { id }]) =>
        Effect.map(
          store.cancel(tenant, id),
          (found) => found ? answer(200, { id }) : answer(404, { error: "No such order" })
        )
    )
  )
}))

/** Serves on `PORT` until the process is told to stop. */
export const serve = <E>(store: Layer.Layer<OrderStore, E, SqlClient.SqlClient>): void =>
  HttpRouter.serve(routes, { disableLogger: true }).pipe(
    Layer.provide(store),
    Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })),
    Layer.provide(listen),
    Layer.launch,
    NodeRuntime.runMain
  )
