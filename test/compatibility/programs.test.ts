// Each folder holds what its release promised. Never edit one: a test that fails here means broken users.
// Their examples are run by test/docs/examples.test.ts.
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as fs from "node:fs"
import * as path from "node:path"
import { runCli } from "../support/cli.ts"
import { dbTest } from "../support/database.ts"
import { statementsOf } from "../support/docs.ts"
import { expectToCompile, expectToPrint, transpiled } from "../support/programs.ts"

const read = (file) => fs.readFileSync(file, "utf8")

const releases = {
  // It took a `where` that matches no partial index in silence. That still works, and now logs a warning.
  "0.1.0": { allowed: /WARN .* matches no partial index/ },
  "0.2.0": {}
}

const programsOf = (version) => {
  const folder = `test/compatibility/${version}/programs`
  return fs.readdirSync(folder).filter((name) => name.endsWith(".ts")).map((name) => `${folder}/${name}`)
}
const scriptOf = transpiled(Object.keys(releases).flatMap(programsOf))

for (const [version, { allowed }] of Object.entries(releases)) {
  const release = `test/compatibility/${version}`

  it.live(`the programs, examples and type tests of ${version} compile`, () => expectToCompile(release))

  for (const file of programsOf(version)) {
    const stem = file.slice(0, -".ts".length)
    dbTest(`${path.basename(file)} of ${version} prints what it did`, function*(db) {
      const statements = fs.existsSync(`${stem}.sql`) ? statementsOf(read(`${stem}.sql`)) : []
      yield* expectToPrint(db, scriptOf(file), { allowed, output: read(`${stem}.out`), statements })
    })
  }

  for (const [command, flags] of Object.entries(JSON.parse(read(`${release}/flags.json`)))) {
    it.live(`${command} still offers each flag of ${version}, with its choices`, () =>
      Effect.map(runCli([command, "--help"]), ({ stdout }) => {
        const lines = stdout.split("\n").map((line) => line.trim().split(/[\s,()]+/))
        for (const [flag, words] of Object.entries(flags)) {
          expect(lines.find(([first]) => first === flag), flag).toEqual(expect.arrayContaining([flag, ...words]))
        }
      }))
  }
}
