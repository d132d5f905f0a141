/** Holds what each call was told against what is stored. */
import { Exit } from "effect"
import { inspect, isDeepStrictEqual } from "node:util"
import { range, told } from "../support/calls.ts"

const outcomes = ["written", "unknown", "notWritten", "resumed"]
export const wrongs = ["lost", "twice", "partial", "misreported", "wrongTenant", "wrongCheckpoint"]

/** Only a cancel or a timeout may fail a good call. No outage here outlasts the retries. */
export const isExcusable = (exit) => ["57014", "25P04"].includes(told(exit))

/** A list of findings, each of which marks the outcomes and wrongs to count. */
export const judgeCall = ({ bad, exit, size }, rows, result = (own) => own.length) => {
  const own = rows.filter((row) => !row.skipped)
  const isWhole = range(size).every((part) => rows.some((row) => row.part === part))
  const twice = new Set(own.map((row) => row.part)).size < own.length
  const partial = own.length > 0 && (!isWhole || bad)
  if (Exit.isSuccess(exit)) {
    const misreported = bad || !isDeepStrictEqual(exit.value, result(own))
    return [{ written: true, twice, partial, lost: !isWhole, misreported }]
  }
  if (told(exit) === "CommitUnknown") return [{ unknown: true, twice, partial }]
  const isRightError = isExcusable(exit) || (bad && told(exit) === "23514")
  return [{ notWritten: true, twice, partial, misreported: own.length > 0 || !isRightError }]
}

const describe = (call, rows) =>
  JSON.stringify(
    { ...call, stored: rows.filter((row) => !row.skipped).map((row) => row.part) },
    function(key, value) {
      return key === "exit" ? told(this.exit) : value
    }
  )

/** Counts the findings for one kind of work, and describes the first few wrong calls. */
export const audit = ({ judge = judgeCall, result }, calls, stored) => {
  const rowsOf = calls.map(() => [])
  for (const row of stored.toSorted((a, b) => a.part - b.part)) {
    if (row.call < calls.length) rowsOf[row.call].push(row)
    else if (!row.skipped) throw new Error(`No call wrote ${inspect(row)}`)
  }
  const names = [...outcomes, ...wrongs]
  const counts = { calls: calls.length, ...Object.fromEntries(names.map((name) => [name, 0])) }
  const examples = []
  for (const call of calls) {
    const found = judge(call, rowsOf[call.id], result).flatMap((finding) => names.filter((name) => finding[name]))
    for (const name of found) counts[name]++
    if (examples.length < 2 && found.some((name) => wrongs.includes(name))) {
      examples.push(`${[...new Set(found)].join(", ")}: ${describe(call, rowsOf[call.id])}`)
    }
  }
  return { counts, examples }
}
