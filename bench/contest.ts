/** Runs contenders in turn, round after round, and checks each run against the table. */
import { Effect, type Scope } from "effect"
import type { Server } from "../test/support/server.ts"
import type { Sample } from "./drivers.ts"
import type { Clients } from "./rivals.ts"
import type { Workload } from "./workloads.ts"

export type Contenders = Readonly<Record<string, () => Promise<Sample>>>

/** For each contender, a sample from each round. */
export type Results = Readonly<Record<string, ReadonlyArray<Sample>>>

export interface Run {
  readonly server: Server
  readonly rounds: number
  /** How long each contender runs in a round. */
  readonly millis: number
  readonly bulkRows: number
}

export type Scenario = (run: Run) => Effect.Effect<Results, unknown, Scope.Scope>

export const median = (values: ReadonlyArray<number>): number => {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** Answers a second, so that it means something even when every row is refused. */
export const rate = ({ refused = 0, seconds, written }: Sample): number => (written + refused) / seconds

/** The contest checks one count. This fails a turn unless the query finds the rest in order too. */
export const checked = ({ pool }: Clients, query: string, turn: () => Promise<Sample>) => async () => {
  const sample = await turn()
  const { rows: [{ ok }] } = await pool.query(`SELECT (${query}) AS ok`)
  if (ok && !sample.refused) return sample
  throw new Error(`${sample.refused} calls failed, and this is ${ok}: ${query}`)
}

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
    const results = Object.fromEntries(names.map((name) => [name, [] as Array<Sample>]))
    // Round 0 warms up. The order turns, so that no one always follows the same rival's garbage.
    for (let round = 0; round <= rounds; round++) {
      for (const name of names.map((_, i) => names[(i + round) % names.length])) {
        yield* run([...workloads.flatMap(({ seed = [], table }) => [`TRUNCATE ${table}`, seed].flat()), "CHECKPOINT"])
        const before = yield* countRows
        const cpu = process.cpuUsage()
        const sample = yield* Effect.promise(contenders[name])
        const { system, user } = process.cpuUsage(cpu)
        const stored = (yield* countRows) - before
        const expected = workload.key === undefined
          ? sample.written
          : new Set(Array.from({ length: sample.written }, (_, i) => workload.row(i)[workload.key!])).size
        if (stored !== expected || rate(sample) === 0) {
          throw new Error(`${name}: ${stored} rows are stored, not ${expected}`)
        }
        if (round > 0) results[name].push({ cpuMicros: system + user, ...sample })
      }
    }
    return results as Results
  }
)
