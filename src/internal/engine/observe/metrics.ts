/** The engine's metrics. Effect's exporters take a metric's unit from its `unit` attribute. */
import * as Metric from "effect/Metric"
import type { FlushCause } from "../model/epochs.ts"

export type RowOutcome = "written" | "skipped" | "failed" | "unknown" | "withdrawn" | "overloaded" | "closed"

/** Why a call has a transaction of its own. */
export type AloneReason = "unshareable" | "suspect" | "locked" | "refusals"

const histogram = (name: string, unit: string, description: string, start: number, factor: number, count: number) =>
  Metric.histogram(`pg_batcher_${name}`, {
    description,
    attributes: { unit },
    boundaries: Metric.exponentialBoundaries({ start, factor, count })
  })

const counter = (name: string, unit: string, description: string, attributes?: Record<string, string>) =>
  Metric.counter(`pg_batcher_${name}_total`, { description, incremental: true, attributes: { ...attributes, unit } })

const remembered = <Key, A>(make: (key: Key) => A): (key: Key) => A => {
  const made = new Map<Key, A>()
  return (key) => made.get(key) ?? made.set(key, make(key)).get(key)!
}

export const queueDepth = Metric.gauge("pg_batcher_queue_depth", {
  description: "Rows accepted and not yet settled",
  attributes: { unit: "{row}" }
})
export const batchRows = histogram("batch_rows", "{row}", "Rows in a flush", 1, 2, 16)
export const batchBytes = histogram("batch_bytes", "By", "Bytes in a flush", 64, 4, 12)
export const queueWait = histogram(
  "queue_wait_seconds",
  "s",
  "How long the oldest call of a flush was queued",
  0.0005,
  2,
  18
)
export const flushTime = histogram("flush_seconds", "s", "How long a flush took, with its retries", 0.0005, 2, 18)
export const splits = counter("splits", "{split}", "Refused attempts that were split")
export const retries = counter("retries", "{retry}", "Waits on the retry schedule")
export const flushes = remembered((cause: FlushCause) =>
  counter("flushes", "{flush}", "Flushes, by what set them off", { cause })
)

export const tableMetrics = (table: string) => ({
  rows: remembered((outcome: RowOutcome) =>
    counter("rows", "{row}", "Rows, by how their call ended", { outcome, table })
  ),
  alone: remembered((reason: AloneReason) => counter("alone", "{call}", "Calls sent alone, by why", { reason, table })),
  statements: counter("statements", "{statement}", "Write statements sent, whether or not they committed", { table })
})
