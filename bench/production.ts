/** Several processes under a steady load, a link away from a primary with a synchronous standby. */
import { Effect, Schedule } from "effect"
import { startServer } from "../test/support/server.ts"
import { startChild } from "./child.ts"
import { contest, fewer, type Scenario } from "./contest.ts"
import { type Arrivals, sampleOf } from "./drivers.ts"
import { measureRoundTrip, startLink } from "./link.ts"
import { connect } from "./rivals.ts"
import { users } from "./workloads.ts"

const processes = 4
/** Writes a second, from all the processes together. */
const loads = [500, 2000, 8000]
const writers = ["direct", "batcher", "batcher, linger 5 ms"] as const

/** What one process is asked to do in a turn. */
export interface Task {
  readonly writer: typeof writers[number]
  readonly perSecond: number
  readonly millis: number
}

/** Each contender, by its name. */
export const scenes = Object.fromEntries(
  loads.flatMap((load) => writers.map((writer) => [`${writer} at ${load}`, { load, writer }]))
)

const startCluster = Effect.gen(function*() {
  const primary = yield* Effect.acquireRelease(
    Effect.promise(() => startServer({ fsync: "on", wal_keep_size: "128MB" })),
    (started) => Effect.promise(started.remove)
  )
  yield* Effect.acquireRelease(Effect.promise(primary.startStandby), (started) => Effect.promise(started.remove))
  const clients = yield* connect(primary.url)
  const { sql } = clients
  yield* sql`ALTER SYSTEM SET synchronous_standby_names = '*'`
  yield* sql`SELECT pg_reload_conf()`
  yield* sql`SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'`.pipe(
    Effect.filterOrFail((rows) => rows.length > 0, () => new Error("The standby did not become synchronous")),
    Effect.retry({ schedule: Schedule.spaced("50 millis"), times: 600 })
  )
  return { primary, clients }
})

export const production: Scenario = Effect.fnUntraced(function*({ millis, rounds }) {
  const { clients, primary } = yield* startCluster
  const url = yield* startLink(primary)
  const roundTripMillis = yield* measureRoundTrip(url)
  const apps = yield* Effect.replicateEffect(startChild("bench/productionProcess.ts", url), processes, {
    concurrency: "unbounded"
  })
  const contenders = Object.entries(scenes).map(([name, { load, writer }]) => {
    const task: Task = { writer, perSecond: load / processes, millis: millis * 4 }
    const turn = async () => {
      const loops = await Promise.all(apps.map((app) => app.ask(task) as Promise<Arrivals>))
      return { ...sampleOf(loops), cpuMicros: NaN, roundTripMillis }
    }
    return [name, turn]
  })
  return yield* contest(clients, users, Object.fromEntries(contenders), fewer(rounds))
})
