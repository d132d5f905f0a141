/** Runs contenders in turn, round after round, and checks each run against the table. */
import { Effect } from "effect"
import type { Sample } from "./drivers.ts"
import type { Clients } from "./rivals.ts"
import type { Workload } from "./workloads.ts"

export type Contenders = Readonly<Record<string, () => Promise<Sample>>>

/** For each contender, a sample from each round. */
export type Results = Readonly<Record<string, ReadonlyArray<Sample>>>

export const median = (values: ReadonlyArray<number>): number => {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

export const rate = ({ seconds, written }: Sample): number => written / seconds

export const contest = Effect.fnUntraced(
  function*({ sql }: Clients, workload: Workload, contenders: Contenders, rounds: number) {
    yield* sql.unsafe(`DROP TABLE IF EXISTS ${workload.table}`)
    yield* sql.unsafe(workload.ddl)
    const names = Object.keys(contenders)
    const results = Object.fromEntries(names.map((name) => [name, [] as Array<Sample>]))
    // Round 0 warms up. The order turns, so that no one always follows the same rival's garbage.
    for (let round = 0; round <= rounds; round++) {
      for (const name of names.map((_, i) => names[(i + round) % names.length])) {
        yield* sql.unsafe(`TRUNCATE ${workload.table}`)
        yield* sql.unsafe("CHECKPOINT")
        const sample = yield* Effect.promise(contenders[name])
        const [{ stored }] = yield* sql.unsafe<{ stored: number }>(
          `SELECT count(*)::int AS stored FROM ${workload.table}`
        )
        const expected = workload.key === undefined
          ? sample.written
          : new Set(Array.from({ length: sample.written }, (_, i) => workload.row(i)[workload.key!])).size
        if (stored !== expected || stored === 0) throw new Error(`${name}: ${stored} rows are stored, not ${expected}`)
        if (round > 0) results[name].push(sample)
      }
    }
    return results as Results
  }
)
