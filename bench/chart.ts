/** The plain insert's results as a chart. */
import { type AllResults, medianRate, ratioTo, rounded, times } from "./figures.ts"
import { direct } from "./rivals.ts"

const colours = { batcher: "#2563eb", DataLoader: "#94a3b8", SqlResolver: "#64748b", [direct]: "#334155" }

/** A group of bars for each number of callers. Each rival's bar carries the ratio that the text gives. */
export const chart = (all: AllResults): string => {
  const groups = Object.entries(all).filter(([work]) => /^[\d,]+ callers?$/.test(work))
  const top = Math.max(...groups.flatMap(([, results]) => Object.values(results).map(medianRate)))
  const shapes = [
    `<text x="16" y="26" font-weight="bold">Rows a second, each caller awaiting one row at a time</text>`,
    `<text x="16" y="44">In brackets, the batcher's rate divided by that one, as the median over the rounds</text>`
  ]
  let y = 62
  for (const [work, results] of groups) {
    shapes.push(`<text x="16" y="${y + 13}" font-weight="bold">${work}</text>`)
    for (const [name, colour] of Object.entries(colours).filter(([name]) => name in results)) {
      const value = medianRate(results[name])
      const width = Math.max(1, Math.round(value / top * 310))
      const ratio = name === "batcher" ? "" : ` (${times(ratioTo(results, name))})`
      shapes.push(
        `<text x="282" y="${y + 13}" text-anchor="end">${name}</text>`,
        `<rect x="290" y="${y}" width="${width}" height="16" fill="${colour}"/>`,
        `<text x="${296 + width}" y="${y + 13}">${rounded(value)}${ratio}</text>`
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
