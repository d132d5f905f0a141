/**
 * The little of Node that `effect/cli` needs. Effect's own packages for this
 * need a newer Node, and would bring network clients to every user of the library.
 */
import type * as Cause from "effect/Cause"
import type * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as FileSystem from "effect/FileSystem"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Path from "effect/Path"
import { ChildProcessSpawner } from "effect/process/ChildProcessSpawner"
import * as Queue from "effect/Queue"
import * as Runtime from "effect/Runtime"
import * as Sink from "effect/Sink"
import * as Stdio from "effect/Stdio"
import * as Stream from "effect/Stream"
import * as Terminal from "effect/Terminal"
import * as readline from "node:readline"

const signals = ["SIGINT", "SIGTERM"] as const
/** A finalizer may wait on a server that no longer answers. */
const maxStopMillis = 5000

/** Runs the program, and interrupts it on a signal so that its finalizers run. */
export const runMain = Runtime.makeRunMain(({ fiber, teardown }) => {
  let wasSignalled = false
  const interrupt = () => {
    wasSignalled = true
    setTimeout(() => process.exit(process.exitCode ?? 1), maxStopMillis).unref()
    fiber.interruptUnsafe(fiber.id)
  }
  for (const signal of signals) process.on(signal, interrupt)
  fiber.addObserver((exit) => {
    for (const signal of signals) process.off(signal, interrupt)
    teardown(exit, (status) => {
      // Otherwise Node ends by itself, once the output is flushed.
      if (wasSignalled || status !== 0) process.exit(status)
    })
  })
})

/** The keys pressed at one prompt of `--wizard`, until Escape, Ctrl-C, Ctrl-D or the end of the input. */
const readInput = Effect.gen(function*() {
  const { stdin } = process
  const keys = yield* Queue.make<Terminal.UserInput, Cause.Done>()
  const end = () => void Queue.endUnsafe(keys)
  const press = (text: string | undefined, { ctrl = false, meta = false, name = "", shift = false }: readline.Key) => {
    Queue.offerUnsafe(keys, { input: Option.fromUndefinedOr(text), key: { name, ctrl, meta, shift } })
    if (name === "escape" || (ctrl && (name === "c" || name === "d"))) end()
  }
  if (stdin.readableEnded) end()
  yield* Effect.acquireRelease(
    Effect.sync(() => {
      // By default, Node waits half a second to tell Escape from an arrow key.
      const reader = readline.createInterface({ input: stdin, escapeCodeTimeout: 50 })
      readline.emitKeypressEvents(stdin, reader)
      stdin.on("keypress", press).on("end", end)
      if (stdin.isTTY) stdin.setRawMode(true)
      return reader
    }),
    (reader) =>
      Effect.sync(() => {
        if (stdin.isTTY) stdin.setRawMode(false)
        stdin.off("keypress", press).off("end", end)
        reader.close()
      })
  )
  return keys
})

const unused = Effect.die("The command does not provide this part of the platform")

const terminal = Terminal.make({
  columns: Effect.sync(() => process.stdout.columns ?? 0),
  rows: Effect.sync(() => process.stdout.rows ?? 0),
  display: (text) => Effect.sync(() => void process.stdout.write(text)),
  readInput,
  readLine: unused,
  size: unused
})

const sinkTo = (stream: NodeJS.WriteStream) => () =>
  Sink.forEach((chunk: string | Uint8Array) => Effect.sync(() => stream.write(chunk)))

const stdio = Stdio.make({
  args: Effect.sync(() => process.argv.slice(2)),
  stdinIsTerminal: Effect.sync(() => process.stdin.isTTY === true),
  stdoutIsTerminal: Effect.sync(() => process.stdout.isTTY === true),
  stderrIsTerminal: Effect.sync(() => process.stderr.isTTY === true),
  stdin: Stream.fromEffect(unused),
  stdout: sinkTo(process.stdout),
  stderr: sinkTo(process.stderr)
})

/** Files and processes are stand-ins: no flag needs them, and the loader reads through Node itself. */
export const platformLayer: Layer.Layer<Command.Environment> = Layer.mergeAll(
  Layer.succeed(Terminal.Terminal, terminal),
  Layer.succeed(Stdio.Stdio, stdio),
  Layer.mock(ChildProcessSpawner, {}),
  FileSystem.layerNoop({}),
  Path.layer
)
