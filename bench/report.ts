/** Results as a Markdown table and as a chart. */
import { median, rate, type Results } from "./contest.ts"

const thousands = (perSecond: number): string => (perSecond / 1000).toFixed(perSecond < 20_000 ? 1 : 0)

/** Round by round, since the machine's speed drifts. */
const ratioOf = (first: Results[string], other: Results[string]): number =>
  median(other.map((sample, round) => rate(first[round]) / rate(sample)))

/** The batcher's rate over the direct one's, with a column for each share of bad rows. */
export const sweepTable = (all: Readonly<Record<string, Results>>): string => {
  const [rows, shares] = [new Map<string, Array<string>>(), new Set<string>()]
  for (const [work, results] of Object.entries(all)) {
    const [, name, share] = /^(.*), (\d+%)$/.exec(work)!
    const [batcher, direct] = Object.values(results)
    shares.add(share)
    rows.set(name, [...rows.get(name) ?? [], ratioOf(batcher, direct).toFixed(2)])
  }
  const lines = [
    ["Bad rows", ...shares],
    ["---", ...Array.from(shares, () => "--:")],
    ...Array.from(rows, (row) => row.flat())
  ]
  return lines.map((cells) => `| ${cells.join(" | ")} |`).join("\n")
}

export const tableHead = [
  "| Work | Writer | Thousand calls/s | Range | First ÷ this | CPU, µs a call | Latency, ms |",
  "| --- | --- | --: | --: | --: | --: | --- |"
].join("\n")

export const tableRows = (work: string, results: Results): string => {
  const [first] = Object.values(results)
  return Object.entries(results).map(([name, samples], i) => {
    const rates = samples.map(rate)
    const cpu = median(samples.map((sample) => sample.cpuMicros! / (sample.written + (sample.refused ?? 0))))
    const latency = (key: "p50" | "p99") => `${key} ${median(samples.map((sample) => sample[key]!)).toFixed(1)}`
    const cells = [
      i === 0 ? work : "",
      name,
      thousands(median(rates)),
      `${thousands(Math.min(...rates))}–${thousands(Math.max(...rates))}`,
      i === 0 ? "" : `${ratioOf(first, samples).toFixed(2)}×`,
      Number.isNaN(cpu) ? "" : cpu.toFixed(cpu < 100 ? 1 : 0),
      samples[0].p99 === undefined ? "" : `${latency("p50")}, ${latency("p99")}`
    ]
    return `| ${cells.join(" | ")} |`
  }).join("\n")
}

const charted = {
  "batcher": "#2563eb",
  "DataLoader": "#94a3b8",
  "SqlResolver": "#64748b",
  "INSERT, @effect/sql-pg": "#334155"
}

/** A group of bars for each number of callers. */
export const chart = (all: Readonly<Record<string, Results>>): string => {
  const groups = Object.entries(all).filter(([work]) => /^[\d,]+ callers?$/.test(work))
  const top = Math.max(
    ...groups.flatMap(([, results]) => Object.values(results).map((samples) => median(samples.map(rate))))
  )
  const shapes = [
    `<text x="16" y="26" font-weight="bold">Thousand rows a second, each caller awaiting one row at a time</text>`
  ]
  let y = 44
  for (const [work, results] of groups) {
    shapes.push(`<text x="16" y="${y + 13}" font-weight="bold">${work}</text>`)
    for (const [name, colour] of Object.entries(charted).filter(([name]) => name in results)) {
      const value = median(results[name].map(rate))
      const width = Math.max(1, Math.round(value / top * 380))
      shapes.push(
        `<text x="282" y="${y + 13}" text-anchor="end">${name}</text>`,
        `<rect x="290" y="${y}" width="${width}" height="16" fill="${colour}"/>`,
        `<text x="${296 + width}" y="${y + 13}">${thousands(value)}</text>`
      )
      y += 20
    }
    y += 14
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="${y}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
${shapes.join("\n")}
</svg>
`
}
