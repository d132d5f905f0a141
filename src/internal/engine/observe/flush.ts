/** The metrics and the span of one flush. It lasts until each of its calls has settled, or has been taken by another. */
import type * as Context from "effect/Context"
import { serverErrorOf, type WriteError } from "../../../Errors.ts"
import type { Call, FlushRecord } from "../model/call.ts"
import type { FlushCause } from "../model/epochs.ts"
import { kindOf } from "../model/failures.ts"
import type { Stopwatch } from "../model/stopwatch.ts"
import * as metrics from "./metrics.ts"
import type { FlushSpan, StartSpan } from "./spans.ts"

export class Flush implements FlushRecord {
  private left: number
  private rows = 0
  private bytes = 0
  private retries = 0
  private failedRows = 0
  private failure: string | undefined
  private isReported = false
  private readonly queuedAt: number
  private readonly startedAt: number
  private readonly span: FlushSpan | undefined
  private readonly cause: FlushCause
  private readonly context: Context.Context<never>
  private readonly now: Stopwatch

  constructor(
    calls: ReadonlyArray<Call>,
    cause: FlushCause,
    context: Context.Context<never>,
    now: Stopwatch,
    startSpan: StartSpan | undefined
  ) {
    this.cause = cause
    this.context = context
    this.now = now
    this.left = calls.length
    this.queuedAt = calls[0].queuedAt
    this.startedAt = now()
    for (const call of calls) {
      call.flush?.leave()
      call.flush = this
      this.rows += call.rows.length
      this.bytes += call.bytes
    }
    this.span = startSpan?.(calls, {
      "pg_batcher.cause": cause,
      "pg_batcher.calls": calls.length,
      "pg_batcher.rows": this.rows,
      "pg_batcher.bytes": this.bytes
    })
  }

  report(): void {
    if (this.isReported) return
    this.isReported = true
    const { context } = this
    metrics.flushes(this.cause).updateUnsafe(1, context)
    metrics.batchRows.updateUnsafe(this.rows, context)
    metrics.batchBytes.updateUnsafe(this.bytes, context)
    metrics.queueWait.updateUnsafe((this.startedAt - this.queuedAt) / 1000, context)
  }

  split(): void {
    this.span?.note("pg_batcher.split", true)
  }

  retried(): void {
    this.span?.note("pg_batcher.retries", ++this.retries)
  }

  failed(rows: number, error: WriteError | undefined): void {
    const { span } = this
    if (span === undefined) return
    span.note("pg_batcher.failed_rows", this.failedRows += rows)
    this.failure = error === undefined ? "defect" : kindOf(error)
    const code = error && serverErrorOf(error)?.code
    if (code !== undefined) span.note("db.response.status_code", code)
  }

  leave(): void {
    if (--this.left > 0) return
    this.report()
    metrics.flushTime.updateUnsafe((this.now() - this.startedAt) / 1000, this.context)
    this.span?.end(this.failure)
  }
}
