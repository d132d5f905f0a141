/** Runs the built command as a user would. */
import { Effect } from "effect"
import { spawn } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import * as path from "node:path"

export const urlOf = (db) => `${db.url}${db.url.includes("?") ? "&" : "?"}options=-c%20search_path%3D${db.schema}`

export const startNode = (args, env = {}) => {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(PG|DATABASE_URL)/.test(name))
  const child = spawn(process.execPath, args, { env: { ...Object.fromEntries(inherited), ...env } })
  const output = { stdout: "", stderr: "" }
  for (const name of ["stdout", "stderr"]) child[name].setEncoding("utf8").on("data", (text) => output[name] += text)
  child.stdin.on("error", () => {})
  const ended = new Promise((resolve) => child.on("close", (status) => resolve({ status, ...output })))
  return {
    child,
    result: Effect.promise(() => ended),
    /** Waits until the output matches. */
    printed: (pattern) =>
      Effect.repeat(Effect.delay(Effect.sync(() => pattern.exec(output.stdout + output.stderr)), 5), { until: Boolean })
  }
}

export const startCli = (args, env) => startNode(["dist/cli/main.js", ...args], env)

export const tempFile = Effect.fnUntraced(function*(content, name = "data.csv") {
  const folder = yield* Effect.acquireRelease(
    Effect.sync(() => fs.mkdtempSync(path.join(tmpdir(), "pg-batcher-"))),
    (made) => Effect.sync(() => fs.rmSync(made, { recursive: true }))
  )
  fs.writeFileSync(path.join(folder, name), content)
  return path.join(folder, name)
})

export const startLoad = (db, file, ...flags) => startCli(["load", file, "--table", "t", "--url", urlOf(db), ...flags])

/** Loads the content into the table `t`. */
export const load = (db, content, ...flags) =>
  Effect.flatMap(tempFile(content), (file) => startLoad(db, file, ...flags).result)

export const readNdjson = (file) =>
  fs.readFileSync(file, "utf8").split("\n").filter(Boolean).map((line) => JSON.parse(line))
