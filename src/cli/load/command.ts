/** `pg-batcher load`: a file into a table, past any bad rows. */
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import { Batcher } from "../../index.ts"
import { clientLayer } from "../connection.ts"
import { attempt, explain, Refusal } from "../refusal.ts"
import { say, warn } from "../terminal.ts"
import { Mapping } from "./entries/mapping.ts"
import { survey } from "./entries/survey.ts"
import { openSource } from "./file/source.ts"
import { showProgress } from "./run/progress.ts"
import { Rejects } from "./run/rejects.ts"
import { printPlan, printSummary } from "./run/report.ts"
import { takeOver } from "./run/resume.ts"
import { entryTable, findTarget } from "./run/target.ts"
import { transfer } from "./run/transfer.ts"
import { parameters, type Settings } from "./settings.ts"

const run = Effect.fnUntraced(function*(settings: Settings) {
  const startedAt = performance.now()
  const target = yield* findTarget(settings.table)
  const source = yield* attempt(() => openSource(settings.file))
  if (settings.resume !== undefined && source.size === undefined) {
    return yield* new Refusal({
      message: "--resume cannot tell whether a pipe gives the same rows again. Load a file."
    })
  }
  const mapping = yield* attempt(() => new Mapping(target.relation, settings))
  const reading = yield* attempt(() => survey(source, target.relation, mapping, settings))
  const table = yield* attempt(() => entryTable(target, reading, mapping, settings))
  const batcher = yield* Batcher.make({
    tables: [table],
    capacityBytes: Math.max(128 * 1024 * 1024, settings.maxRecordBytes * 4),
    flushTimeout: "10 minutes",
    // The transfer does its own draining.
    drainTimeout: 0
  })
  if (settings.dryRun) return printPlan(source, reading, target, settings)
  if (reading.header !== undefined && reading.header.line > 1) {
    warn(`The header is on line ${reading.header.line}; the lines above it are passed over.`)
  }

  const resume = settings.resume === undefined ? undefined : yield* takeOver(settings.resume, settings.file, target)
  const resumedAfterLine = resume?.line ?? 0
  const rejects = yield* Effect.acquireRelease(
    attempt(() => Rejects.open(settings.rejects, settings.file, resumedAfterLine)),
    (opened) => Effect.sync(() => opened.close())
  )
  const tally = { written: 0, skipped: 0, line: resumedAfterLine }
  const progress = yield* Effect.forkScoped(showProgress(() => ({
    rows: tally.written + tally.skipped + rejects.count,
    fraction: source.size && Math.min(1, source.position() / source.size)
  }), resumedAfterLine > 0))

  const entries = reading.entries(resumedAfterLine)
  yield* transfer(
    { batcher, table, entries, rejects, maxRejects: settings.maxRejects, resume, tally },
    (error) =>
      Effect.sync(() => {
        progress.interruptUnsafe()
        const seconds = Math.round(performance.now() - startedAt) / 1000
        const earlier = { resumedAfterLine, rejectedEarlier: resume?.rejected ?? 0 }
        process.exitCode = printSummary({ ...tally, rejected: rejects.count, ...earlier, seconds, error }, settings)
      })
  )
}, Effect.scoped)

/** A script that reads the JSON gets it even when the load never began. */
const refusalAsJson = (error: unknown) =>
  say(JSON.stringify({ status: "refused", read: 0, written: 0, skipped: 0, rejected: 0, error: explain(error) }))

export const load = Command.make("load", parameters, (settings) =>
  run(settings).pipe(
    Effect.provide(clientLayer(settings.url)),
    Effect.tapError((error) => Effect.sync(() => settings.json && refusalAsJson(error))),
    Effect.onInterrupt(() =>
      Effect.sync(() => {
        if (process.exitCode === undefined) warn("pg-batcher: Interrupted before anything was written.")
        process.exitCode ??= 1
      })
    )
  )).pipe(Command.withDescription("Load a CSV, TSV or NDJSON file into a table, without giving up at a bad row"))
