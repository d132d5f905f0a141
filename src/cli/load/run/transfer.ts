/** Writes a file's entries in batches, in order, and keeps count of what became of them. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Result from "effect/Result"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import { isLockTimeout, isPassing, type Session } from "../../../internal/toolkit.ts"
import { attempt, reasonOf, Refusal } from "../../refusal.ts"
import { badEntry, type Entry, holdsNothing, isGood } from "../entries/entry.ts"
import type { Row } from "../store/destination.ts"
import type { Attempt, Ingest } from "../store/ingest.ts"
import type { Sequences } from "../store/sequences.ts"
import type { RowError } from "../store/sift.ts"
import type { Unit } from "../store/units.ts"
import { maxRows, type ReadAhead } from "./readAhead.ts"
import type { Rejects } from "./rejects.ts"
import { type Resume, wasTakenOver } from "./resume.ts"

export interface Tally {
  written: number
  skipped: number
  passedOver: number
  /** Every record that starts on or before this line is written, skipped, rejected or passed over. */
  line: number
}

export interface Transfer {
  readonly reader: ReadAhead
  readonly ingest: Ingest
  readonly rejects: Rejects
  /** How many rows may be rejected, and what to say of one more. */
  readonly limit: { readonly count: number; readonly message: string }
  readonly resume: Resume | undefined
  readonly sequences: Sequences | undefined
  /** A row may need a later one, so batches are as large as they can be. */
  readonly keepsRowsTogether: boolean
  readonly tally: Tally
}

/** A batch should take about this long, so that progress shows, and Ctrl-C loses little. */
const batchMillis = 400

interface Batch {
  readonly entries: ReadonlyArray<Entry>
  /** The entries that go to the server, and their values. */
  readonly good: ReadonlyArray<Entry>
  readonly rows: ReadonlyArray<Row>
  readonly attempts: () => Iterable<Attempt>
}

const batchOf = ({ ingest }: Transfer, entries: ReadonlyArray<Entry>): Batch => {
  const good = entries.filter(isGood)
  const rows = good.map(({ values }) => values!)
  return { entries, good, rows, attempts: ingest.prepare(rows) }
}

/** Each batch is read, and its statement built, while the server is at work on the last. */
export const transfer = Effect.fnUntraced(function*(job: Transfer, unit: Unit) {
  const { keepsRowsTogether, reader } = job
  let size = keepsRowsTogether ? maxRows : 100
  let isIdle = true
  const prefetch = () => Effect.forkChild(attempt(async () => batchOf(job, await reader.take(size, () => isIdle))))
  for (let next = yield* prefetch();;) {
    isIdle = true
    reader.hurry()
    const batch = yield* Fiber.join(next)
    if (batch.entries.length === 0) return
    isIdle = false
    next = yield* prefetch()
    const startedAt = performance.now()
    yield* settle(job, unit, batch)
    const fitting = Math.ceil(batch.entries.length * batchMillis / (performance.now() - startedAt))
    if (!keepsRowsTogether) size = Math.min(maxRows, size * 10, Math.max(fitting, 10))
  }
})

/** The batch holds one rejection too many. */
class OverLimit {
  readonly entry: Entry

  constructor(entry: Entry) {
    this.entry = entry
  }
}

/** Deals with every entry, in one unit if it can. An error that no row owns up to is traced by halving. */
const settle: (job: Transfer, unit: Unit, batch: Batch) => Effect.Effect<void, SqlError | Refusal> = Effect.fnUntraced(
  function*(job, unit, batch) {
    const { entries, good } = batch
    let error: SqlError | undefined
    for (const write of batch.attempts()) {
      const result = yield* Effect.result(tryOnce(job, unit, batch, write))
      if (Result.isSuccess(result)) return yield* settleRest(job, unit, entries, result.success)
      const { failure } = result
      if (failure instanceof OverLimit) return yield* stopAt(job, unit, entries, failure.entry)
      if (!isSqlError(failure) || isHopeless(failure)) return yield* failure
      error = failure
    }
    if (good.length > 1) {
      const middle = entries.indexOf(good[good.length >> 1])
      yield* settle(job, unit, batchOf(job, entries.slice(0, middle)))
      return yield* settle(job, unit, batchOf(job, entries.slice(middle)))
    }
    const blamed = good.length === 1 ? job.ingest.blame(error!) : undefined
    if (blamed === undefined) return yield* error!
    yield* settle(job, unit, batchOf(job, entries.with(entries.indexOf(good[0]), refused(good[0], blamed))))
  }
)

/** A unit stops short after many rejections. The rest go in pieces that are likely to be finished. */
const settleRest = Effect.fnUntraced(function*(job: Transfer, unit: Unit, entries: ReadonlyArray<Entry>, done: number) {
  const size = Math.ceil(done * 0.85)
  for (let at = done; at < entries.length; at += size) {
    yield* settle(job, unit, batchOf(job, entries.slice(at, at + size)))
  }
})

/** Fewer rows would fare no better. */
const isHopeless = (error: SqlError): boolean =>
  isPassing(error) || isLockTimeout(error) || wasTakenOver(error) || error.reason.operation === "connect"

const refused = (entry: Entry, error: RowError): Entry => badEntry(entry, reasonOf(error))

/** The entries before the good one at this index. */
const upTo = ({ entries, good, rows }: Batch, index: number): Omit<Batch, "attempts"> => ({
  entries: entries.slice(0, entries.indexOf(good[index])),
  good: good.slice(0, index),
  rows: rows.slice(0, index)
})

/** Gives the number of entries that it dealt with. */
const tryOnce = ({ limit, rejects, resume, sequences, tally }: Transfer, unit: Unit, batch: Batch, write: Attempt) => {
  const body = Effect.fnUntraced(function*(session: Session) {
    const { errors, reached = Infinity, written } = yield* write(session)
    const { entries, good, rows } = reached < batch.rows.length ? upTo(batch, reached) : batch
    const { line } = entries.at(-1)!
    const unread = good.length === entries.length ? [] : entries.filter(({ problem }) => problem !== undefined)
    const rejected = [...unread, ...errors.map((error) => refused(good[error.row], error))]
      .sort((a, b) => a.line - b.line)
    const before = rejects.count + (resume?.rejected ?? 0)
    const excess = rejected.at(Math.max(0, limit.count - before))
    if (excess !== undefined) return yield* Effect.fail(new OverLimit(excess))
    if (resume !== undefined) {
      yield* session.query({ sql: resume.statement, params: resume.values(line, before + rejected.length) })
    }
    yield* attempt(() => rejects.draft(rejected))
    return { entries, errors, line, rejected, rows, written }
  })
  let done = 0
  return unit(body, ({ entries, errors, line, rejected, rows, written }) => {
    const failed = new Set(errors.map(({ row }) => row))
    sequences?.note(failed.size === 0 ? rows : rows.filter((_, i) => !failed.has(i)))
    tally.written += written
    tally.skipped += rows.length - errors.length - written
    tally.passedOver += rows.length === entries.length ? 0 : entries.filter(holdsNothing).length
    tally.line = line
    rejects.add(rejected)
    done = entries.length
  }).pipe(Effect.map(() => done))
}

/** Writes what comes before the rejection. A resumed load meets it again, so it is not recorded as dealt with. */
const stopAt = Effect.fnUntraced(function*(job: Transfer, unit: Unit, entries: ReadonlyArray<Entry>, excess: Entry) {
  const before = entries.filter(({ line }) => line < excess.line)
  if (before.length > 0) yield* settle(job, unit, batchOf(job, before))
  yield* attempt(() => {
    job.rejects.draft([excess])
    job.rejects.add([excess])
  })
  job.tally.line = excess.line
  return yield* new Refusal({ message: job.limit.message })
})
