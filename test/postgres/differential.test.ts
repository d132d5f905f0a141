/** The one rule: through the batcher or one at a time, every call and every table ends the same. */
import { expect, inject, it } from "@effect/vitest"
import { Effect } from "effect"
import { Batcher } from "effect-pg-batcher"
import { vi } from "vitest"
import { fromTemplate } from "../../src/internal/postgres/send/express.ts"
import { range, together } from "../support/calls.ts"
import { dbTest, looseTable, trigger, uniqueName } from "../support/database.ts"
import { seeds } from "../support/random.ts"
import { runOnClient } from "../support/scenario/clients.ts"
import { compare, describe } from "../support/scenario/compare.ts"
import { makeScenario } from "../support/scenario/generate.ts"
import { shrink } from "../support/scenario/shrink.ts"
import { withDatabase } from "../support/scenario/stage.ts"

vi.mock("../../src/internal/postgres/send/express.ts", { spy: true })

const cases = seeds(40)
const isReplay = process.env.PROPERTY_SEED !== undefined

const runSeed = async (url, seed, isSteady) => {
  const prefix = uniqueName()
  const scenario = makeScenario(seed, prefix, isSteady)
  const result = await compare(url, scenario).catch((error) => error)
  if (result instanceof Error) return { failure: `PROPERTY_SEED=${seed} could not be run`, detail: result.stack }
  const outcomes = result.expected.flatMap((step) => step.outcomes.flat())
  if (result.difference === undefined) return { outcomes }
  const shown = isReplay ? await shrink(url, scenario, result, 40_000) : { scenario, result }
  return {
    outcomes,
    failure: `PROPERTY_SEED=${seed}: ${result.difference.kind}`,
    detail: describe(shown.scenario, shown.result).replaceAll(`${prefix}_`, "")
  }
}

/** Fails at any difference. */
const runAll = async (url, isSteady) => {
  const runs = await Effect.runPromise(
    Effect.forEach(cases, (seed) => Effect.promise(() => runSeed(url, seed, isSteady)), { concurrency: 2 })
  )
  const failed = runs.filter(({ failure }) => failure)
  if (failed.length > 0) {
    const hint = isReplay ? [] : ["Run one seed to see it cut down to what matters. In full:"]
    expect.fail(
      [...failed.map(({ failure }) => failure), ...hint, ...failed.slice(0, 5).map(({ detail }) => detail)].join("\n")
    )
  }
  return runs
}

const timeout = 60_000 + cases.length * 4000

it("batching is invisible", () =>
  withDatabase(inject("databaseUrl"), async (url) => {
    const runs = await runAll(url, false)
    if (isReplay) return
    const seen = [...new Set(runs.flatMap(({ outcomes }) => outcomes))]
    expect(seen).toEqual(
      expect.arrayContaining([
        0,
        1,
        "committed",
        "23503",
        "23505",
        "23514",
        "42501",
        "P0001",
        "ValidationError",
        "defect: thrown"
      ])
    )
  }), timeout)

it("so is the short way, for flushes of like rows", () =>
  withDatabase(inject("databaseUrl"), async (url) => {
    vi.mocked(fromTemplate).mockClear()
    await runAll(url, true)
    if (isReplay) return
    const sizes = vi.mocked(fromTemplate).mock.results.flatMap(({ value }) => value?.operations.length ?? [])
    expect(sizes.filter((size) => size === 1).length).toBeGreaterThan(10)
    expect(sizes.filter((size) => size > 1).length).toBeGreaterThan(10)
  }), timeout)

it(
  "a statement ends on the drop-in client as it does on the plain one",
  () =>
    withDatabase(inject("databaseUrl"), async (url) => {
      let shared = 0
      for (const seed of seeds(20)) {
        const scenario = makeScenario(seed, uniqueName(), false, true)
        const [plain, dropIn] = [await runOnClient(url, scenario, false), await runOnClient(url, scenario, true)]
        expect.soft(dropIn.steps, `PROPERTY_SEED=${seed}`).toEqual(plain.steps)
        shared += dropIn.shared
      }
      if (!isReplay) expect(shared).toBeGreaterThan(5)
    }),
  timeout
)

const parents = ["CREATE TABLE parents (id int PRIMARY KEY)", "INSERT INTO parents SELECT generate_series(0, 99)"]

/** A batcher that never shared a transaction would pass the test above. */
const ordinary = {
  "a serial key": ["CREATE TABLE t (id serial PRIMARY KEY, n int UNIQUE, created_at timestamptz DEFAULT now())"],
  "an identity key": ["CREATE TABLE t (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int UNIQUE)"],
  "a UUID key": ["CREATE TABLE t (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), n int UNIQUE CHECK (n >= 0))"],
  "a foreign key": [...parents, "CREATE TABLE t (n int UNIQUE REFERENCES parents)"],
  "a deferred foreign key": [...parents, "CREATE TABLE t (n int UNIQUE REFERENCES parents INITIALLY DEFERRED)"],
  "partitions": [
    "CREATE TABLE t (id serial, n int UNIQUE) PARTITION BY RANGE (n)",
    "CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10)",
    "CREATE TABLE high PARTITION OF t DEFAULT"
  ],
  "an updated_at trigger": [
    "CREATE TABLE t (id serial PRIMARY KEY, n int UNIQUE, updated_at timestamptz DEFAULT now())",
    ...trigger("BEFORE INSERT OR UPDATE", "t", "NEW.updated_at := now()")
  ]
}

for (const [name, ddl] of Object.entries(ordinary)) {
  dbTest(`calls share a transaction on a table with ${name}`, function*(db) {
    yield* db.run(...ddl)
    const batcher = yield* Batcher.make({ concurrency: 1 })
    // The upserts meet the stored rows, and as many new ones.
    for (const [count, onConflict] of [[20, undefined], [40, { target: ["n"], update: ["n"] }]]) {
      const table = looseTable("t", ["n"], { onConflict })
      expect(yield* together(range(count).map((n) => batcher.insert(table, { n })))).toEqual(Array(count).fill(1))
      expect(yield* db.select("SELECT count(DISTINCT xmin::text)::int FROM t")).toEqual([1])
    }
  })
}
