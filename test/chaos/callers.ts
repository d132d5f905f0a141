/** One batcher on a pool of its own, as a process would have, with callers for every kind of work. */
import { PgClient } from "@effect/sql-pg"
import { Effect, Logger, Redacted, Schedule } from "effect"
import { Batcher } from "effect-pg-batcher"
import { range } from "../support/calls.ts"
import { applicationName } from "./cluster.ts"
import { work } from "./work.ts"

/** As patient as the default but quicker, or the batcher would sleep through most of the faults. */
const retry = Schedule.min([Schedule.exponential("2 millis"), Schedule.spaced("50 millis")]).pipe(
  Schedule.jittered,
  Schedule.upTo({ duration: "60 seconds" })
)

/** Adds each call to the list for its kind in `calls`, and sets its `exit` when it ends. */
export const callUntil = (isOver, mode, cluster, calls, random, { maxConnections, ordered }) =>
  Effect.gen(function*() {
    const batcher = yield* Batcher.make({ exactlyOnce: mode === "exactlyOnce", ordered, retry })
    const caller = Effect.fnUntraced(function*(name) {
      const { naive, size } = work[name]
      const write = mode === "blindRetry" && naive ? naive : work[name].write
      while (!isOver()) {
        const call = { id: calls[name].length, size: size ?? 1 + random.int(3), bad: !size && random.chance(0.01) }
        calls[name].push(call)
        call.exit = yield* write(batcher, call, cluster).pipe(
          Effect.retry({ while: (error) => mode === "blindRetry" && error.written === "unknown" }),
          Effect.exit
        )
        yield* Effect.sleep(random.int(20))
      }
    })
    const names = Object.entries(work).flatMap(([name, { callers }]) => range(callers).map(() => name))
    yield* Effect.forEach(names, caller, { concurrency: "unbounded" })
  }).pipe(
    Effect.scoped,
    Effect.provide([
      PgClient.layer({ url: Redacted.make(cluster.proxy.url), applicationName, maxConnections }),
      Logger.layer([])
    ])
  )
