/** Concurrent callers on a server that keeps failing, then an audit of every call against the table. */
import { PgClient } from "@effect/sql-pg"
import { Effect, Exit, Logger, Option, Redacted, Schema } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import pg from "pg"
import { range, told } from "../support/calls.ts"
import { startProxy } from "../support/proxy.ts"
import { seeded } from "../support/random.ts"
import { startServer } from "../support/server.ts"

/** `blindRetry` repeats a call whose fate is unknown, as a naive batcher would, to show that the audit can fail. */
export type Mode = "default" | "exactlyOnce" | "blindRetry"

// No unique key, so that a row written twice shows.
const row = Schema.Struct({ call: Schema.Int, ok: Schema.Boolean })
const Plain = Table.make("calls", { row })
const Returning = Table.make("calls", { row, returning: Schema.Struct({ id: Schema.Int }) })

const query = async (url, text) => {
  const client = new pg.Client(url).on("error", () => {})
  await client.connect()
  return await client.query(text).finally(() => client.end())
}

const injectFaults = async (server, proxy, count, random) => {
  const tally = {}
  for (const i of range(count)) {
    // Waits for a write to get through, so that every fault meets traffic.
    const kind = i % 50 === 25 ? "crash" : random.pick(["dropAnswer", "dropRequest", "abandon", "cut", "terminate"])
    const sabotage = ["dropAnswer", "dropRequest", "abandon"].includes(kind) ? kind : undefined
    let skip = random.int(5)
    await new Promise((resolve) =>
      proxy.sabotage((request) => {
        if (skip-- > 0 || request.length < 30) return undefined
        proxy.sabotage(() => undefined)
        resolve()
        return sabotage
      })
    )
    if (kind === "cut") proxy.cut()
    if (kind === "crash") await server.stop("immediate").then(server.start)
    if (kind === "terminate") {
      await query(server.url, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'chaos'")
    }
    tally[kind] = (tally[kind] ?? 0) + 1
    await new Promise((resolve) => setTimeout(resolve, 20 + random.int(40)))
  }
  return tally
}

const callUntil = Effect.fnUntraced(function*(mode, isOver, calls) {
  const batcher = yield* Batcher.make({ exactlyOnce: mode === "exactlyOnce" })
  const oneCall = Effect.suspend(() => {
    const id = calls.length
    const call = { rows: 1 + id % 3, bad: id % 211 === 0, returning: id % 1000 >= 700 }
    calls.push(call)
    const rows = range(call.rows).map(() => ({ call: id, ok: !call.bad }))
    return batcher.insertMany(call.returning ? Returning : Plain, rows).pipe(
      Effect.retry({ while: (error) => mode === "blindRetry" && error.written === "unknown" }),
      Effect.exit,
      Effect.map((exit) => call.exit = exit)
    )
  })
  const caller = Effect.whileLoop({ while: () => !isOver(), body: () => oneCall, step: () => {} })
  yield* Effect.all(range(40).map(() => caller), { concurrency: "unbounded" })
}, Effect.scoped)

const audit = (calls, stored) => {
  const report = { calls: calls.length, written: 0, unknown: 0, notWritten: 0, lost: 0, twice: 0, misreported: 0 }
  calls.forEach(({ bad, exit, returning, rows }, id) => {
    const ids = stored.get(id) ?? []
    if (ids.length > rows) report.twice++
    if (Exit.isSuccess(exit)) {
      report.written++
      if (ids.length < rows) report.lost++
      if (returning ? String(exit.value.map((r) => r.id)) !== String(ids) : exit.value !== rows) report.misreported++
    } else if (told(exit) === "CommitUnknown") {
      report.unknown++
      if (ids.length % rows !== 0) report.misreported++
    } else {
      report.notWritten++
      const isTyped = Option.isSome(Exit.findErrorOption(exit))
      if (ids.length > 0 || !isTyped || (told(exit) === "23514" && !bad)) report.misreported++
    }
  })
  return report
}

export const runChaos = async (mode: Mode, faultCount: number, seed: number) => {
  const server = await startServer()
  const proxy = await startProxy(server.port)
  try {
    await query(server.url, "CREATE TABLE calls (id serial, call int, ok bool CHECK (ok))")
    const calls = []
    let over = false
    const client = PgClient.layer({ url: Redacted.make(proxy.url), applicationName: "chaos" })
    // Two batchers, each with its own pool, as two processes would have.
    const callers = Promise.all(
      range(2).map(() =>
        callUntil(mode, () => over, calls).pipe(Effect.provide([client, Logger.layer([])]), Effect.runPromise)
      )
    )
    const faulting = (async () => {
      while (calls.length < 500 && !over) await new Promise((resolve) => setTimeout(resolve, 10))
      return await injectFaults(server, proxy, faultCount, seeded(seed))
    })()
    const faults = await Promise.race([faulting, callers]).finally(() => over = true)
    await callers
    proxy.close()
    // Nothing that was abandoned may still be on its way into the table.
    await server.stop("fast").then(server.start)
    const { rows } = await query(server.url, "SELECT call, array_agg(id ORDER BY id) AS ids FROM calls GROUP BY call")
    return { faults, ...audit(calls, new Map(rows.map(({ call, ids }) => [call, ids]))) }
  } finally {
    proxy.close()
    await server.remove()
  }
}

export const isTruthful = (mode: Mode, report): boolean =>
  report.written > 0 && report.lost + report.twice + report.misreported === 0
  && (mode !== "exactlyOnce" || report.unknown === 0)
