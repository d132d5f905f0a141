// Installs the package into an empty app, from a tarball and from git, and uses it as the README says.
import assert from "node:assert/strict"
import { execFileSync } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import pg from "pg"
import { codeOf } from "./docs.ts"
import { startServer } from "./server.ts"

const folder = fs.mkdtempSync(`${tmpdir()}/pg-batcher-package-`)
const server = await startServer({ fsync: "off" })
const client = new pg.Client(server.url)
const { devDependencies } = JSON.parse(fs.readFileSync("package.json", "utf8"))
const { output, program, statements } = codeOf("README.md")

try {
  await client.connect()
  execFileSync("npm", ["pack", "--loglevel=error", "--pack-destination", folder])
  const sources = { tarball: `${folder}/${fs.readdirSync(folder)[0]}`, git: `git+file://${process.cwd()}` }
  for (const [name, source] of Object.entries(sources)) {
    const cwd = `${folder}/${name}`
    const run = (url, command, ...args) =>
      execFileSync(command, args, { cwd, encoding: "utf8", env: { ...process.env, DATABASE_URL: url } })
    fs.mkdirSync(cwd)
    fs.writeFileSync(`${cwd}/package.json`, `{ "type": "module" }`)
    fs.writeFileSync(`${cwd}/app.ts`, `${program}\nexport { layerTest } from "effect-pg-batcher/testing"\n`)
    const tools = ["typescript", "@types/node"].map((tool) => `${tool}@${devDependencies[tool]}`)
    run("", "npm", "install", "--loglevel=error", "effect", "@effect/sql-pg", source, ...tools)
    run(
      "",
      "npx",
      "tsc",
      "app.ts",
      "--strict",
      "--module",
      "nodenext",
      "--target",
      "es2022",
      "--types",
      "node",
      "--skipLibCheck"
    )

    await client.query(["DROP TABLE IF EXISTS users", ...statements].join(";"))
    assert.equal(run(server.url, "node", "app.js"), output)
    for (const url of ["", server.url]) {
      assert.match(run(url, "npx", "pg-batcher", "demo"), /2,999 callers were told: 1 row/)
    }
    console.log(`From ${name}: the README's example and the demo run.`)
  }
} finally {
  await client.end()
  await server.remove()
  fs.rmSync(folder, { recursive: true })
}
