#!/usr/bin/env node
import * as Cause from "effect/Cause"
import * as CliError from "effect/cli/CliError"
import * as Command from "effect/cli/Command"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Logger from "effect/Logger"
import * as Runtime from "effect/Runtime"
import { readFileSync } from "node:fs"
import { setFlagsFromString } from "node:v8"
import { urlFlag } from "./connect/client.ts"
import { explainCommand } from "./explain.ts"
import { presenterLayer } from "./help.ts"
import { load } from "./load/command.ts"
import { platformLayer, runMain } from "./platform.ts"
import { explain } from "./refusal.ts"
import { maskingConsole, warn } from "./terminal.ts"

const { version } = JSON.parse(readFileSync(new URL("../../package.json", import.meta.url), "utf8")) as {
  version: string
}

// Rows wait a moment for the server, which V8 takes for long life. Letting it act on that costs a load a sixth of its time.
setFlagsFromString("--no-allocation-site-pretenuring")
// By default, garbage may grow to several times the live heap, and does so the longer a load runs.
setFlagsFromString("--heap-growing-percent=100")

// A reader that has gone, as after `| head`, is no reason to stop writing to the database.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {})

const report = (cause: Cause.Cause<unknown>) =>
  Effect.sync(() => {
    const error = Cause.squash(cause)
    if (!Cause.hasInterruptsOnly(cause) && !CliError.isCliError(error)) warn(`pg-batcher: ${explain(error)}`)
  })

// Imported late, since a load starts sooner without the batcher.
const demo = Command.make(
  "demo",
  { url: urlFlag },
  ({ url }) => Effect.flatMap(Effect.promise(() => import("./demo.ts")), (module) => module.demo(url))
).pipe(Command.withDescription("Show the batcher at work, on your server or on embedded PGlite"))

const program = Command.make("pg-batcher").pipe(
  Command.withDescription("Write rows to PostgreSQL in batches"),
  Command.withSubcommands([demo, explainCommand, load]),
  Command.run({ version }),
  Effect.tapCause(report),
  Effect.provideService(Console.Console, maskingConsole),
  Effect.provide([platformLayer, presenterLayer, Logger.layer([Logger.make(({ message }) => warn(String(message)))])])
)

runMain(program, {
  disableErrorReporting: true,
  // `load` sets its own status, even when it is interrupted.
  teardown: (exit, onExit) =>
    process.exitCode !== undefined && (Exit.isSuccess(exit) || Cause.hasInterruptsOnly(exit.cause))
      ? onExit(Number(process.exitCode))
      : Runtime.defaultTeardown(exit, onExit)
})
