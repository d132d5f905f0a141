/** Prints `--help` wrapped to the terminal, and a wrong flag as one line. */
import * as CliOutput from "effect/cli/CliOutput"
import { TerminalCapabilities } from "effect/cli/TerminalCapabilities"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import { stripVTControlCharacters } from "node:util"
import { sentence } from "./refusal.ts"
import { warn } from "./terminal.ts"

const widthOf = (text: string): number => stripVTControlCharacters(text).length

/** Where descriptions start. A longer flag has its description on the next line. */
const column = 26

/** Breaks between words. A flag's choices stand beside its name, where they are easiest to find. */
export const wrapHelp = (help: string, width: number): string =>
  help.split("\n").flatMap((line) => {
    if (!line.startsWith("  ")) return line
    const [, term, text] = /^ {2}(.*?\S) {2,}(.*)$/.exec(line) ?? []
    if (term === undefined) return wrap(line.trim(), width - 2).map((part) => `  ${part}`)
    const [, description, choices] = /^(.*?)(?: \(choices: (.*)\))?$/.exec(text)!
    const name = choices === undefined ? term : `${term.split(" ")[0]} (${choices})`
    const parts = wrap(description, width - column).map((part) => " ".repeat(column) + part)
    const room = column - 2 - widthOf(name)
    return room < 2
      ? [...wrap(name, width - 2).map((part) => `  ${part}`), ...parts]
      : parts.with(0, `  ${name}${" ".repeat(room)}${parts[0].trimStart()}`)
  }).join("\n")

const wrap = (text: string, width: number): Array<string> =>
  text.split(" ").reduce<Array<string>>((lines, word) =>
    lines.length > 0 && widthOf(`${lines.at(-1)} ${word}`) <= width
      ? lines.with(-1, `${lines.at(-1)} ${word}`)
      : [...lines, word], [])

const oneLine = (message: string): string =>
  sentence(
    message.replace(
      /\s+Did you mean this\?\s+([^]*)/,
      (_, names) => `. Did you mean ${names.split(/\s+/).join(" or ")}?`
    )
  )

export const presenterLayer = CliOutput.layerPresenter({
  present: (event) => {
    if (event._tag === "Version") return CliOutput.defaultPresenter.present(event)
    if (event._tag === "Help") {
      const width = Math.max(50, Math.min(120, process.stdout.columns || Number(process.env.COLUMNS) || 80))
      return Effect.flatMap(
        Effect.service(TerminalCapabilities),
        ({ canColor }) =>
          Console.log(wrapHelp(CliOutput.defaultFormatter({ colors: canColor }).formatHelpDoc(event.helpDoc), width))
      )
    }
    // A misspelt flag also leaves its value behind, and perhaps a required flag missing.
    const error = event.errors.find(({ _tag }) => _tag === "UnrecognizedOption") ?? event.errors[0]
    return Effect.sync(() => warn(`pg-batcher: ${oneLine(error.message)} See ${event.commandPath.join(" ")} --help.`))
  }
})
