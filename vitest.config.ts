import * as fs from "node:fs"
import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

// Vitest needs this to print a failure, and Node 20 lacks it.
Map.groupBy ??= (items, keyOf) => {
  const groups = new Map()
  for (const item of items) groups.set(keyOf(item), [...groups.get(keyOf(item)) ?? [], item])
  return groups
}

const source = (file: string) => fileURLToPath(new URL(`src/${file}`, import.meta.url))

// The pooler's tests need PgBouncer installed, so they have a command of their own.
const files = fs.readdirSync("test", { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith(".test.ts") && file.startsWith("pooler") === Boolean(process.env.TEST_POOLER))
  .map((file) => `test/${file.replaceAll("\\", "/")}`)

const mocksModules = (file: string) => fs.readFileSync(file, "utf8").includes("vi.mock(")

export default defineConfig({
  resolve: {
    alias: [
      { find: /^effect-pg-batcher$/, replacement: source("index.ts") },
      { find: /^effect-pg-batcher\/promise$/, replacement: source("promise.ts") },
      { find: /^effect-pg-batcher\/testing$/, replacement: source("testing.ts") }
    ]
  },
  test: {
    // Files share a worker, so that Effect and the source load once. A mock needs modules that no other file has loaded.
    projects: [
      { test: { name: "shared", include: files.filter((file) => !mocksModules(file)), isolate: false } },
      { test: { name: "isolated", include: files.filter(mocksModules) } }
    ],
    globalSetup: "test/support/globalSetup.ts",
    // Far from UTC, and with daylight saving, so that any use of local time shows.
    env: { TZ: "America/New_York" },
    // One more than two cores, since many tests wait for a lock or a timeout.
    maxWorkers: 3,
    testTimeout: 180_000,
    hookTimeout: 120_000
  }
})
