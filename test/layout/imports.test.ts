import { expect, it } from "@effect/vitest"
import * as fs from "node:fs"
import * as path from "node:path"

const files = fs.readdirSync("src", { recursive: true }).filter((file) => file.endsWith(".ts"))

const importsOf = (file) =>
  Array.from(
    fs.readFileSync(`src/${file}`, "utf8").matchAll(/(?:from |import\()"([^"]+)"/g),
    ([, name]) => name.startsWith(".") ? path.join(path.dirname(file), name) : name
  )

/** From the top down. A file belongs to the longest of these that its path starts with, and imports only from there down. */
const layers = [
  "cli/main.ts",
  "cli/load/command.ts",
  "cli/load/run/",
  "cli/load/entries/",
  "cli/load/file/",
  "cli/load/cells/",
  "cli/load/",
  "cli/",
  "internal/toolkit.ts",
  "index.ts",
  "testing.ts",
  "promise.ts",
  "Batcher.ts",
  "internal/client/",
  "Write.ts",
  "internal/memory.ts",
  "internal/mockErrors.ts",
  "internal/postgres/",
  "internal/postgres/send/",
  "internal/postgres/screen/",
  "internal/postgres/plan/",
  "internal/postgres/catalog/",
  "internal/postgres/sharing/",
  "internal/postgres/connection/",
  "internal/service/",
  "internal/engine/",
  "internal/engine/schedule/",
  "internal/engine/job/",
  "internal/engine/queue/",
  "internal/engine/observe/",
  "internal/engine/model/",
  "Api.ts",
  "TestDatabase.ts",
  "Table.ts",
  "internal/row/",
  "Errors.ts"
]

const depthOf = (file) =>
  layers.indexOf(layers.filter((layer) => file.startsWith(layer)).sort((a, b) => b.length - a.length)[0])

const edges = files.flatMap((file) => importsOf(file).map((name) => [file, name]))
const isOwn = (name) => name.endsWith(".ts")

it("imports point one way", () => {
  expect([edges.length > 500, files.filter((file) => depthOf(file) < 0)]).toEqual([true, []])
  expect(edges.filter(([file, name]) => isOwn(name) && depthOf(name) < depthOf(file))).toEqual([])
})

it("the command uses the library's insides through one module", () => {
  const inside = edges.filter(([file, name]) => file.startsWith("cli/") && name.startsWith("internal/"))
  expect([...new Set(inside.map(([, name]) => name))]).toEqual(["internal/toolkit.ts"])
})

it("the library loads nothing but Effect, and for promises the driver", () => {
  const foreign = edges.filter(([file, name]) =>
    !file.startsWith("cli/") && !isOwn(name) && !name.startsWith("effect/")
  )
  const isType = ([file, name]) =>
    new RegExp(`^import type .* from "${name}"`, "m").test(fs.readFileSync(`src/${file}`, "utf8"))
  expect(foreign.filter((edge) => !isType(edge))).toEqual([["promise.ts", "@effect/sql-pg/PgClient"]])
})

it("no file's name is another's, or another's with a suffix", () => {
  // `Write.ts` is named for its export, and is not the `writer.ts` inside.
  const names = files.filter((file) => file !== "Write.ts").map((file) => path.basename(file, ".ts").toLowerCase())
  expect(names.filter((name, i) => names.some((other, j) => i !== j && name.startsWith(other)))).toEqual([])
})
