/** Removes from a failing scenario whatever its difference does not need. */
import { isDeepStrictEqual } from "node:util"
import { compare } from "./compare.ts"

const withStep = (scenario, index, change) => ({
  ...scenario,
  steps: scenario.steps.with(index, { ...scenario.steps[index], ...change })
})

/** Ways to make it smaller, the largest first. Later items go first, so that the rest keep their indexes. */
const cuts = ({ ddl, settings, steps }) => [
  ...steps.flatMap((_, i) => [
    (now) => withStep(now, i, { calls: [], local: undefined, duringMigration: false }),
    (now) => withStep(now, i, { migration: [], duringMigration: false })
  ]).reverse(),
  ...steps.flatMap(({ calls }, i) =>
    calls.map((_, j) => (now) => withStep(now, i, { calls: now.steps[i].calls.toSpliced(j, 1) }))
  ).reverse(),
  ...Object.keys(settings).filter((name) => name !== "search_path").map((name) => (now) => ({
    ...now,
    settings: Object.fromEntries(Object.entries(now.settings).filter(([other]) => other !== name))
  })),
  ...ddl.map((_, i) => (now) => ({ ...now, ddl: now.ddl.toSpliced(i, 1) })).reverse()
]

export const shrink = async (url, scenario, result, milliseconds) => {
  const deadline = performance.now() + milliseconds
  let best = { scenario: { ...scenario, steps: scenario.steps.slice(0, result.difference.step + 1) }, result }
  for (const cut of cuts(best.scenario)) {
    if (performance.now() > deadline) break
    const smaller = cut(best.scenario)
    if (isDeepStrictEqual(smaller, best.scenario)) continue
    // Without a statement that another needs, the scenario cannot be built.
    const outcome = await compare(url, smaller).catch(() => undefined)
    if (outcome?.difference?.kind === result.difference.kind) best = { scenario: smaller, result: outcome }
  }
  return best
}
