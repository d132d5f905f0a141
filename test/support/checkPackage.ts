// Installs the package into empty apps, with strict engines, and uses it as the README says.
import assert from "node:assert/strict"
import { execFileSync, spawnSync } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import pg from "pg"
import { codeOf } from "./docs.ts"
import { startServer } from "./server.ts"

const peers = ["effect", "@effect/sql-pg"]
/** All that a user without the optional PGlite gets, so that no network client can slip in. */
const required = [...peers, "effect-pg-batcher", "iconv-lite", "safer-buffer", "pg-connection-string", "pgpass"]
const optional = ["@effect/sql-pglite", "@electric-sql/pglite"]
const maxAddedBytes = 6_000_000
const demoResult = /Batched: .* ms, 2,999 rows in \d\d? commits?\n.*2,999 callers got an id/

const folder = fs.mkdtempSync(`${tmpdir()}/pg-batcher-package-`)
const server = await startServer({ fsync: "off" })
const client = new pg.Client(server.url)
const { devDependencies, version } = JSON.parse(fs.readFileSync("package.json", "utf8"))
const { output, program, statements } = codeOf("README.md")

const makeApp = (name) => {
  const cwd = `${folder}/${name}`
  fs.mkdirSync(cwd)
  fs.writeFileSync(`${cwd}/package.json`, `{ "type": "module" }`)
  const run = ([command, ...args], { input = "", status = 0, url = "" } = {}) => {
    const result = spawnSync(command, args, {
      cwd,
      input,
      encoding: "utf8",
      env: { ...process.env, DATABASE_URL: url }
    })
    assert.equal(result.status, status, `${command} ${args.join(" ")}\n${result.stdout}${result.stderr}`)
    return result
  }
  return {
    cwd,
    run,
    install: (...args) => run(["npm", "install", "--loglevel=error", "--engine-strict", ...args]),
    command: (args, options) => run(["node_modules/.bin/pg-batcher", ...args], options)
  }
}

const expectPackages = ({ cwd }, names) => {
  const { packages } = JSON.parse(fs.readFileSync(`${cwd}/node_modules/.package-lock.json`, "utf8"))
  assert.deepEqual(Object.keys(packages).sort(), names.map((name) => `node_modules/${name}`).sort())
}

/** Counts whole blocks of 4 KiB, as most disks do. */
const sizeOf = ({ cwd }) =>
  fs.readdirSync(`${cwd}/node_modules`, { recursive: true })
    .reduce((sum, file) => sum + Math.ceil(fs.lstatSync(`${cwd}/node_modules/${file}`).size / 4096) * 4096, 0)

const resetDatabase = (...creates) =>
  client.query(["DROP SCHEMA public CASCADE", "CREATE SCHEMA public", ...creates].join(";\n"))

const usersSql = `CREATE TABLE users (
  id serial PRIMARY KEY, name varchar(255) NOT NULL UNIQUE, balance numeric(10,2) NOT NULL, created_date date NOT NULL)`

/** Imports nothing from Effect. The expected error shows that the types are there, and not `any`. */
const promiseProgram = `
import { connect, DatabaseError, Write, writtenOf } from "effect-pg-batcher/promise"

const db = await connect({ url: process.env.DATABASE_URL })
const insert = "INSERT INTO names (name) VALUES ($1)"
const add = (name: string) => db.query<{ name: string }>(insert + " RETURNING name", [name])
const names: Array<string> = (await Promise.all(["Ann", "Bo"].map(add))).map(([row]) => row.name)
const { transactions } = await db.stats()
const error: unknown = await db.atomic(Write.execute(insert, [["Cy"], ["Ann"]])).catch((thrown) => thrown)
console.log(names.join(), transactions, error instanceof DatabaseError && error.code, writtenOf(error))
await db.close()

// @ts-expect-error
export const misspelt = () => connect({ url: "", maxRow: 1 })
`

/** Type-checks the program, and gives what it prints. */
const runProgram = (app, source) => {
  fs.writeFileSync(`${app.cwd}/app.ts`, source)
  app.run("npx tsc app.ts --strict --module nodenext --target es2022 --types node --skipLibCheck".split(" "))
  return app.run(["node", "app.js"], { url: server.url }).stdout
}

const checkReadme = async (app) => {
  await resetDatabase(...statements)
  assert.equal(runProgram(app, `${program}\nexport { layerTest } from "effect-pg-batcher/testing"\n`), output)
}

const checkPromises = async (app) => {
  await resetDatabase("CREATE TABLE names (name text PRIMARY KEY)")
  assert.equal(runProgram(app, promiseProgram), "Ann,Bo 1 23505 no\n")
  assert.deepEqual((await client.query("TABLE names ORDER BY name")).rows, [{ name: "Ann" }, { name: "Bo" }])
}

const pinned = (name) => `${name}@${devDependencies[name]}`
const tools = ["typescript", "@types/node"].map(pinned)
/** Other packages that the README's code imports, such as a query builder. */
const readmeImports = Object.keys(devDependencies)
  .filter((name) => !peers.includes(name) && new RegExp(`from "${name}["/]`).test(program)).map(pinned)

const checkPlain = async (name, source) => {
  const app = makeApp(name)
  app.install(...peers, source)
  expectPackages(app, [...required, ...optional])
  for (const url of ["", server.url]) assert.match(app.command(["demo"], { url }).stdout, demoResult)
  app.install(...tools)
  await checkPromises(app)
  if (readmeImports.length > 0) app.install(...readmeImports)
  await checkReadme(app)
  console.log(`From ${name}: the README's code, the promise client and the demo run.`)
}

const checkWithoutOptional = async (source) => {
  const app = makeApp("small")
  app.install(...peers)
  const before = sizeOf(app)
  app.install("--omit=optional", source)
  expectPackages(app, required)
  const added = sizeOf(app) - before
  const megabytes = `${(added / 1e6).toFixed(1)} MB`
  assert.ok(added <= maxAddedBytes, `The package adds ${megabytes} to its peers`)

  assert.ok(app.command(["--version"]).stdout.includes(version))
  assert.match(app.command(["load", "--help"]).stdout, /--table/)
  await resetDatabase(usersSql)
  const input = fs.readFileSync("examples/users.csv", "utf8")
  app.command(["load", "-", "--table", "users"], { input, status: 2, url: server.url })
  assert.equal((await client.query("TABLE users")).rowCount, 4)
  assert.match(app.command(["demo"], { url: server.url }).stdout, demoResult)

  // The demo's advice must work.
  const [, advice] = /--url.* run: npm install (.*?)\.?\n/.exec(app.command(["demo"], { status: 1 }).stderr)
  app.install(advice)
  assert.match(app.command(["demo"]).stdout, demoResult)
  console.log(`With --omit=optional, on Node ${process.version}: it adds ${megabytes}, and the command runs.`)
}

try {
  await client.connect()
  assert.doesNotMatch(fs.readFileSync("package-lock.json", "utf8"), /"resolved":/, "The lock file names a registry")
  execFileSync("npm", ["pack", "--loglevel=error", "--pack-destination", folder])
  const tarball = `${folder}/${fs.readdirSync(folder)[0]}`
  execFileSync("npx", ["publint", "--strict", tarball], { stdio: "inherit" })
  await checkWithoutOptional(tarball)
  await checkPlain("tarball", tarball)
  await checkPlain("git", `git+file://${process.cwd()}`)
} finally {
  await client.end()
  await server.remove()
  fs.rmSync(folder, { recursive: true })
}
