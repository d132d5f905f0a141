// Usage: npm run chaos -- [faults for each mode] [seed]
import { isTruthful, runChaos } from "./chaos.ts"

const [faults = 1000, seed = 1] = process.argv.slice(2).map(Number)

for (const mode of ["default", "exactlyOnce", "blindRetry"]) {
  const report = await runChaos(mode, mode === "blindRetry" ? Math.min(faults, 100) : faults, seed)
  const asExpected = mode === "blindRetry" ? report.twice > 0 : isTruthful(mode, report)
  console.log(
    `${mode}: the audit ${isTruthful(mode, report) ? "passed" : "failed"}${asExpected ? ", as it should" : ""}`
  )
  console.log(JSON.stringify(report))
  if (!asExpected) process.exitCode = 1
}
