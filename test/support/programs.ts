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

export const expectToPrint = Effect.fnUntraced(function*(db, file, { output, statements }) {
  yield* db.run(...statements)
  expect(yield* startProgram(db, file).result).toMatchObject({ status: 0, stdout: output })
})
