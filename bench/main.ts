// Usage: npm run bench -- [--only PATTERN] [--rounds N] [--sweep] [--quick] [--write]
import { Effect } from "effect"
import { cpus } from "node:os"
import { parseArgs } from "node:util"
import { startServer } from "../test/support/server.ts"
import type { Results } from "./contest.ts"
import { render, save } from "./pages.ts"
import { fullHead, fullRows, gainTable, productionTable, sweepTable } from "./report.ts"
import { effectClient } from "./rivals.ts"
import { scenarios, sweep } from "./scenarios.ts"
import { gains } from "./selection.ts"

const { values: flags } = parseArgs({
  options: {
    only: { type: "string", default: "" },
    rounds: { type: "string", default: "5" },
    sweep: { type: "boolean" },
    quick: { type: "boolean" },
    write: { type: "boolean" }
  }
})
if (flags.write && (flags.quick || flags.only || flags.sweep)) {
  throw new Error("--write records a full run: leave out --quick, --only and --sweep")
}
if (!/^[1-9]\d*$/.test(flags.rounds)) throw new Error("--rounds takes a whole number from 1 up")
const chosen = Object.entries(flags.sweep ? sweep : scenarios).filter(([work]) => new RegExp(flags.only).test(work))
if (chosen.length === 0) throw new Error(`No kind of work matches ${flags.only}`)

const size = flags.quick
  ? { rounds: 0, millis: 100, bulkRows: 5000, searchPaths: 100 }
  : { rounds: Number(flags.rounds), millis: flags.sweep ? 400 : 500, bulkRows: 500_000, searchPaths: 10_000 }

const describeMachine = Effect.fnUntraced(function*(url: string) {
  const sql = yield* effectClient(url)
  const [{ version }] = yield* sql`SELECT current_setting('server_version') AS version`
  return `${cpus().length} cores (${
    cpus()[0].model
  }) shared by Node ${process.versions.node} and PostgreSQL ${version}, `
    + `with fsync on. ${flags.quick ? "A quick run, whose figures mean nothing." : `Medians of ${size.rounds} rounds.`}`
}, Effect.scoped)

const benchmark = Effect.gen(function*() {
  const server = yield* Effect.acquireRelease(
    Effect.promise(() => startServer({ fsync: "on" })),
    (started) => Effect.promise(started.remove)
  )
  const machine = yield* describeMachine(server.url)
  console.log(`${machine}\n\n${fullHead}`)
  const all: Record<string, Results> = {}
  for (const [work, scenario] of chosen) {
    all[work] = yield* Effect.scoped(scenario({ server, ...size })).pipe(
      Effect.onError(() => Effect.sync(() => console.error(`Stopped in "${work}"`)))
    )
    if (work !== "production") console.log(fullRows(work, all[work]))
  }
  if (flags.sweep) console.log(`\n${sweepTable(all)}`)
  if (gains.some(([, , work]) => work in all)) console.log(`\n${gainTable(all)}`)
  if ("production" in all) console.log(`\n${productionTable(all.production)}`)
  console.log(`\nIt took ${Math.round(process.uptime())} s.`)
  if (flags.only || flags.sweep) return
  // Even without --write, so that a quick run finds a fault in the pages before a long one does.
  const files = render(all, machine)
  if (flags.write) save(files)
})

// An interruption stops the servers, which would outlive this process.
const stop = new AbortController()
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stop.abort())
await Effect.runPromise(Effect.scoped(benchmark), { signal: stop.signal })
