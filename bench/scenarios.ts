/** What is measured. */
import { Effect, Stream } from "effect"
import { Readable } from "node:stream"
import { pipeline } from "node:stream/promises"
import { catalogScenarios } from "./catalog.ts"
import { clientScenarios } from "./client.ts"
import { contest, fewer, type Run, type Scenario } from "./contest.ts"
import { closedLoop, timed } from "./drivers.ts"
import { loadScenarios } from "./load.ts"
import { lockScenarios } from "./locks.ts"
import { production } from "./production.ts"
import { connect, direct, makeBatcher, makeRivals, type Rival, tableOf } from "./rivals.ts"
import { serviceScenarios } from "./services.ts"
import { tableScenarios } from "./tables.ts"
import { textScenarios } from "./text.ts"
import { tpccScenarios } from "./tpcc.ts"
import { refusals, renamed, upserts, users, wide, type Workload } from "./workloads.ts"

const batchers: ReadonlyArray<Rival> = ["batcher", "SqlResolver", "DataLoader"]
const usual: ReadonlyArray<Rival> = [...batchers, direct]
const everyDriver: ReadonlyArray<Rival> = [...usual, "INSERT, pg", "INSERT, postgres.js"]

const callers = (count: number, workload: Workload, names: ReadonlyArray<Rival>, returning = false) =>
  Effect.fnUntraced(function*({ millis, rounds, server }: Run) {
    const clients = yield* connect(server.url)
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

const manyTables: Scenario = Effect.fnUntraced(function*({ millis, rounds, server }) {
  const clients = yield* connect(server.url)
  const batcher = yield* makeBatcher(clients)
  const workloads = Array.from({ length: 12 }, (_, i) => renamed(users, `users${i}`))
  const rivals = yield* Effect.forEach(workloads, (workload) => makeRivals(clients, workload, false, batcher))
  const inTurn = (name: "batcher" | typeof direct) => {
    let next = 0
    return () => closedLoop({ effect: (row) => rivals[next++ % rivals.length][name].effect(row) }, users, 16, millis)
  }
  return yield* contest(
    clients,
    workloads,
    { batcher: inTurn("batcher"), [direct]: inTurn(direct) },
    rounds
  )
})

/** With turns twice as long, for the rows that are quoted most, and so that 8,192 callers are each answered many times. */
const longer = (scenario: Scenario): Scenario => (run) => scenario({ ...run, millis: run.millis * 2 })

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
  }, fewer(rounds))
})

/** In each, the first contender is the one that the others are compared with. */
export const scenarios: Readonly<Record<string, Scenario>> = {
  "1 caller": longer(callers(1, users, everyDriver)),
  "8 callers": callers(8, users, usual),
  "64 callers": callers(64, users, usual),
  "1,024 callers": longer(callers(1024, users, [...everyDriver, "INSERT, multiplexed", "DataLoader, from fibers"])),
  "8,192 callers": longer(callers(8192, users, batchers)),
  ...clientScenarios,
  "returning": callers(1024, users, batchers, true),
  "upserts": callers(1024, upserts, batchers),
  "wide table": callers(1024, wide, usual),
  // The other batchers would fail a bad row's neighbours too.
  "1% duplicates": badRows(1024, "duplicates", 0.01, true),
  "10% duplicates": badRows(1024, "duplicates", 0.1),
  "10% duplicates, 8": badRows(8, "duplicates", 0.1),
  "5% missing parents": badRows(1024, "missing parents", 0.05),
  "20% overflows": badRows(64, "overflows", 0.2),
  "12 tables": manyTables,
  ...lockScenarios,
  ...serviceScenarios,
  ...tableScenarios,
  ...textScenarios,
  ...tpccScenarios,
  "exactlyOnce": callers(1024, users, ["batcher, exactlyOnce", "batcher"]),
  "sink": sink,
  ...loadScenarios,
  "production": production,
  // Last, since they leave the catalog large.
  ...catalogScenarios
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
