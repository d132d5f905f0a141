import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

// Vitest needs this to print a failure, and Node 20 lacks it.
Map.groupBy ??= (items, keyOf) => {
  const groups = new Map()
  for (const item of items) groups.set(keyOf(item), [...groups.get(keyOf(item)) ?? [], item])
  return groups
}

const source = (file: string) => fileURLToPath(new URL(`src/${file}`, import.meta.url))

export default defineConfig({
  resolve: {
    alias: [
      { find: /^effect-pg-batcher$/, replacement: source("index.ts") },
      { find: /^effect-pg-batcher\/testing$/, replacement: source("testing.ts") }
    ]
  },
  test: {
    // These need PgBouncer installed, so they have a command of their own.
    include: process.env.TEST_POOLER ? ["test/pooler/*.test.ts"] : ["test/!(pooler)/**/*.test.ts"],
    globalSetup: "test/support/globalSetup.ts",
    // Far from UTC, and with daylight saving, so that any use of local time shows.
    env: { TZ: "America/New_York" },
    maxWorkers: 2,
    testTimeout: 180_000,
    hookTimeout: 120_000
  }
})
