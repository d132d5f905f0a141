import { expect } from "@effect/vitest"
import { Effect, Layer, Metric } from "effect"
import { Batcher } from "effect-pg-batcher"
import { FetchHttpClient } from "effect/http"
import { Otlp } from "effect/observability"
import { createServer } from "node:http"
import { text } from "node:stream/consumers"
import { range, together } from "../support/calls.ts"
import { dbTest, looseTable } from "../support/database.ts"

/** A collector on loopback that keeps the last body sent to each path. */
const startCollector = Effect.acquireRelease(
  Effect.callback((resume) => {
    const received = {}
    const server = createServer(async (request, response) => {
      received[request.url] = await text(request)
      response.end("{}")
    })
    server.listen(0, "127.0.0.1", () => resume(Effect.succeed({ server, received })))
  }),
  ({ server }) => Effect.sync(() => server.close())
)

const attributesOf = ({ attributes }) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]))

dbTest("metrics and spans reach an OTLP collector", function*(db) {
  yield* db.run("CREATE TABLE t (s text UNIQUE)", "INSERT INTO t VALUES ('secret 3')")
  const { received, server } = yield* startCollector
  const exporter = Otlp.layerJson({
    baseUrl: `http://127.0.0.1:${server.address().port}`,
    resource: { serviceName: "test" }
  })
  yield* Effect.gen(function*() {
    const [batcher, table] = [yield* Batcher.make(), looseTable("t", ["s"])]
    yield* batcher.insert(table, { s: "secret" })
    yield* together(range(20).map((i) => batcher.insert(table, { s: `secret ${i}` })))
  }).pipe(
    Effect.scoped,
    Effect.provide(Layer.provide(exporter, FetchHttpClient.layer)),
    Effect.provideService(Metric.MetricRegistry, new Map())
  )
  expect(JSON.stringify(received)).not.toContain("secret")

  const { metrics } = JSON.parse(received["/v1/metrics"]).resourceMetrics[0].scopeMetrics[0]
  const metric = (name) => metrics.find((one) => one.name === `pg_batcher_${name}`)
  const points = (name) =>
    metric(name).sum.dataPoints.map((point) => ({ ...attributesOf(point), count: point.asDouble }))
  expect(["flush_seconds", "batch_bytes", "rows_total"].map((name) => metric(name).unit)).toEqual(["s", "By", "{row}"])
  expect(points("rows_total")).toMatchObject([
    { table: "t", outcome: "written", count: 20 },
    { table: "t", outcome: "failed", count: 1 }
  ])
  expect(points("alone_total")).toMatchObject([{ table: "t", reason: "suspect", count: 1 }])
  expect(points("statements_total")).toMatchObject([{ table: "t", count: 4 }])

  const spans = JSON.parse(received["/v1/traces"]).resourceSpans[0].scopeSpans[0].spans
    .filter(({ name }) => name === "pg_batcher.flush")
  expect(spans.map(({ status }) => status.code)).toEqual([0, 2])
  expect(attributesOf(spans[1])).toMatchObject({
    "db.system.name": "postgresql",
    "db.namespace": new URL(db.url).pathname.slice(1),
    "db.collection.name": "t",
    "db.operation.name": "INSERT",
    "db.response.status_code": "23505",
    "error.type": "UniqueViolation 23505"
  })
})
