/** Streams a file's entries into the sink, and keeps count of what became of them. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import * as Stream from "effect/Stream"
import { type Batcher, BatcherError, type Table, type ValidationError } from "../../../index.ts"
import { serverError } from "../../../internal/toolkit.ts"
import { attempt, explain, Refusal, serverSays, toRefusal } from "../../refusal.ts"
import { warn } from "../../terminal.ts"
import type { Entry } from "../entries/entry.ts"
import type { Rejects } from "./rejects.ts"
import { type Resume, wasTakenOver } from "./resume.ts"

export interface Tally {
  written: number
  skipped: number
  /** Every record that starts on or before this line is written, skipped or rejected. */
  line: number
}

export interface Transfer {
  readonly batcher: Batcher.Service
  readonly table: Table.Table<Entry>
  readonly entries: AsyncIterable<Array<Entry>>
  readonly rejects: Rejects
  readonly maxRejects: number | undefined
  readonly resume: Resume | undefined
  readonly tally: Tally
}

/** Not at once: under `npm` or a shell wrapper, one Ctrl-C arrives twice. */
const secondInterrupt = Effect.callback<void>((resume) => {
  const again = () => resume(Effect.void)
  warn("Writing the rows already read. Press Ctrl-C again to stop now.")
  process.once("SIGINT", again)
  return Effect.sync(() => process.off("SIGINT", again))
}).pipe(Effect.timeoutOption("30 seconds"), Effect.delay("1 second"))

/**
 * Calls `finish` with why the load stopped short, if it did. Interruption stops
 * the reading, lets the rows already read be written, and calls `finish` too.
 */
export const transfer = (
  job: Transfer,
  finish: (problem: string | undefined) => Effect.Effect<void>
): Effect.Effect<void> =>
  Effect.uninterruptibleMask(Effect.fnUntraced(function*(restore) {
    const stop = yield* Deferred.make<void>()
    const fiber = yield* Effect.forkDetach(run(job, stop))
    const ended = yield* Effect.exit(restore(Fiber.await(fiber)))
    if (Exit.isSuccess(ended)) return yield* finish(problemOf(ended.value))
    yield* Deferred.succeed(stop, undefined)
    yield* Fiber.await(yield* Effect.forkDetach(Effect.race(Fiber.await(fiber), secondInterrupt)))
    const drained = fiber.pollUnsafe()
    yield* finish(
      drained === undefined
        ? "Interrupted, and the server has not answered: the next rows may or may not be written."
        : problemOf(drained) ?? "Interrupted."
    )
    yield* Fiber.interrupt(fiber)
  }))

const run = Effect.fnUntraced(function*(
  { batcher, entries, maxRejects, rejects, resume, table, tally }: Transfer,
  stop: Deferred.Deferred<void>
) {
  const progressAt = (line: number) => resume!.values(line, resume!.rejected + rejects.count)
  const sink = batcher.sink(table, {
    checkpoint: resume && { statement: resume.statement, values: ({ line }) => progressAt(line) },
    onProgress: ({ skipped, written }, { line }) => Effect.sync(() => Object.assign(tally, { written, skipped, line })),
    onRejected: Effect.fnUntraced(function*(entry, error) {
      yield* attempt(() => rejects.add(entry, entry.problem ?? reasonOf(error)))
      tally.line = entry.line
      if (rejects.count + (resume?.rejected ?? 0) > (maxRejects ?? Infinity)) {
        return yield* new Refusal({ message: `More rows were rejected than --max-rejects ${maxRejects} allows.` })
      }
    })
  })
  yield* Stream.fromAsyncIterable(entries, toRefusal).pipe(
    Stream.interruptWhen(Deferred.await(stop)),
    Stream.flattenIterable,
    Stream.run(sink)
  )
  // Covers any rejected rows after the last one written.
  if (resume !== undefined) yield* batcher.execute(resume.statement, [progressAt(tally.line)])
})

const reasonOf = (error: ValidationError | SqlError): string => {
  if (error._tag === "ValidationError") {
    const { field, message, problem = message } = error
    return field === undefined ? problem : `"${field}": ${problem}`
  }
  const detail = serverError(error)?.detail
  return detail === undefined || detail.startsWith("Failing row")
    ? serverSays(error)
    : `${serverSays(error)}: ${detail}`
}

const problemOf = (exit: Exit.Exit<unknown, unknown>): string | undefined => {
  if (Exit.isSuccess(exit)) return undefined
  const error = Cause.squash(exit.cause)
  if (isSqlError(error) && wasTakenOver(error)) return "Another run with the same --resume ID has taken this load over."
  if (error instanceof BatcherError && error.written === "unknown") {
    return "The connection was lost during a commit, so the next rows may or may not be written. "
      + "With --resume, the same command finds out; without it, check the table."
  }
  return explain(error)
}
