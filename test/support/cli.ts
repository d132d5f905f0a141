/**
 * Runs the command. `start…` spawns the build as a user would, which costs most of a second, so it is for tests of the
 * process: signals, stdin, the heap, two runs at once. The rest run the same program in the test's own process.
 */
import { Effect, Semaphore } from "effect"
import { spawn } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import * as path from "node:path"
import { format } from "node:util"
import { vi } from "vitest"

export const urlOf = (db) => `${db.url}${db.url.includes("?") ? "&" : "?"}options=-c%20search_path%3D${db.schema}`

/** The developer's own connection settings must not reach the command. */
const withoutConnection = (env) =>
  Object.fromEntries(Object.entries(env).filter(([name]) => !/^(PG|DATABASE_URL)/.test(name)))

export const startNode = (args, env = {}) => {
  const child = spawn(process.execPath, args, { env: { ...withoutConnection(process.env), ...env } })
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

/** Imports the entry point, and gives what it passes to `runMain` instead of running it. */
const importMain = async () => {
  const runMain = vi.fn()
  vi.doMock("../../src/cli/platform.ts", async (original) => ({ ...await original(), runMain }))
  // The command's settings for the garbage collector would stay with this worker.
  vi.doMock("node:v8", () => ({ setFlagsFromString: () => {} }))
  await import("../../src/cli/main.ts").finally(() => {
    vi.doUnmock("../../src/cli/platform.ts")
    vi.doUnmock("node:v8")
  })
  const [[program, { teardown }]] = runMain.mock.calls
  return { program, teardown }
}

/** Changes it in place, since Node reads HOME from the real environment. */
const replaceEnv = (env) => {
  for (const name of Object.keys(process.env)) if (!(name in env)) delete process.env[name]
  Object.assign(process.env, env)
}

/** Lends the command this process's arguments, environment, output and exit status, until the scope closes. */
const lendProcess = Effect.fnUntraced(function*(args, env) {
  const saved = { argv: process.argv, env: { ...process.env }, exitCode: process.exitCode }
  const output = { stdout: "", stderr: "" }
  const spies = [["stdout", "log"], ["stderr", "error"]].flatMap(([name, method]) => [
    vi.spyOn(process[name], "write").mockImplementation((text) => Boolean(output[name] += text)),
    vi.spyOn(console, method).mockImplementation((...parts) => output[name] += `${format(...parts)}\n`)
  ])
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      for (const spy of spies) spy.mockRestore()
      Object.assign(process, { argv: saved.argv, exitCode: saved.exitCode })
      replaceEnv(saved.env)
    })
  )
  Object.assign(process, { argv: [process.execPath, "pg-batcher", ...args], exitCode: undefined })
  replaceEnv({ ...withoutConnection(saved.env), ...env })
  return output
})

let main
const oneAtATime = Semaphore.makeUnsafe(1)

/** Gives what `startCli(…).result` would. */
export const runCli = Effect.fnUntraced(
  function*(args, env = {}) {
    const { program, teardown } = yield* Effect.promise(() => main ??= importMain())
    const output = yield* lendProcess(args, env)
    // On a runtime of its own, so that it cannot use the test's client or logger.
    const exit = yield* Effect.promise((signal) => Effect.runPromiseExit(program, { signal }))
    return {
      status: yield* Effect.callback((resume) => teardown(exit, (code) => resume(Effect.succeed(code)))),
      ...output
    }
  },
  Effect.scoped,
  (run) => oneAtATime.withPermit(run)
)

export const tempFile = Effect.fnUntraced(function*(content, name = "data.csv") {
  const folder = yield* Effect.acquireRelease(
    Effect.sync(() => fs.mkdtempSync(path.join(tmpdir(), "pg-batcher-"))),
    (made) => Effect.sync(() => fs.rmSync(made, { recursive: true }))
  )
  fs.writeFileSync(path.join(folder, name), content)
  return path.join(folder, name)
})

const loadArgs = (db, file, flags) => ["load", file, "--table", "t", "--url", urlOf(db), ...flags]

export const startLoad = (db, file, ...flags) => startCli(loadArgs(db, file, flags))

export const runLoad = (db, file, ...flags) => runCli(loadArgs(db, file, flags))

/** Loads the content into the table `t`. */
export const load = (db, content, ...flags) => Effect.flatMap(tempFile(content), (file) => runLoad(db, file, ...flags))

export const readNdjson = (file) =>
  fs.readFileSync(file, "utf8").split("\n").filter(Boolean).map((line) => JSON.parse(line))
