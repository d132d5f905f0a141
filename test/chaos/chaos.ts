/** Concurrent callers on a server that keeps failing, then an audit of every call against the tables. */
import { Effect, Fiber } from "effect"
import { seeded } from "../support/random.ts"
import { audit } from "./audit.ts"
import { callUntil } from "./callers.ts"
import { startCluster } from "./cluster.ts"
import { injectFaults } from "./faults.ts"
import { waitFor } from "./wait.ts"
import { sharedTables, work } from "./work.ts"

/**
 * `blindRetry` shows that the audit can fail. It repeats a call whose fate is unknown, as a naive batcher would, and
 * places orders the naive way.
 */
export const modes = ["default", "exactlyOnce", "blindRetry"]

/** Each round has new servers and its own audit, so a long run needs no more memory or disk than one round. */
const faultsInRound = 2500

const faultsUnderLoad = async (mode, cluster, count, seed, signal) => {
  const calls = Object.fromEntries(Object.keys(work).map((name) => [name, []]))
  let over = false
  const processes = [{ maxConnections: 10 }, { maxConnections: 1 }, { maxConnections: 6, ordered: false }]
  const batchers = processes.map((options, i) =>
    callUntil(() => over, mode, cluster, calls, seeded(seed + 1 + i), options)
  )
  const fiber = Effect.runFork(Effect.all(batchers, { concurrency: "unbounded" }))
  const hasEnded = () => signal.aborted || fiber.pollUnsafe() !== undefined
  try {
    await waitFor("the first calls", () => hasEnded() || calls.insert.length > 100)
    const faults = await injectFaults(cluster, count, seeded(seed), hasEnded)
    over = true
    await waitFor("every call to settle", hasEnded)
    signal.throwIfAborted()
    await Effect.runPromise(Fiber.join(fiber))
    return { calls, faults }
  } finally {
    await Effect.runPromise(Fiber.interrupt(fiber))
  }
}

const addTo = (totals, name, counts) => {
  totals[name] ??= {}
  for (const [key, count] of Object.entries(counts)) totals[name][key] = (totals[name][key] ?? 0) + count
}

const runRound = async (report, mode, count, seed, signal) => {
  const cluster = await startCluster()
  try {
    await cluster.query([sharedTables, ...Object.values(work).map(({ tables }) => tables)].join(";"))
    const { calls, faults } = await faultsUnderLoad(mode, cluster, count, seed, signal)
    cluster.proxy.close()
    // Nothing that was abandoned may still be on its way into a table.
    await cluster.restart("fast")
    for (const [name, counts] of Object.entries(faults)) addTo(report.faults, name, counts)
    for (const [name, kind] of Object.entries(work)) {
      const { counts, examples } = audit(kind, calls[name], await cluster.query(kind.stored))
      addTo(report.work, name, counts)
      addTo(report, "total", counts)
      report.examples.push(...examples.map((example) => `${name}, ${example}`))
    }
  } finally {
    await cluster.remove()
  }
}

export const runChaos = async (mode, faultCount, seed, signal) => {
  const report = { faults: {}, work: {}, examples: [] }
  for (let done = 0; done < faultCount; done += faultsInRound) {
    await runRound(report, mode, Math.min(faultsInRound, faultCount - done), seed + done, signal)
  }
  return report
}
