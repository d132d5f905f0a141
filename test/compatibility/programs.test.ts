// The folder 0.1.0 holds what that release promised. Never edit it: a test that fails here means broken users.
// Its examples are run by test/docs/examples.test.ts.
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as fs from "node:fs"
import * as path from "node:path"
import { startCli } from "../support/cli.ts"
import { dbTest } from "../support/database.ts"
import { statementsOf } from "../support/docs.ts"
import { expectToCompile, expectToPrint } from "../support/programs.ts"

const release = "test/compatibility/0.1.0"
const read = (file) => fs.readFileSync(file, "utf8")

/** The release took a `where` that matches no partial index in silence. It still works, and now logs a warning. */
const allowed = /WARN .* matches no partial index/

it.live("the released programs, examples and type tests compile", () => expectToCompile(release))

for (const file of fs.readdirSync(`${release}/programs`).filter((name) => name.endsWith(".ts"))) {
  const stem = `${release}/programs/${path.basename(file, ".ts")}`
  dbTest(`the released ${file} prints what it did`, function*(db) {
    const statements = fs.existsSync(`${stem}.sql`) ? statementsOf(read(`${stem}.sql`)) : []
    yield* expectToPrint(db, `${stem}.ts`, { allowed, output: read(`${stem}.out`), statements })
  })
}

for (const [command, flags] of Object.entries(JSON.parse(read(`${release}/flags.json`)))) {
  it.live(`${command} still offers each released flag, with its choices`, () =>
    Effect.map(startCli([command, "--help"]).result, ({ stdout }) => {
      const lines = stdout.split("\n").map((line) => line.trim().split(/[\s,()]+/))
      for (const [flag, words] of Object.entries(flags)) {
        expect(lines.find(([first]) => first === flag), flag).toEqual(expect.arrayContaining([flag, ...words]))
      }
    }))
}
