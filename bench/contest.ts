/** Runs contenders in turn, round after round, and checks each run against the table. */
import { Effect, type Scope } from "effect"
import type { Server } from "../test/support/server.ts"
import type { Sample } from "./drivers.ts"
import type { Clients } from "./rivals.ts"
import { type ServerCost, serverMeter } from "./serverCost.ts"
import type { Workload } from "./workloads.ts"

export type Contenders = Readonly<Record<string, () => Promise<Sample>>>

export type Turn = Sample & { readonly server: ServerCost }

/** For each contender, its turn in each round. */
export type Results = Readonly<Record<string, ReadonlyArray<Turn>>>

export interface Run {
  readonly server: Server
  /** After the warm-up. With none, the warm-up is what is reported. */
  readonly rounds: number
  /** How long each contender runs in a round. */
  readonly millis: number
  readonly bulkRows: number
  readonly searchPaths: number
}

/** The rounds for work whose turns take seconds. */
export const fewer = (rounds: number): number => Math.min(rounds, 3)

export type Scenario = (run: Run) => Effect.Effect<Results, unknown, Scope.Scope>

/** Answers a second, so that it means something even when every row is refused. */
export const rate = ({ refused = 0, seconds, written }: Sample): number => (written + refused) / seconds

/** The contest checks one count. This fails a turn unless the query finds the rest in order too. */
export const checked = ({ pool }: Clients, query: string, turn: () => Promise<Sample>) => async () => {
  const sample = await turn()
  const { rows: [{ ok }] } = await pool.query(`SELECT (${query}) AS ok`)
  if (ok && !sample.refused) return sample
  throw new Error(`${sample.refused} calls failed, and this is ${ok}: ${query}`)
}

/** V8 is still compiling during a writer's first thousands of calls, so slow work gets more rounds to warm up. */
const [warmCalls, mostWarmUps] = [5000, 6]

export const contest = Effect.fnUntraced(
  function*({ sql }: Clients, tables: Workload | ReadonlyArray<Workload>, contenders: Contenders, rounds: number) {
    const workloads = [tables].flat()
    const [workload] = workloads
    const run = (statements: ReadonlyArray<string>) =>
      Effect.forEach(statements, (text) => sql.unsafe<{ rows: number }>(text).unprepared)
    const countRows = Effect.map(
      run([
        `SELECT (${
          workloads.map(({ count, table }) => `(${count ?? `SELECT count(*) FROM ${table}`})`).join(" + ")
        })::int AS rows`
      ]),
      ([[{ rows }]]) => rows
    )
    yield* run(workloads.flatMap(({ ddl, table }) => [`DROP TABLE IF EXISTS ${table}`, ...ddl]))
    const names = Object.keys(contenders)
    const results = Object.fromEntries(names.map((name) => [name, [] as Array<Turn>]))
    const startMeter = yield* serverMeter(sql)
    // Round 0 warms up. The order turns, so that no one always follows the same rival's garbage.
    for (let round = 0, warmUps = 1; round <= rounds; round++) {
      let isCold = false
      for (const name of names.map((_, i) => names[(i + round) % names.length])) {
        // The seed follows the checkpoint, or the turn's WAL would be mostly images of the seeded pages.
        yield* run([
          ...workloads.map(({ empty, table }) => empty ?? `TRUNCATE ${table}`),
          "CHECKPOINT",
          ...workloads.flatMap(({ seed = [] }) => seed)
        ])
        const before = yield* countRows
        const readMeter = yield* startMeter
        const cpu = process.cpuUsage()
        const sample = yield* Effect.uninterruptible(Effect.promise(contenders[name]))
        const { system, user } = process.cpuUsage(cpu)
        const server = yield* readMeter
        const stored = (yield* countRows) - before
        const expected = workload.key === undefined
          ? sample.written
          : new Set(Array.from({ length: sample.written }, (_, i) => workload.row(i)[workload.key!])).size
        if (stored !== expected || rate(sample) === 0) {
          throw new Error(`${name}: ${stored} rows are stored, not ${expected}`)
        }
        if (sample.refused && !workload.hasBadRows) throw new Error(`${name}: ${sample.refused} good calls failed`)
        if (round > 0 || rounds === 0) results[name].push({ cpuMicros: system + user, ...sample, server })
        isCold ||= round === 0 && sample.written * warmUps < warmCalls && sample.seconds < 1.2
          && sample.heapGrowth === undefined
      }
      if (isCold && rounds > 0 && warmUps++ < mostWarmUps) round--
    }
    return results as Results
  }
)
