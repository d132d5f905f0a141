// Usage: npm run bench -- [--only PATTERN] [--rounds N] [--sweep] [--quick] [--write]
import { Effect } from "effect"
import * as fs from "node:fs"
import { cpus } from "node:os"
import { parseArgs } from "node:util"
import { startServer } from "../test/support/server.ts"
import type { Results } from "./contest.ts"
import { chart, sweepTable, tableHead, tableRows } from "./report.ts"
import { connect } from "./rivals.ts"
import { scenarios, sweep } from "./scenarios.ts"

const { values: flags } = parseArgs({
  options: {
    only: { type: "string", default: "" },
    rounds: { type: "string", default: "7" },
    sweep: { type: "boolean" },
    quick: { type: "boolean" },
    write: { type: "boolean" }
  }
})
if (flags.write && (flags.quick || flags.only || flags.sweep)) {
  throw new Error("--write records a full run: leave out --quick, --only and --sweep")
}
const size = flags.quick
  ? { rounds: 1, millis: 100, bulkRows: 10_000 }
  : { rounds: Number(flags.rounds), millis: flags.sweep ? 400 : 1000, bulkRows: 1_000_000 }

const server = await startServer({ fsync: "on" })
process.once("SIGINT", () => server.remove().then(() => process.exit(130)))

await Effect.gen(function*() {
  const [{ version }] = yield* Effect.scoped(
    Effect.flatMap(connect(server.url), ({ sql }) => sql`SELECT current_setting('server_version') AS version`)
  )
  const lines = [
    `${cpus().length} cores (${cpus()[0].model}) shared by Node ${process.versions.node} and PostgreSQL ${version}, `
    + `with fsync on. Medians of ${size.rounds} rounds.\n`,
    tableHead
  ]
  console.log(lines.join("\n"))
  const all: Record<string, Results> = {}
  for (const [work, scenario] of Object.entries(flags.sweep ? sweep : scenarios)) {
    if (!new RegExp(flags.only).test(work)) continue
    all[work] = yield* Effect.scoped(scenario({ server, ...size }))
    lines.push(tableRows(work, all[work]))
    console.log(lines.at(-1))
  }
  if (flags.sweep) console.log(`\n${sweepTable(all)}`)
  if (!flags.write) return
  const page = fs.readFileSync("docs/performance.md", "utf8")
  const figures = `\n\n${lines.join("\n")}\n\n`
  fs.writeFileSync("docs/performance.md", page.replace(/(?<=<!-- figures -->)[^]*?(?=<!-- end -->)/, figures))
  fs.writeFileSync("docs/performance.svg", chart(all))
}).pipe(Effect.runPromise).finally(server.remove)
