/** Compiles and runs programs as a user would: against the build, not the source. */
import { afterAll, beforeAll, expect } from "@effect/vitest"
import { Effect } from "effect"
import { randomUUID } from "node:crypto"
import * as fs from "node:fs"
import { resolve } from "node:path"
import { startNode, urlOf } from "./cli.ts"

export const expectToCompile = (folder) =>
  Effect.map(startNode(["node_modules/typescript/bin/tsc", "-p", folder]).result, (result) => {
    expect(result).toMatchObject({ status: 0, stdout: "" })
  })

/**
 * Strips the types from these files and their imports before the tests, and gives a function that finds each one's
 * JavaScript. Under tsx, every program would take three times as long to start.
 */
export const transpiled = (files) => {
  // Inside the package, so that its name resolves to the build.
  const folder = `.scratch/programs-${randomUUID()}`
  beforeAll(() => {
    const compilerOptions = { paths: {}, noCheck: true, noEmit: false, rootDir: "../..", outDir: "." }
    const config = {
      extends: "../../tsconfig.json",
      compilerOptions,
      include: [],
      files: files.map((file) => resolve(file))
    }
    fs.mkdirSync(folder, { recursive: true })
    fs.writeFileSync(`${folder}/tsconfig.json`, JSON.stringify(config))
    return Effect.runPromise(expectToCompile(folder))
  })
  afterAll(() => fs.rmSync(folder, { recursive: true }))
  return (file) => `${folder}/${file.replace(/\.ts$/, ".js")}`
}

/** The project's tsconfig.json would have tsx resolve the package's name to the source. */
export const startProgram = (db, file, env = {}) =>
  startNode(file.endsWith(".ts") ? ["--import", "tsx", file] : [file], {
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
