/** Ways of putting load on a writer. */
import { Cause, Effect } from "effect"
import type { Write } from "./rivals.ts"
import type { Row, Workload } from "./workloads.ts"

export interface Sample {
  /** Calls that were told that their row is written. */
  readonly written: number
  readonly refused?: number
  readonly seconds: number
  /** This process's, on all its threads. `NaN` if the work is done in another. */
  readonly cpuMicros?: number
  /** In milliseconds. */
  readonly p50?: number
  readonly p99?: number
  /** Whether the writer could not keep up with a fixed rate. */
  readonly fellBehind?: boolean
  /** Of an empty query over the link, before any load. */
  readonly roundTripMillis?: number
  /** What stayed on the heap after that many calls. */
  readonly heapGrowth?: { readonly bytes: number; readonly calls: number }
}

export const median = (values: ReadonlyArray<number>): number => {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** Each caller awaits one row, then sends the next, until the time is up or `calls` have been made. */
export const closedLoop = async (
  write: Write,
  { row }: Workload,
  callers: number,
  millis: number,
  calls = Infinity
): Promise<Sample> => {
  let [next, failed] = [0, 0]
  const timer = setTimeout(() => calls = 0, millis)
  const startedAt = performance.now()
  const each = Array.from({ length: callers })
  if ("promise" in write) {
    await Promise.all(each.map(async () => {
      while (next < calls) {
        try {
          await write.promise(row(next++))
        } catch {
          failed++
        }
      }
    }))
  } else {
    const untilFailure = Effect.gen(function*() {
      while (next < calls) yield* write.effect(row(next++))
    })
    const caller: Effect.Effect<void> = Effect.catch(untilFailure, () => {
      failed++
      return caller
    })
    await Effect.runPromise(Effect.forEach(each, () => caller, { concurrency: "unbounded", discard: true }))
  }
  clearTimeout(timer)
  return { written: next - failed, refused: failed, seconds: (performance.now() - startedAt) / 1000 }
}

/** What became of the writes of one open loop. */
export interface Arrivals {
  /** In milliseconds from when each was due. */
  readonly latencies: ReadonlyArray<number>
  readonly seconds: number
  readonly fellBehind: boolean
}

/** An open loop stops sending once a write has waited this long, so that a backlog cannot grow without end. */
const patienceMillis = 500
/** A backlog that grows more slowly shows as this much more latency at the end than at the start. A guess. */
const driftMillis = 100

const hasDrifted = (latencies: ReadonlyArray<number>): boolean => {
  const quarter = Math.ceil(latencies.length / 4)
  return median(latencies.slice(-quarter)) - median(latencies.slice(0, quarter)) > driftMillis
}

/** Rows arrive at random moments at a steady rate, however slow the answers. It fails if any write does. */
export const openLoop = (
  write: (row: Row) => Effect.Effect<unknown, unknown>,
  { row }: Workload,
  perSecond: number,
  millis: number
): Promise<Arrivals> =>
  new Promise((resolve, reject) => {
    const dueAt = Float64Array.from({ length: Math.ceil(perSecond * millis / 1000) }, () => Math.random() * millis)
      .sort()
    const latencies: Array<number> = []
    const startedAt = performance.now()
    const elapsed = () => performance.now() - startedAt
    let [sent, oldest, gaveUp] = [0, 0, false]
    const send = (i: number) => {
      latencies.push(NaN)
      Effect.runFork(Effect.gen(function*() {
        yield* write(row(i))
        latencies[i] = elapsed() - dueAt[i]
      })).addObserver((exit) => {
        if (exit._tag === "Success") return
        clearInterval(timer)
        reject(Cause.squash(exit.cause))
      })
    }
    const timer = setInterval(() => {
      const now = elapsed()
      while (oldest < sent && !Number.isNaN(latencies[oldest])) oldest++
      gaveUp ||= oldest < sent && now - dueAt[oldest] > patienceMillis
      while (!gaveUp && sent < dueAt.length && dueAt[sent] <= now) send(sent++)
      if (oldest < sent || (!gaveUp && now < millis)) return
      clearInterval(timer)
      resolve({ latencies, seconds: now / 1000, fellBehind: gaveUp || hasDrifted(latencies) })
    }, 1)
  })

/** One sample from open loops that ran side by side. */
export const sampleOf = (loops: ReadonlyArray<Arrivals>): Sample => {
  const latencies = Float64Array.from(loops.flatMap((loop) => loop.latencies)).sort()
  const [p50, p99] = [0.5, 0.99].map((quantile) => latencies[Math.floor(latencies.length * quantile)])
  const seconds = Math.max(...loops.map((loop) => loop.seconds))
  return { written: latencies.length, seconds, p50, p99, fellBehind: loops.some((loop) => loop.fellBehind) }
}

export const timed = async (written: number, run: () => Promise<unknown>): Promise<Sample> => {
  const startedAt = performance.now()
  await run()
  return { written, seconds: (performance.now() - startedAt) / 1000 }
}
