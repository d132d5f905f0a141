/** `pg-batcher load`: a file into a table, past any bad rows. */
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { SqlClient } from "effect/sql/SqlClient"
import { clientLayer } from "../connect/client.ts"
import { attempt, explain, Refusal } from "../refusal.ts"
import { excerpt, sayJson, warn } from "../terminal.ts"
import { Mapping } from "./entries/mapping.ts"
import { type Reading, survey } from "./entries/survey.ts"
import { openSource, type Source } from "./file/source.ts"
import { dryRun, makeCheck } from "./run/dryRun.ts"
import { runToEnd } from "./run/ending.ts"
import { showProgress } from "./run/progress.ts"
import { ReadAhead } from "./run/readAhead.ts"
import { Rejects } from "./run/rejects.ts"
import { describePlan, printSummary } from "./run/report.ts"
import { takeOver } from "./run/resume.ts"
import { destinationOf, findTarget, type Target } from "./run/target.ts"
import { type Transfer, transfer } from "./run/transfer.ts"
import { parameters, type Settings } from "./settings.ts"
import type { Destination } from "./store/destination.ts"
import { Ingest } from "./store/ingest.ts"
import { Sequences } from "./store/sequences.ts"
import { Units } from "./store/units.ts"

interface Prepared {
  readonly settings: Settings
  readonly target: Target
  readonly source: Source
  readonly reading: Reading
  readonly destination: Destination
  readonly startedAt: number
}

const run = Effect.fnUntraced(function*(settings: Settings) {
  const startedAt = performance.now()
  const target = yield* findTarget(settings)
  const source = yield* attempt(() => openSource(settings.file))
  if (settings.resume !== undefined && !source.isFile) {
    return yield* new Refusal({
      message: "--resume cannot tell whether a pipe gives the same rows again. Load a file."
    })
  }
  const mapping = yield* attempt(() => new Mapping(target.relation, settings))
  const reading = yield* attempt(() => survey(source, target.relation, mapping, settings))
  const destination = yield* attempt(() => destinationOf(target, reading, mapping, settings))
  const prepared = { settings, target, source, reading, destination, startedAt }
  if (settings.dryRun) return yield* inspect(prepared)

  const headerLine = reading.header?.line ?? 0
  if (headerLine > 1) warn(`The header is on line ${headerLine}; the lines above it are passed over.`)
  if (headerLine === 1 && settings.format === "text" && settings.headerLine === undefined) {
    warn("Line 1 names the table's columns, so it is taken for a header. If it is a row, give --columns.")
  }
  const unknown = reading.fields.filter(([name]) => mapping.find(name) === undefined)
  if (unknown.length > 0) warn(`Left out: ${excerpt(unknown.map(([name]) => `"${name}"`).join(", "), 500)}.`)
  yield* write(prepared)
}, Effect.scoped)

const follow = (reader: ReadAhead, current: () => { readonly rows: number; readonly line: number }) =>
  Effect.forkScoped(showProgress(() => {
    const { line, rows } = current()
    return { rows, fraction: reader.fractionAt(line), start: reader.start }
  }))

const inspect = Effect.fnUntraced(function*({ destination, reading, settings, source, target }: Prepared) {
  const plan = describePlan(source, reading, target, settings)
  const reader = new ReadAhead(reading.entries(0), source.fraction)
  const findings = { read: 0, wouldReject: 0, passedOver: 0, line: 0 }
  yield* follow(reader, () => ({ rows: findings.read, line: findings.line }))
  yield* dryRun(makeCheck(yield* SqlClient, destination, target.relation), reader, findings, plan, settings)
})

const write = Effect.fnUntraced(function*({ destination, reading, settings, source, startedAt, target }: Prepared) {
  const sql = yield* SqlClient
  const { singleTransaction } = settings
  const sequences = settings.keepSequences ? undefined : yield* Sequences.find(sql, destination)
  const resume = settings.resume === undefined ? undefined : yield* takeOver(settings.resume, settings.file, target)
  const resumedAfterLine = resume?.line ?? 0
  if (sequences !== undefined && resumedAfterLine > 0) {
    yield* sequences.noteStored(reading.fields.map(([, column]) => column?.name))
  }
  const units = new Units(sql)
  const rejects = yield* Effect.acquireRelease(
    attempt(() => Rejects.open(settings.rejects, settings.file, resumedAfterLine)),
    (opened) => Effect.sync(() => opened.close(units.isInDoubt))
  )
  const reader = new ReadAhead(reading.entries(resumedAfterLine), source.fraction, resumedAfterLine > 0)
  const tally = { written: 0, skipped: 0, passedOver: 0, line: resumedAfterLine }
  const progress = yield* follow(reader, () => ({
    rows: tally.written + tally.skipped + rejects.count,
    line: tally.line
  }))
  const keepsRowsTogether = target.relation.rowsMayNeedLaterRows
  const job: Transfer = {
    reader,
    ingest: new Ingest(destination, { commitsEachBatch: !singleTransaction, keepsRowsTogether }),
    rejects,
    limit: limitOf(settings),
    resume,
    sequences,
    keepsRowsTogether,
    tally
  }

  let isKept = !singleTransaction
  const work = singleTransaction
    ? units.together((unit) => transfer(job, unit), () => isKept = true)
    : transfer(job, units.separately)
  // With one transaction, to stop reading would be to commit a part of the file.
  const drain = singleTransaction ? undefined : () => reader.stop()
  yield* runToEnd(
    work,
    units,
    drain,
    Effect.fnUntraced(function*(problem, wasInterrupted) {
      progress.interruptUnsafe()
      const moving = isKept && sequences?.move(wasInterrupted ? 1000 : 30_000)
      process.exitCode = printSummary({
        ...tally,
        ...isKept ? {} : { written: 0, skipped: 0, line: resumedAfterLine },
        rejected: rejects.count,
        resumedAfterLine,
        rejectedEarlier: resume?.rejected ?? 0,
        sequences: moving ? yield* Fiber.join(yield* Effect.forkDetach(moving)) : [],
        seconds: Math.round(performance.now() - startedAt) / 1000,
        error: singleTransaction && isKept ? undefined : problem,
        rolledBack: isKept || units.isInDoubt ? undefined : true
      }, settings)
    })
  )
})

const limitOf = ({ maxRejects, singleTransaction }: Settings): Transfer["limit"] =>
  maxRejects === undefined && singleTransaction
    ? { count: 0, message: "A row was rejected, and --single-transaction allows none unless --max-rejects does." }
    : { count: maxRejects ?? Infinity, message: `More rows were rejected than --max-rejects ${maxRejects} allows.` }

/** A script that reads the JSON gets it even when the load never began. */
const refusalAsJson = (error: unknown) =>
  sayJson({ status: "refused", read: 0, written: 0, skipped: 0, rejected: 0, error: explain(error) })

export const load = Command.make("load", parameters, (settings) =>
  run(settings).pipe(
    Effect.provide(clientLayer(settings.url)),
    Effect.tapError((error) => Effect.sync(() => settings.json && refusalAsJson(error))),
    Effect.onInterrupt(() =>
      Effect.sync(() => {
        if (process.exitCode !== undefined) return
        const problem = "Interrupted before anything was written."
        warn(`pg-batcher: ${problem}`)
        if (settings.json) refusalAsJson(problem)
        process.exitCode = 1
      })
    )
  )).pipe(
    Command.withDescription("Load a CSV, TSV, COPY text or NDJSON file into a table, without giving up at a bad row")
  )
