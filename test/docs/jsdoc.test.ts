import { afterAll, expect, it } from "@effect/vitest"
import * as fs from "node:fs"
import { expectToCompile } from "../support/programs.ts"

const sources = fs.readdirSync("src").filter((name) => name.endsWith(".ts")).map((name) =>
  fs.readFileSync(`src/${name}`, "utf8")
)

it("every exported value, and every member of a service, has an example", () => {
  const bodies = sources.flatMap((text) =>
    text.match(/^export interface (Service|Receipt|TestDatabaseService)\b[^]*?^}/gm) ?? []
  )
  const declarations = [
    ...sources.flatMap((text) => [...text.matchAll(/(```\n \*\/\n)?^export (?:const|class) (\w+)/gm)]),
    ...bodies.flatMap((body) => [...body.matchAll(/(```\n {3}\*\/\n)?^ {2}readonly (\w+)/gm)])
  ]
  expect(declarations.length).toBeGreaterThan(30)
  expect(declarations.filter(([, example]) => example === undefined).map(([, , name]) => name)).toEqual([])
})

/** What an example may take for granted. It runs inside `Effect.gen`. */
const prelude = `
import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer, Option, Schema, Stream } from "effect"
import { Batcher, serverErrorOf, Table, Write, writtenOf } from "effect-pg-batcher"
import { connect, DatabaseError } from "effect-pg-batcher/promise"
import { layerTest, TestDatabase, type TestDatabaseService } from "effect-pg-batcher/testing"
declare const batcher: Batcher.Service
declare const database: TestDatabaseService
const Users = Table.make("users", { row: Schema.Struct({ name: Schema.String }), returning: Schema.Struct({ id: Schema.Int }) })
`

const folder = `.scratch/jsdoc-${process.pid}`
afterAll(() => fs.rmSync(folder, { recursive: true, force: true }))

it.live("the examples compile", () => {
  const examples = sources.flatMap((text) =>
    Array.from(text.matchAll(/```ts\n([^]*?)\* ```/g), ([, code]) => code.replace(/^ *\* ?/gm, ""))
  )
  expect(examples.length).toBeGreaterThan(30)
  const compilerOptions = { paths: {}, noUnusedLocals: false, noUnusedParameters: false }
  fs.mkdirSync(folder, { recursive: true })
  fs.writeFileSync(
    `${folder}/tsconfig.json`,
    JSON.stringify({ extends: "../../tsconfig.json", compilerOptions, include: ["."] })
  )
  fs.writeFileSync(
    `${folder}/examples.ts`,
    prelude + examples.map((code) => `Effect.gen(function*() {\n${code}})\n`).join("")
  )
  return expectToCompile(folder)
})
