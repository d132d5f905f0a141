import { afterAll, beforeAll, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import * as fs from "node:fs"
import * as path from "node:path"
import { load, runCli } from "../support/cli.ts"
import { dbTest, looseTable } from "../support/database.ts"
import { codeOf, pages } from "../support/docs.ts"
import { expectToCompile, expectToPrint, transpiled } from "../support/programs.ts"

// Inside the package, so that its name resolves to the build.
const folder = `.scratch/docs-${process.pid}`
const fileOf = (page) => `${folder}/${path.basename(page, ".md")}.ts`
const withCode = pages.filter((page) => codeOf(page).program !== "")

beforeAll(() => {
  fs.mkdirSync(folder, { recursive: true })
  for (const page of withCode) fs.writeFileSync(fileOf(page), codeOf(page).program)
  const config = { extends: "../../tsconfig.json", compilerOptions: { paths: {} }, include: ["."] }
  fs.writeFileSync(`${folder}/tsconfig.json`, JSON.stringify(config))
})
afterAll(() => fs.rmSync(folder, { recursive: true }))
const scriptOf = transpiled(withCode.map(fileOf))

it.live("the code in the docs compiles", () => {
  expect(withCode.length).toBeGreaterThan(4)
  return expectToCompile(folder)
})

for (const page of withCode) {
  dbTest(`${page} prints what it says`, function*(db) {
    yield* expectToPrint(db, scriptOf(fileOf(page)), codeOf(page))
  })
}

dbTest("tables made by the documented migrations serve as the ledger and the load log", function*(db) {
  yield* db.run(
    ...codeOf("docs/operations.md").statements,
    ...codeOf("docs/loading.md").statements,
    "CREATE TABLE t (n int)"
  )
  const batcher = yield* Batcher.make({ exactlyOnce: { create: false } })
  yield* batcher.insert(looseTable("t", ["n"]), { n: 1 })
  yield* load(db, "n\n2\n", "--resume", "job")
  expect(yield* db.select("SELECT committed::int, line::int FROM batcher_ledger, batcher_loads")).toEqual([[1, 2]])
})

it.live("every flag of the loader is in its page", () =>
  Effect.map(runCli(["load", "--help"]), ({ stdout }) => {
    const flags = stdout.split("GLOBAL")[0].match(/--[a-z-]+/g)
    const page = fs.readFileSync("docs/loading.md", "utf8")
    expect([flags.length > 20, flags.filter((flag) => !page.includes(flag))]).toEqual([true, []])
  }))

it("every link leads to a file, and to a heading there", () => {
  const anchorsOf = (file) =>
    Array.from(
      fs.readFileSync(file, "utf8").matchAll(/^#+ (.*)/gm),
      ([, heading]) => heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-")
    )
  const links = [...pages, "CHANGELOG.md"].flatMap((page) =>
    Array.from(
      fs.readFileSync(page, "utf8").matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g),
      ([, file, anchor]) => ({ page, file: file === "" ? page : path.join(path.dirname(page), file), anchor })
    )
  )
  const broken = links.filter(({ anchor, file }) =>
    !fs.existsSync(file) || (anchor && !anchorsOf(file).includes(anchor))
  )
  expect([links.length > 50, broken]).toEqual([true, []])
})
