import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Logger, Metric, Schema, Tracer } from "effect"
import { Batcher, Table, Write } from "effect-pg-batcher"
import { PrometheusMetrics } from "effect/observability"
import { TestClock } from "effect/testing"
import { inspect } from "node:util"
import { range, settle, start, together } from "../support/calls.ts"
import { Items, open } from "../support/memory.ts"

it.effect("metrics reach the Prometheus exporter", () =>
  Effect.gen(function*() {
    const t = yield* open({ linger: "1 second" })
    yield* t.database.refuse(({ n }) => n === 3)
    yield* t.database.failNext("outage")
    const calls = yield* start(together(range(4).map((n) => t.insert(n, "secret"))))
    yield* settle
    expect(yield* PrometheusMetrics.format()).toContain("pg_batcher_queue_depth 4")
    yield* TestClock.adjust("1 minute")
    yield* Fiber.join(calls)
    const text = yield* PrometheusMetrics.format()
    expect(text.split("\n")).toEqual(expect.arrayContaining([
      "pg_batcher_queue_depth 0",
      "pg_batcher_batch_rows_sum 4",
      "pg_batcher_batch_bytes_count 1",
      "pg_batcher_queue_wait_seconds_sum 1",
      "pg_batcher_flush_seconds_count 1",
      `pg_batcher_flushes_total{cause="linger"} 1`,
      `pg_batcher_rows_total{outcome="written",table="items"} 3`,
      `pg_batcher_rows_total{outcome="failed",table="items"} 1`,
      "pg_batcher_splits_total 1",
      "pg_batcher_retries_total 1"
    ]))
    expect(text).not.toContain("secret")
  }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()), Effect.provide(Logger.layer([]))))

it.effect("a flush has one span, linked to a bounded number of its callers", () => {
  const spans = []
  const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
  return Effect.gen(function*() {
    const t = yield* Effect.withSpan(open({ concurrency: 1 }), "start-up")
    yield* t.database.refuse(({ n }) => n === 3)
    yield* together(range(100).map((n) => Effect.withSpan(t.insert(n), "request")))
    const flushes = spans.filter(({ name }) => name !== "request" && name !== "start-up")
    expect(flushes).toMatchObject([{ name: "pg_batcher.flush", parent: { _tag: "None" }, status: { _tag: "Ended" } }])
    expect(flushes[0].links.map(({ span }) => span)).toEqual(spans.slice(1, 33))
    expect(Object.fromEntries(flushes[0].attributes)).toMatchObject({
      "pg_batcher.rows": 100,
      "pg_batcher.failed_rows": 1,
      "pg_batcher.split": true
    })
  }).pipe(Effect.withTracer(tracer))
})

it.effect("settings appear in no span, metric or log, whatever becomes of their calls", () => {
  const [spans, logs] = [[], []]
  const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
  return Effect.gen(function*() {
    const t = yield* open()
    yield* t.database.refuse(({ n }) => n === 3)
    yield* Effect.all([t.database.failNext("outage"), t.database.failNext("answerLost")])
    const calls = together([
      t.insert(1),
      t.batcher.atomic(Write.flatMap(Write.insert(Items, { n: 2 }), () => Write.insert(Items, { n: 2 }))),
      t.batcher.query("SELECT $1", [1], Schema.Unknown)
    ])
    const fiber = yield* Effect.all([calls, calls, t.submit(3), t.batcher.flush]).pipe(
      Batcher.withSettings({ "app.secret": "secret", role: "secret" }),
      Effect.withSpan("request"),
      start
    )
    yield* Effect.andThen(TestClock.adjust("1 minute"), Fiber.join(fiber))
    const shown = spans.map(({ attributes, events, name, status }) => ({ attributes, events, name, status }))
    const text = inspect([shown, logs, yield* PrometheusMetrics.format()], { depth: null, maxStringLength: null })
    for (const mark of ["pg_batcher.flush", "no one waiting", `outcome="unknown"`]) expect(text).toContain(mark)
    expect(text).not.toContain("secret")
  }).pipe(
    Effect.withTracer(tracer),
    Effect.provideService(Metric.MetricRegistry, new Map()),
    Effect.provide(Logger.layer([Logger.map(Logger.formatJson, (line) => void logs.push(line))]))
  )
})

it.effect.each(["start", "end"])("a tracer that throws at a span's %s costs no caller its outcome", (when) => {
  const broken = () => {
    throw new Error("broken")
  }
  const span = when === "start" ? broken : (options) => Object.assign(new Tracer.NativeSpan(options), { end: broken })
  return Effect.gen(function*() {
    expect(yield* (yield* open()).insert(1)).toBe(1)
  }).pipe(Effect.withTracer(Tracer.make({ span })))
})

it.effect("the table attribute has a bounded number of values", () =>
  Effect.gen(function*() {
    const { batcher } = yield* open()
    for (const i of range(150)) {
      yield* batcher.insert(Table.make(`t${i}`, { row: Schema.Struct({ n: Schema.Int }) }), { n: 1 })
    }
    const series = (yield* PrometheusMetrics.format()).split("\n").filter((line) =>
      line.startsWith("pg_batcher_rows_total")
    )
    expect([series.length, series.at(-1)]).toEqual([101, `pg_batcher_rows_total{outcome="written",table="(other)"} 50`])
  }).pipe(Effect.provideService(Metric.MetricRegistry, new Map())))
