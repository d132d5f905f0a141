/** Puts a full run's figures in the docs, each between `<!-- bench: NAME -->` and `<!-- end -->`. */
import { execFileSync } from "node:child_process"
import * as fs from "node:fs"
import { chart } from "./chart.ts"
import type { AllResults } from "./figures.ts"
import { fullHead, fullRows, gainTable, headlineTable, productionTable, summary } from "./report.ts"

const pages = ["docs/performance.md", "README.md"]

/** The new text of each file. */
export const render = ({ production, ...all }: AllResults, machine: string): Record<string, string> => {
  const blocks: Record<string, string> = {
    machine,
    summary: summary(all),
    headlines: headlineTable(all),
    gain: gainTable(all),
    production: productionTable(production),
    all: [fullHead, ...Object.entries(all).map(([work, results]) => fullRows(work, results))].join("\n")
  }
  const fill = (page: string) =>
    fs.readFileSync(page, "utf8").replace(/(<!-- bench: (\w+) -->)[^]*?(?=<!-- end -->)/g, (_, mark, name) => {
      if (name in blocks) return `${mark}\n\n${blocks[name]}\n\n`
      throw new Error(`${page} asks for "${name}", but the blocks are ${Object.keys(blocks).join(", ")}`)
    })
  return { ...Object.fromEntries(pages.map((page) => [page, fill(page)])), "docs/performance.svg": chart(all) }
}

export const save = (files: Record<string, string>): void => {
  for (const [file, text] of Object.entries(files)) fs.writeFileSync(file, text)
  execFileSync("node_modules/.bin/dprint", ["fmt", ...pages], { stdio: "inherit" })
}
