/** Finds the first step at which the batcher and the plain statements part, and describes it. */
import { isDeepStrictEqual } from "node:util"
import { runBatched } from "./batched.ts"
import { runPlain } from "./plain.ts"

const json = JSON.stringify

const without = (lines, others) => {
  const rest = [...others]
  return lines.filter((line) => !rest.includes(line) || !rest.splice(rest.indexOf(line), 1))
}

/** `difference` is absent if the two agree. Its `kind` survives the removal of what is unrelated. */
export const compare = async (url, scenario) => {
  const expected = await runPlain(url, scenario)
  const actual = await runBatched(url, scenario)
  const differences = expected.map(({ contents, outcomes }, step) => {
    const told = actual[step].outcomes
    const wrong = outcomes.findIndex((allowed, i) => !allowed.some((right) => isDeepStrictEqual(right, told[i])))
    const [missing, extra] = [without(contents, actual[step].contents), without(actual[step].contents, contents)]
    if (wrong < 0 && missing.length + extra.length === 0) return undefined
    const brief = (outcome) => typeof outcome === "string" ? outcome : "a result"
    const kind = wrong < 0 ? "other rows are stored" : `told ${brief(told[wrong])}, not ${brief(outcomes[wrong][0])}`
    return { step, kind, wrong, missing, extra }
  })
  return { expected, actual, difference: differences.find(Boolean) }
}

/** The scenario up to the step that differs, with what each call was told. */
export const describe = (scenario, { actual, difference, expected }) => {
  const steps = scenario.steps.slice(0, difference.step + 1)
  const uses = new Set(steps.flatMap(({ calls }) => calls.flatMap(({ use, uses }) => use ?? uses ?? [])))
  const sql = (statements) => statements.map((statement) => `  ${statement};`)
  const stepLines = ({ calls, duringMigration, local, migration }, step) => [
    ...migration.length > 0 ? [duringMigration ? "Migration, which the calls wait for:" : "Migration:"] : [],
    ...sql(migration),
    ...local ? [`In a transaction with ${json(local)}:`] : calls.length > 0 ? ["Together:"] : [],
    ...expected[step].outcomes.map((allowed, i) => {
      const settings = calls[i]?.settings ? ` with ${json(calls[i].settings)}` : ""
      const line = `${calls[i]?.label ?? "COMMIT"}${settings} => ${json(actual[step].outcomes[i]) ?? "not reached"}`
      const isWrong = step === difference.step && i === difference.wrong
      return isWrong ? `! ${line}, but alone ${allowed.map((right) => json(right)).join(" or ")}` : `  ${line}`
    })
  ]
  return [
    `In ${scenario.twins.join(" and in ")}:`,
    ...sql(scenario.ddl),
    `Session ${json(scenario.settings)}, client ${json(scenario.client)}, batcher ${json(scenario.options)}`,
    ...[...uses].map(({ afterTriggers, label, onConflict, returning, schema, target }) =>
      `${label} = Table.make("${target}", ${json({ schema, onConflict, returning, afterTriggers })})`
    ),
    ...steps.flatMap(stepLines),
    ...difference.missing.map((line) => `! only alone:   ${line}`),
    ...difference.extra.map((line) => `! only batched: ${line}`)
  ].join("\n")
}
