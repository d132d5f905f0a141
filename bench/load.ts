/** `pg-batcher load`, as a whole command with its start-up. */
import { Effect } from "effect"
import { execFile } from "node:child_process"
import * as fs from "node:fs/promises"
import { promisify } from "node:util"
import { scratchFolder } from "../test/support/server.ts"
import { contest, fewer, type Scenario } from "./contest.ts"
import { timed } from "./drivers.ts"
import { connect } from "./rivals.ts"
import { refusals, users, type Workload } from "./workloads.ts"

const run = promisify(execFile)

const csvFile = Effect.fnUntraced(function*({ columns, row }: Workload, count: number) {
  const folder = yield* Effect.acquireRelease(
    Effect.promise(scratchFolder),
    (made) => Effect.promise(() => fs.rm(made, { recursive: true }))
  )
  const lines = Array.from({ length: count }, (_, i) => `${columns.map(([name]) => row(i)[name])}\n`)
  yield* Effect.promise(() =>
    fs.writeFile(`${folder}/users.csv`, `${columns.map(([name]) => name)}\n${lines.join("")}`)
  )
  return `${folder}/users.csv`
})

const load = (file: string, url: string) => async () => {
  const startedAt = performance.now()
  // Status 2 means that rows were rejected.
  const { stdout } = await run(process.execPath, [
    "dist/cli/main.js",
    "load",
    file,
    "--table=users",
    "--url",
    url,
    "--json"
  ])
    .catch((error) => error.code === 2 ? error as { stdout: string } : Promise.reject(error))
  const { rejected, written } = JSON.parse(stdout) as { rejected: number; written: number }
  return { written, refused: rejected, seconds: (performance.now() - startedAt) / 1000, cpuMicros: NaN }
}

const againstCopy: Scenario = Effect.fnUntraced(function*({ bulkRows, rounds, server }) {
  const file = yield* csvFile(users, bulkRows)
  const copy = `\\copy users (name, balance, created_date) FROM '${file}' (FORMAT csv, HEADER)`
  const psql = async () => ({
    ...await timed(bulkRows, () => run("psql", ["-X", server.url, "-c", copy])),
    cpuMicros: NaN
  })
  const hasPsql = yield* Effect.isSuccess(Effect.tryPromise(() => run("psql", ["--version"])))
  return yield* contest(yield* connect(server.url), users, {
    "pg-batcher load": load(file, server.url),
    ...hasPsql && { "psql \\copy": psql }
  }, fewer(rounds))
})

/** A tenth of the rows are refused by the server, against the same load with none. */
const againstClean = (kind: keyof typeof refusals): Scenario =>
  Effect.fnUntraced(function*({ bulkRows, rounds, server }) {
    const [flawed, count] = [refusals[kind](0.1), Math.min(10_000, bulkRows)]
    return yield* contest(yield* connect(server.url), flawed, {
      "pg-batcher load": load(yield* csvFile(flawed, count), server.url),
      "with no bad rows": load(yield* csvFile(refusals[kind](0), count), server.url)
    }, fewer(rounds))
  })

export const loadScenarios: Readonly<Record<string, Scenario>> = {
  "load": againstCopy,
  "load, 10% duplicates": againstClean("duplicates"),
  "load, 10% by trigger": againstClean("trigger refusals")
}
