/** What a turn costs the server. It must be one that the benchmark started, since its processes are read from /proc. */
import { Effect } from "effect"
import type { SqlClient } from "effect/sql"
import * as fs from "node:fs"

export interface ServerCost {
  /** `NaN` where there is no /proc. */
  readonly cpuMicros: number
  /** Transaction ids used, since the server's count of commits lags. A savepoint or a rollback that wrote uses one too. */
  readonly commits: number
  readonly walBytes: number
}

/** /proc counts in hundredths of a second, whatever the kernel's own tick. */
const microsPerTick = 10_000

/** Empty if the process has just ended. */
const readProc = (pid: string, file: string): string => {
  try {
    return fs.readFileSync(`/proc/${pid}/${file}`, "utf8")
  } catch {
    return ""
  }
}

/** Of the postmaster and its children, with those that have ended. */
const cpuMicrosOf = (postmaster: string): number => {
  const children = readProc(postmaster, `task/${postmaster}/children`).match(/\d+/g)
  if (children === null) return NaN
  const nanos = [postmaster, ...children].map((pid) => Number(readProc(pid, "schedstat").split(" ")[0]))
  // cutime and cstime, counted from the end of the program's name.
  const [user, system] = readProc(postmaster, "stat").split(") ").at(-1)!.split(" ").slice(13, 15).map(Number)
  return nanos.reduce((a, b) => a + b) / 1000 + (user + system) * microsPerTick
}

/** Gives an effect that starts a measurement, which in turn gives the effect that ends it. */
export const serverMeter = Effect.fnUntraced(function*(sql: SqlClient.SqlClient) {
  const [{ pid }] = yield* sql<{ pid: string }>`SELECT split_part(pg_read_file('postmaster.pid'), chr(10), 1) AS pid`
  const totals = Effect.map(
    sql<{ commits: number; walBytes: number }>`SELECT pg_snapshot_xmax(pg_current_snapshot())::text::float8 AS commits,
      (pg_current_wal_insert_lsn() - '0/0')::float8 AS "walBytes"`,
    ([counts]): ServerCost => ({ ...counts, cpuMicros: cpuMicrosOf(pid) })
  )
  return Effect.map(totals, (before) =>
    Effect.map(totals, (after): ServerCost => ({
      cpuMicros: after.cpuMicros - before.cpuMicros,
      commits: after.commits - before.commits,
      walBytes: after.walBytes - before.walBytes
    })))
})
