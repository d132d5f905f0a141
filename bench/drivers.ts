/** Ways of putting load on a writer. */
import { Effect } from "effect"
import type { Write } from "./rivals.ts"
import type { Workload } from "./workloads.ts"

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
}

/** Each caller awaits one row, then sends the next, until the time is up. */
export const closedLoop = async (write: Write, { row }: Workload, callers: number, millis: number): Promise<Sample> => {
  let [next, failed, running] = [0, 0, true]
  setTimeout(() => running = false, millis)
  const startedAt = performance.now()
  const each = Array.from({ length: callers })
  if ("promise" in write) {
    await Promise.all(each.map(async () => {
      while (running) {
        try {
          await write.promise(row(next++))
        } catch {
          failed++
        }
      }
    }))
  } else {
    const untilFailure = Effect.whileLoop({
      while: () => running,
      body: () => write.effect(row(next++)),
      step: () => {}
    })
    const caller: Effect.Effect<void> = Effect.catch(untilFailure, () => {
      failed++
      return caller
    })
    await Effect.runPromise(Effect.forEach(each, () => caller, { concurrency: "unbounded", discard: true }))
  }
  return { written: next - failed, refused: failed, seconds: (performance.now() - startedAt) / 1000 }
}

/** Rows arrive at a fixed rate, however slow the answers. Latency counts from when each was due. */
export const openLoop = (write: Write, { row }: Workload, perSecond: number, millis: number): Promise<Sample> =>
  new Promise((resolve, reject) => {
    const total = Math.floor(perSecond * millis / 1000)
    const latencies = new Float64Array(total)
    const startedAt = performance.now()
    let [sent, done] = [0, 0]
    const finish = (i: number) => {
      latencies[i] = performance.now() - (startedAt + i / perSecond * 1000)
      if (++done < total) return
      latencies.sort()
      const [p50, p99] = [0.5, 0.99].map((quantile) => latencies[Math.floor(total * quantile)])
      resolve({ written: total, seconds: (performance.now() - startedAt) / 1000, p50, p99 })
    }
    const timer = setInterval(() => {
      const due = Math.min(total, (performance.now() - startedAt) / 1000 * perSecond)
      while (sent < due) {
        const i = sent++
        if ("promise" in write) write.promise(row(i)).then(() => finish(i), reject)
        else {
          Effect.runFork(write.effect(row(i))).addObserver((exit) => exit._tag === "Success" ? finish(i) : reject(exit))
        }
      }
      if (sent === total) clearInterval(timer)
    }, 1)
  })

export const timed = async (written: number, run: () => Promise<unknown>): Promise<Sample> => {
  const startedAt = performance.now()
  await run()
  return { written, seconds: (performance.now() - startedAt) / 1000 }
}
