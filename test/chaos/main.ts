import { wrongs } from "./audit.ts"
import { modes, runChaos } from "./chaos.ts"
import { fewestFaults } from "./faults.ts"

const args = process.argv.slice(2)
const chosen = modes.filter((mode) => args.includes(mode))
const numbers = args.filter((arg) => !modes.includes(arg)).map(Number)
const [faults = 1000, seed = 1] = numbers
if (numbers.length > 2 || !numbers.every(Number.isInteger) || faults < fewestFaults) {
  console.error(`Usage: npm run chaos -- [faults for each mode, from ${fewestFaults}] [seed] [${modes.join(" | ")}]`)
  process.exit(2)
}

// The servers would outlive a process that simply died.
const stopping = new AbortController()
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stopping.abort())

const namesWhere = (table, test) => Object.keys(table).filter((name) => test(table[name]))

/** What a run did not put to the test. */
const gapsIn = (report) => [
  ...namesWhere(report.faults, ({ tookEffect }) => tookEffect === 0).map((name) => `No ${name} fault took effect`),
  ...namesWhere(report.work, ({ written }) => written === 0).map((name) => `No ${name} call was written`)
]

for (const mode of chosen.length > 0 ? chosen : modes) {
  const isControl = mode === "blindRetry"
  const started = performance.now()
  const report = await runChaos(mode, isControl ? fewestFaults : faults, seed, stopping.signal)
  const { total } = report
  const passed = wrongs.every((name) => total[name] === 0) && (mode !== "exactlyOnce" || total.unknown === 0)
  const { partial, wrongTenant } = report.work.orders
  const asExpected = isControl ? total.twice > 0 && partial > 0 && wrongTenant > 0 : passed
  const seconds = Math.round((performance.now() - started) / 1000)
  console.log(`${mode}: the audit ${passed ? "passed" : "failed"}${asExpected ? ", as it should" : ""} (${seconds} s)`)
  console.table(report.faults)
  console.table({ ...report.work, total })
  const problems = isControl ? [] : [...gapsIn(report), ...report.examples.slice(0, 20)]
  for (const problem of problems) console.log(problem)
  if (!asExpected || problems.length > 0) process.exitCode = 1
}
