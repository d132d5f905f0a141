import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { runCli, startCli } from "../support/cli.ts"
import { dbTest } from "../support/database.ts"

it.live("help is coloured only where colour is wanted", () =>
  Effect.gen(function*() {
    const isColoured = (env) => Effect.map(startCli(["--help"], env).result, ({ stdout }) => stdout.includes("\x1b["))
    expect(yield* isColoured({ FORCE_COLOR: undefined, NO_COLOR: undefined })).toBe(false)
    expect(yield* isColoured({ FORCE_COLOR: "1", NO_COLOR: undefined })).toBe(true)
  }))

dbTest("SIGTERM lets the finalizers run", function*(db) {
  const demo = startCli(["demo", "--url", db.url])
  yield* demo.printed(/Two calls/)
  demo.child.kill("SIGTERM")
  expect(yield* demo.result).toMatchObject({ status: 130, stdout: expect.stringContaining("Removed batcher_demo_") })
})

dbTest("the wizard reads keys, runs the command, and ends with stdin still open", function*(db) {
  const wizard = startCli(["demo", "--wizard"])
  const answers = [[/Set Url/, "y"], [/yes\n[^]*Url/, `${db.url}\r`], [/Run this/, "\r"]]
  for (const [prompt, keys] of answers) {
    yield* wizard.printed(prompt)
    wizard.child.stdin.write(keys)
  }
  const { status, stdout } = yield* wizard.result
  expect([status, stdout.includes("2,999 callers"), stdout.includes("so this runs on")]).toEqual([0, true, false])
})

for (const [name, quit] of [["Ctrl-C", (stdin) => stdin.write("\x03")], ["the end of stdin", (stdin) => stdin.end()]]) {
  it.live(`${name} cancels the wizard`, () =>
    Effect.gen(function*() {
      const wizard = startCli(["demo", "--wizard"])
      yield* wizard.printed(/Set Url/)
      quit(wizard.child.stdin)
      expect((yield* wizard.result).stdout).toMatch(/cancelled/i)
    }))
}

it.live("help fits the terminal, and breaks no word", () =>
  Effect.gen(function*() {
    const help = (COLUMNS) => Effect.map(runCli(["load", "--help"], { COLUMNS }), ({ stdout }) => stdout)
    const [narrow, wide] = [yield* help("60"), yield* help("120")]
    expect(narrow.split("\n").filter((line) => line.length > 60)).toEqual([])
    expect(narrow.split(/\s+/)).toEqual(wide.split(/\s+/))
  }))

for (const [args, message] of [
  [["--tabel", "t"], "Unrecognized flag: --tabel in command pg-batcher load. Did you mean --table?"],
  [["--table", "t", "--format", "xml"], `Invalid value for flag --format: "xml".`]
]) {
  it.live(`a wrong flag gets one line: ${message}`, () =>
    Effect.map(runCli(["load", "file", ...args]), ({ status, stderr, stdout }) => {
      expect([status, stdout, stderr.split("\n")]).toEqual([1, "", [expect.stringContaining(message), ""]])
    }))
}
