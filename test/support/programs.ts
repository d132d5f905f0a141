/** Compiles and runs programs as a user would: against the build, not the source. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { startNode, urlOf } from "./cli.ts"

export const expectToCompile = (folder) =>
  Effect.map(startNode(["node_modules/typescript/bin/tsc", "-p", folder]).result, (result) => {
    expect(result).toMatchObject({ status: 0, stdout: "" })
  })

/** The project's tsconfig.json would have tsx resolve the package's name to the source. */
export const startProgram = (db, file, env = {}) =>
  startNode(["--import", "tsx", file], {
    DATABASE_URL: urlOf(db),
    FORCE_COLOR: "0",
    TSX_TSCONFIG_PATH: "test/support/tsconfig.programs.json",
    ...env
  })

/** Lines that match `allowed` may come in between. */
export const expectToPrint = Effect.fnUntraced(function*(db, file, { allowed, output, statements }) {
  yield* db.run(...statements)
  const result = yield* startProgram(db, file).result
  const stdout = result.stdout.split("\n").filter((line) => !allowed?.test(line)).join("\n")
  expect({ ...result, stdout }).toMatchObject({ status: 0, stdout: output })
})
