/** Counts what the engine does, for `stats`, the metrics and the spans. Nothing here ever sees a row's values. */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Option from "effect/Option"
import type { WriteError } from "../../../Errors.ts"
import { type Call, type FlushRecord, hasAtomic, type Subject, type Written } from "../model/call.ts"
import type { FlushCause } from "../model/epochs.ts"
import type { Stopwatch } from "../model/stopwatch.ts"
import { Flush } from "./flush.ts"
import * as metrics from "./metrics.ts"
import type { StartSpan } from "./spans.ts"

/** Each value of an attribute is a series to store, so further tables share one. */
const maxTables = 100

export class Telemetry {
  readonly totals = { written: 0, failed: 0, flushes: 0, transactions: 0, splits: 0, retries: 0 }
  private depth = 0
  private readonly tables = new Map<string, ReturnType<typeof metrics.tableMetrics>>()
  private readonly context: Context.Context<never>
  private readonly now: Stopwatch
  private readonly startSpan: StartSpan | undefined

  constructor(context: Context.Context<never>, now: Stopwatch, startSpan: StartSpan | undefined) {
    this.context = context
    this.now = now
    this.startSpan = startSpan
  }

  get hasTracer(): boolean {
    return this.startSpan !== undefined
  }

  /** Reported as a change, so that the gauge adds up over several batchers. */
  queueDepth(depth: number): void {
    if (depth !== this.depth) metrics.queueDepth.modifyUnsafe(depth - this.depth, this.context)
    this.depth = depth
  }

  startFlush(calls: ReadonlyArray<Call>, cause: FlushCause): FlushRecord {
    this.totals.flushes++
    return new Flush(calls, cause, this.context, this.now, this.startSpan)
  }

  committed(calls: ReadonlyArray<Call>, { counts }: Written): void {
    this.totals.transactions++
    if (hasAtomic(calls)) return this.wroteInStages(calls, counts)
    for (let i = 0, from = 0, to = 0; i < calls.length; i++) {
      to += calls[i].rows.length
      if (calls[i + 1]?.subject === calls[i].subject) continue
      this.wrote(calls[i], counts, from, to)
      from = to
    }
  }

  /** An atomic call's rows count under their own tables. */
  private wroteInStages(calls: ReadonlyArray<Call>, counts: Written["counts"]): void {
    const bySubject = new Map<Subject, [Call, Array<number>]>()
    const add = (operation: Call, own: Written["counts"]) => {
      const { subject } = operation
      const [, all] = bySubject.get(subject) ?? bySubject.set(subject, [operation, []]).get(subject)!
      for (const count of own) all.push(count)
    }
    let at = 0
    for (const call of calls) {
      const { atomic, rows } = call
      if (atomic === undefined) add(call, counts.slice(at, at + rows.length))
      else if (atomic.failure !== undefined) this.failed(call, "failed", atomic.failure)
      else atomic.counts.forEach((own, i) => add(atomic.operations[i], own))
      at += rows.length
    }
    for (const [operation, all] of bySubject.values()) this.wrote(operation, all, 0, all.length)
  }

  private wrote(call: Call, counts: Written["counts"], from: number, to: number): void {
    let [affected, skipped] = [0, 0]
    for (let i = from; i < to; i++) {
      affected += counts[i]
      if (counts[i] === 0) skipped++
    }
    this.rows("written", call, affected)
    this.rows("skipped", call, skipped)
  }

  failed(call: Call, outcome: "failed" | "unknown", cause: Cause.Cause<WriteError>): void {
    const count = call.atomic?.rows || call.rows.length
    this.rows(outcome, call, count)
    call.flush?.failed(count, Option.getOrUndefined(Cause.findErrorOption(cause)))
  }

  rows(outcome: metrics.RowOutcome, call: Pick<Call, "subject" | "rows">, count = call.rows.length): void {
    if (count === 0) return
    if (outcome === "written") this.totals.written += count
    if (outcome === "failed" || outcome === "unknown") this.totals.failed += count
    this.of(labelOf(call.subject)).rows(outcome).updateUnsafe(count, this.context)
  }

  statements(calls: ReadonlyArray<Call>, count: number): void {
    if (count === 0) return
    const label = labelOf(calls[0].subject)
    const isOneTable = calls.every(({ subject }) => subject === calls[0].subject || labelOf(subject) === label)
    this.of(isOneTable ? label : "(several)").statements.updateUnsafe(count, this.context)
  }

  alone(call: Call, reason: metrics.AloneReason): void {
    this.of(labelOf(call.subject)).alone(reason).updateUnsafe(1, this.context)
  }

  split(call?: Call): void {
    this.totals.splits++
    metrics.splits.updateUnsafe(1, this.context)
    call?.flush?.split()
  }

  retry(call: Call): void {
    this.totals.retries++
    metrics.retries.updateUnsafe(1, this.context)
    call.flush?.retried()
  }

  private of(table: string): ReturnType<typeof metrics.tableMetrics> {
    const label = this.tables.has(table) || this.tables.size < maxTables ? table : "(other)"
    return this.tables.get(label) ?? this.tables.set(label, metrics.tableMetrics(label)).get(label)!
  }
}

const labelOf = (subject: Subject): string =>
  subject._tag === "Table" ? subject.label : subject._tag === "Statement" ? "(execute)" : "(atomic)"
