/** The engine's counters, metrics and spans. Nothing here ever sees a row's values. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Metric from "effect/Metric"
import * as Tracer from "effect/Tracer"
import type { Batch } from "./batch.ts"
import type { FlushCause } from "./epochs.ts"
import type { Stopwatch } from "./stopwatch.ts"

export type RowOutcome = "written" | "skipped" | "failed" | "unknown" | "withdrawn" | "overloaded" | "closed"

const histogram = (name: string, description: string, start: number, factor: number, count: number) =>
  Metric.histogram(`pg_batcher_${name}`, {
    description,
    boundaries: Metric.exponentialBoundaries({ start, factor, count })
  })

const counter = (name: string, description: string, attributes?: Record<string, string>) =>
  Metric.counter(`pg_batcher_${name}_total`, { description, incremental: true, attributes })

const counterBy = <Key extends string>(name: string, description: string, label: string) => {
  const series: Partial<Record<Key, Metric.Counter<number>>> = {}
  return (key: Key) => series[key] ??= counter(name, description, { [label]: key })
}

const queueDepth = Metric.gauge("pg_batcher_queue_depth", { description: "Rows accepted and not yet settled" })
const batchRows = histogram("batch_rows", "Rows in a flush", 1, 2, 16)
const batchBytes = histogram("batch_bytes", "Bytes in a flush", 64, 4, 12)
const queueWait = histogram("queue_wait_seconds", "How long the oldest call of a flush was queued", 0.0005, 2, 18)
const flushTime = histogram("flush_seconds", "How long a flush took, with its retries", 0.0005, 2, 18)
const flushes = counterBy<FlushCause>("flushes", "Flushes, by what set them off", "cause")
const rows = counterBy<RowOutcome>("rows", "Rows, by how their call ended", "outcome")
const splits = counter("splits", "Refused attempts that were split")
const retries = counter("retries", "Waits on the retry schedule")

const maxSpanLinks = 32

const linksTo = ({ calls }: Batch): ReadonlyArray<Tracer.SpanLink> => {
  const spans = new Set<Tracer.AnySpan>()
  for (let i = 0; i < calls.length && spans.size < maxSpanLinks; i++) {
    const { span } = calls[i]
    if (span !== undefined) spans.add(span)
  }
  return Array.from(spans, (span) => ({ span, attributes: {} }))
}

const harmlessly = (trace: () => void): void => {
  try {
    trace()
  } catch {
    // A broken tracer must not cost callers their outcomes.
  }
}

export interface FlushRecord {
  readonly note: (name: "split" | "retries" | "failed_rows", value: boolean | number) => void
  readonly end: () => void
}

export class Telemetry {
  readonly totals = { written: 0, failed: 0, flushes: 0, transactions: 0, splits: 0, retries: 0 }
  private depth = 0
  private readonly context: Context.Context<never>

  private readonly hasTracer: boolean
  private readonly clock: Clock.Clock
  private readonly now: Stopwatch

  constructor(context: Context.Context<never>, clock: Clock.Clock, now: Stopwatch) {
    this.now = now
    this.clock = clock
    this.context = context
    this.hasTracer = Context.get(context, Tracer.Tracer) !== Context.get(Context.empty(), Tracer.Tracer)
  }

  /** Reported as a change, so that the gauge adds up over several batchers. */
  queueDepth(depth: number): void {
    if (depth !== this.depth) queueDepth.modifyUnsafe(depth - this.depth, this.context)
    this.depth = depth
  }

  /** Counts a flush, and opens its span if there is a tracer to see it. */
  startFlush(batch: Batch, cause: FlushCause): Effect.Effect<FlushRecord> {
    const { clock, context, now } = this
    const startedAt = now()
    this.totals.flushes++
    flushes(cause).updateUnsafe(1, context)
    batchRows.updateUnsafe(batch.rows, context)
    batchBytes.updateUnsafe(batch.bytes, context)
    queueWait.updateUnsafe((startedAt - batch.calls[0].queuedAt) / 1000, context)
    const record = (span?: Tracer.Span): FlushRecord => ({
      note: (name, value) => span && harmlessly(() => span.attribute(`pg_batcher.${name}`, value)),
      end: () => {
        flushTime.updateUnsafe((now() - startedAt) / 1000, context)
        if (span !== undefined) harmlessly(() => span.end(clock.currentTimeNanosUnsafe(), Exit.void))
      }
    })
    if (!this.hasTracer) return Effect.succeed(record())
    const attributes = {
      "pg_batcher.cause": cause,
      "pg_batcher.calls": batch.calls.length,
      "pg_batcher.rows": batch.rows,
      "pg_batcher.bytes": batch.bytes
    }
    const options = { root: true, kind: "client", attributes, links: linksTo(batch) } as const
    return Effect.matchCause(Effect.makeSpan("pg_batcher.flush", options), {
      onSuccess: record,
      onFailure: () => record()
    })
  }

  rows(outcome: RowOutcome, count: number): void {
    if (count === 0) return
    if (outcome === "written") this.totals.written += count
    if (outcome === "failed" || outcome === "unknown") this.totals.failed += count
    rows(outcome).updateUnsafe(count, this.context)
  }

  split(): void {
    this.totals.splits++
    splits.updateUnsafe(1, this.context)
  }

  retry(): void {
    this.totals.retries++
    retries.updateUnsafe(1, this.context)
  }
}
