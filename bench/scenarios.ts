/** What is measured. */
import { Effect, Stream } from "effect"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { Readable } from "node:stream"
import { pipeline } from "node:stream/promises"
import { contest, median, rate, type Run, type Scenario } from "./contest.ts"
import { closedLoop, openLoop, timed } from "./drivers.ts"
import { duties, makeFloor } from "./floor.ts"
import { loadScenarios } from "./load.ts"
import { lockScenarios } from "./locks.ts"
import { connect, makeBatcher, makeRivals, type Rival, tableOf, type Write } from "./rivals.ts"
import { serviceScenarios } from "./services.ts"
import { tableScenarios } from "./tables.ts"
import { textScenarios } from "./text.ts"
import { tpccScenarios } from "./tpcc.ts"
import { refusals, renamed, upserts, users, wide, type Workload } from "./workloads.ts"

const batchers: ReadonlyArray<Rival> = ["batcher", "SqlResolver", "DataLoader"]
const direct: Rival = "INSERT, @effect/sql-pg"
const allBatchers: ReadonlyArray<Rival> = [...batchers, "DataLoader, from fibers"]
const everyone: ReadonlyArray<Rival> = [...allBatchers, direct, "INSERT, pg", "INSERT, postgres.js"]

const callers = (count: number, workload: Workload, names: ReadonlyArray<Rival>, returning = false) =>
  Effect.fnUntraced(function*({ millis, rounds, server }: Run, url = server.url) {
    const clients = yield* connect(url)
    const rivals = yield* makeRivals(clients, workload, returning)
    const contenders = names.map((name) => [name, () => closedLoop(rivals[name], workload, count, millis)])
    return yield* contest(clients, workload, Object.fromEntries(contenders), rounds)
  })

/** Beside the batcher on the same table with no bad rows, if `withClean`. */
const badRows = (count: number, kind: keyof typeof refusals, share: number, withClean = false): Scenario =>
  Effect.fnUntraced(function*({ millis, rounds, server }) {
    const [clients, workload, clean] = [yield* connect(server.url), refusals[kind](share), refusals[kind](0)]
    const [rivals, other] = [yield* makeRivals(clients, workload, false), yield* makeRivals(clients, clean, false)]
    return yield* contest(clients, workload, {
      batcher: () => closedLoop(rivals.batcher, workload, count, millis),
      [direct]: () => closedLoop(rivals[direct], workload, count, millis),
      ...withClean && { "batcher, no bad rows": () => closedLoop(other.batcher, clean, count, millis) }
    }, rounds)
  })

const floor: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  const { batcher, DataLoader } = yield* makeRivals(clients, users, false)
  const writers: Record<string, Write> = { batcher, DataLoader }
  for (const duty of duties) {
    writers[`prototype, ${duty}`] = { effect: yield* makeFloor((yield* connect(server.url)).sql, users, duty) }
  }
  const contenders = Object.entries(writers).map((
    [name, write]
  ) => [name, () => closedLoop(write, users, 1024, millis)])
  return yield* contest(clients, users, Object.fromEntries(contenders), rounds)
})

const manyTables: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  const batcher = yield* makeBatcher(clients)
  const workloads = Array.from({ length: 12 }, (_, i) => renamed(users, `users${i}`))
  const rivals = yield* Effect.forEach(workloads, (workload) => makeRivals(clients, workload, false, batcher))
  const inTurn = (name: "batcher" | "INSERT, @effect/sql-pg") => {
    let next = 0
    return () => closedLoop({ effect: (row) => rivals[next++ % rivals.length][name].effect(row) }, users, 16, millis)
  }
  return yield* contest(
    clients,
    workloads,
    { batcher: inTurn("batcher"), [direct]: inTurn("INSERT, @effect/sql-pg") },
    rounds
  )
})

const slowLink: Scenario = Effect.fnUntraced(function*(run) {
  const link = yield* Effect.acquireRelease(
    Effect.sync(() => spawn(process.execPath, [...process.execArgv, "bench/slowLink.ts", String(run.server.port)])),
    (child) => Effect.sync(() => child.stdin.end())
  )
  const [url] = yield* Effect.promise(() => once(link.stdout, "data"))
  return yield* callers(1024, users, [...batchers, direct])(run, String(url).trim())
})

const fixedRate: Scenario = Effect.fnUntraced(function*(run) {
  const top = yield* callers(1024, users, ["SqlResolver"])(run)
  const perSecond = median(top.SqlResolver.map(rate)) / 2
  const clients = yield* connect(run.server.url)
  const rivals = yield* makeRivals(clients, users, false)
  const contenders = batchers.map((name) => [name, () => openLoop(rivals[name], users, perSecond, run.millis * 2)])
  return yield* contest(clients, users, Object.fromEntries(contenders), run.rounds)
})

/** The same rows with few or many of them waiting. `submit`, so that the callers' fibers are not what is weighed. */
const depth: Scenario = Effect.fnUntraced(function*({ bulkRows, rounds, server }) {
  const clients = yield* connect(server.url)
  const table = tableOf(users)
  const withCapacity = (capacity: number) => () =>
    timed(
      bulkRows,
      () =>
        Effect.runPromise(Effect.scoped(Effect.flatMap(makeBatcher(clients, { capacity }), (batcher) => {
          let next = 0
          const body = () => batcher.submit(table, [users.row(next++)])
          return Effect.whileLoop({ while: () => next < bulkRows, body, step: () => {} })
        })))
    )
  return yield* contest(clients, users, {
    "100,000 waiting": withCapacity(100_000),
    "5,000 waiting": withCapacity(5000)
  }, rounds)
})

const csvOf = (first: number, count: number): string =>
  Array.from({ length: count }, (_, i) => `${Object.values(users.row(first + i))}\n`).join("")

const copy = "users (name, balance, created_date) FROM"

const sink: Scenario = Effect.fnUntraced(function*({ bulkRows, rounds, server }) {
  const clients = yield* connect(server.url)
  const batcher = yield* makeBatcher(clients)
  const rows = Array.from({ length: bulkRows }, (_, i) => users.row(i))
  const csv = Buffer.from(csvOf(0, bulkRows))
  return yield* contest(clients, users, {
    sink: () =>
      timed(bulkRows, () => Effect.runPromise(Stream.run(Stream.fromIterable(rows), batcher.sink(tableOf(users))))),
    COPY: () =>
      timed(
        bulkRows,
        async () =>
          pipeline(Readable.from([csv]), await clients.postgresJs.unsafe(`COPY ${copy} STDIN (FORMAT csv)`).writable())
      )
  }, rounds)
})

/** In each, the first contender is the one that the others are compared with. */
export const scenarios: Readonly<Record<string, Scenario>> = {
  "1 caller": callers(1, users, everyone),
  "64 callers": callers(64, users, everyone),
  "1,024 callers": callers(1024, users, everyone),
  "8,192 callers": callers(8192, users, allBatchers),
  "the floor": floor,
  "returning": callers(1024, users, batchers, true),
  "upserts": callers(1024, upserts, batchers),
  "wide table": callers(1024, wide, [...batchers, direct]),
  // The other batchers would fail a bad row's neighbours too.
  "1% duplicates": badRows(1024, "duplicates", 0.01, true),
  "10% duplicates": badRows(1024, "duplicates", 0.1),
  "50% duplicates": badRows(1024, "duplicates", 0.5),
  "5% missing parents": badRows(1024, "missing parents", 0.05),
  "20% overflows": badRows(64, "overflows", 0.2),
  "12 tables": manyTables,
  ...lockScenarios,
  ...serviceScenarios,
  ...tableScenarios,
  ...textScenarios,
  ...tpccScenarios,
  "exactlyOnce": callers(1024, users, ["batcher, exactlyOnce", "batcher"]),
  "2 ms link": slowLink,
  "fixed rate": fixedRate,
  "queue depth": depth,
  "sink": sink,
  ...loadScenarios
}

/** Each kind of refusal, from no bad rows to nothing else, under few callers and under many. */
export const sweep: Readonly<Record<string, Scenario>> = Object.fromEntries(
  (Object.keys(refusals) as Array<keyof typeof refusals>).flatMap((kind) =>
    [8, 64, 1024].flatMap((count) =>
      [0, 1, 10, 25, 50, 100].map((
        percent
      ) => [`${kind}, ${count} callers, ${percent}%`, badRows(count, kind, percent / 100)])
    )
  )
)
