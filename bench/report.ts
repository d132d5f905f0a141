/** Results as Markdown. */
import { rate, type Results } from "./contest.ts"
import { median } from "./drivers.ts"
import { type AllResults, medianRate, perCall, ratioTo, rounded, times, type Turns } from "./figures.ts"
import { scenes } from "./production.ts"
import { direct } from "./rivals.ts"
import { gains, headlines, targets } from "./selection.ts"

type Cells = ReadonlyArray<string>

const lines = (rows: ReadonlyArray<Cells>): string => rows.map((cells) => `| ${cells.join(" | ")} |`).join("\n")

/** A heading that ends with a colon has its column on the right. */
const table = (headings: Cells, rows: ReadonlyArray<Cells> = []): string =>
  lines([
    headings.map((heading) => heading.replace(/:$/, "")),
    headings.map((heading) => heading.endsWith(":") ? "--:" : "---"),
    ...rows
  ])

const ratioAndTarget = (work: string, results: Results, rival: string): Cells => {
  const [ratio, target] = [ratioTo(results, rival), targets[work]?.[rival]]
  return [times(ratio), target === undefined ? "" : `${target}×${ratio < target ? ", missed" : ""}`]
}

/** A round that fell behind has no true latency, and counts as the slowest. */
const latency = (turns: Turns, key: "p50" | "p99"): string =>
  rounded(median(turns.map((turn) => turn.fellBehind ? Infinity : turn[key]!)), 2) || "–"

const lateness = (turns: Turns): string => {
  const behind = turns.filter((turn) => turn.fellBehind).length
  if (behind === 0) return ""
  return `${behind * 2 >= turns.length ? "Cannot keep up: fell" : "Fell"} behind in ${behind} of ${turns.length} rounds`
}

const notes = (turns: Turns): string => {
  const [{ heapGrowth, p50 }] = turns
  if (heapGrowth) return `Heap growth: ${(heapGrowth.bytes / 1e6).toFixed(1)} MB in ${rounded(heapGrowth.calls)} calls`
  if (p50 === undefined) return ""
  return `p50 ${latency(turns, "p50")} ms, p99 ${latency(turns, "p99")} ms. ${lateness(turns)}`.trim()
}

const serverCosts = (turns: Turns): Cells => [
  rounded(perCall(turns, ({ server }) => server.cpuMicros)),
  rounded(perCall(turns, ({ server }) => server.commits), 2),
  rounded(perCall(turns, ({ server }) => server.walBytes))
]

const costHeadings = ["Server CPU, µs a row:", "Commits a row:", "WAL bytes a row:"]

export const fullHead = table(
  ["Work", "Writer", "Calls/s:", "Range:", "First ÷ this:", "Target:", "Node CPU, µs a call:", "Notes"]
)

export const fullRows = (work: string, results: Results): string =>
  lines(
    Object.entries(results).map(([name, turns], i) => [
      i === 0 ? work : "",
      name,
      rounded(medianRate(turns)),
      `${rounded(Math.min(...turns.map(rate)))}–${rounded(Math.max(...turns.map(rate)))}`,
      ...i === 0 ? ["", ""] : ratioAndTarget(work, results, name),
      rounded(perCall(turns, (turn) => turn.cpuMicros!)),
      notes(turns)
    ])
  )

export const summary = (all: AllResults): string => {
  const against = (work: string, rival: string) => times(ratioTo(all[work], rival))
  const many = "1,024 callers"
  const cpu = (name: string) => rounded(perCall(all[many][name], ({ server }) => server.cpuMicros))
  return [
    `With 1,024 callers that each await one row, the batcher writes ${
      rounded(medianRate(all[many].batcher))
    } rows a second.`,
    `That is ${against(many, direct)} the rate of one INSERT for each row, ${against(many, "SqlResolver")} that of`,
    `Effect's \`SqlResolver\`, and ${against(many, "DataLoader")} that of a bare DataLoader.`,
    ...cpu(direct)
      ? [`A row takes ${cpu("batcher")} µs of the server's CPU, against ${cpu(direct)} µs for its own INSERT.`]
      : [],
    `Eight callers get ${against("8 callers", direct)} the direct rate, and a lone caller ${
      against("1 caller", direct)
    }.`
  ].join(" ")
}

export const headlineTable = (all: AllResults): string =>
  table(
    ["Work", "Callers:", "Calls/s:", "Against", "Its calls/s:", "Ratio:", "Target:"],
    headlines.map(([title, callers, work, rival]) => [
      title,
      callers.toLocaleString("en"),
      rounded(medianRate(Object.values(all[work])[0])),
      rival === direct || rival === "direct" ? "direct statements" : rival,
      rounded(medianRate(all[work][rival])),
      ...ratioAndTarget(work, all[work], rival)
    ])
  )

/** Of whichever of its kinds of work were run. */
export const gainTable = (all: AllResults): string =>
  table(
    ["Work", "Callers:", "Writer", ...costHeadings],
    gains.filter(([, , work]) => work in all).flatMap(([title, callers, work, rival]) => [
      [title, callers.toLocaleString("en"), "direct", ...serverCosts(all[work][rival])],
      ["", "", "batcher", ...serverCosts(Object.values(all[work])[0])]
    ])
  )

export const productionTable = (results: Results): string => {
  const [[{ roundTripMillis }]] = Object.values(results)
  const rows = table(
    ["Writes/s due:", "Writer", "Written/s:", "p50, ms:", "p99, ms:", ...costHeadings, "Notes"],
    Object.entries(results).map(([name, turns]) => [
      rounded(scenes[name].load),
      scenes[name].writer,
      rounded(medianRate(turns)),
      latency(turns, "p50"),
      latency(turns, "p99"),
      ...serverCosts(turns),
      lateness(turns)
    ])
  )
  return `${rows}\n\nWith no load, a round trip over the link took ${rounded(roundTripMillis!, 2)} ms.`
}

/** The batcher's rate over the direct one's, with a column for each share of bad rows. */
export const sweepTable = (all: AllResults): string => {
  const [rows, shares] = [new Map<string, Array<string>>(), new Set<string>()]
  for (const [work, results] of Object.entries(all)) {
    const [, name, share] = /^(.*), (\d+%)$/.exec(work)!
    shares.add(`${share}:`)
    rows.set(name, [...rows.get(name) ?? [], ratioTo(results, direct).toFixed(2)])
  }
  return table(["Bad rows", ...shares], Array.from(rows, (row) => row.flat()))
}
