/** The oracle: runs a scenario's calls one after another, as plain transactions that owe nothing to the library. */
import { withConnection, withStage } from "./stage.ts"

const codesOf = (error) => {
  if (error.codes === undefined && error.severity === undefined) throw error
  return error.codes ?? [error.code]
}

const configure = async (query, settings, isLocal) => {
  for (const [name, value] of Object.entries(settings)) {
    await query("SELECT set_config($1, $2, $3)", [name, value, isLocal])
  }
}

const alone = async (query, call) => {
  await query("BEGIN")
  try {
    await configure(query, call.settings ?? {}, true)
    const outcomes = await call.plain(query)
    await query("COMMIT")
    return outcomes
  } catch (error) {
    await query("ROLLBACK")
    return codesOf(error)
  }
}

/** Inside a transaction, a call's settings hold for that call only. */
const lending = async (query, { plain, settings = {} }) => {
  const before = {}
  for (const name of Object.keys(settings)) {
    before[name] = (await query("SELECT current_setting($1, true) AS value", [name])).rows[0].value
  }
  await configure(query, settings, true)
  const outcomes = await plain(query)
  await configure(query, before, true)
  return outcomes
}

/** An atomic call that fails undoes itself, and the transaction goes on. */
const withSavepoint = async (query, call) => {
  await query("SAVEPOINT atomic")
  return await lending(query, call).catch(async (error) => {
    await query("ROLLBACK TO atomic")
    return codesOf(error)
  })
}

/** Stops at the first error. The last outcome is the transaction's own. */
const inTransaction = async (query, { calls, local }) => {
  const outcomes = []
  const plain = async () => {
    await configure(query, local, true)
    for (const call of calls) outcomes.push(await (call.isAtomic ? withSavepoint : lending)(query, call))
    return ["committed"]
  }
  const end = await alone(query, { plain })
  return [...outcomes, end]
}

/** For each step: the outcomes that would be right for each call, and the rows stored afterwards. */
export const runPlain = (url, scenario) =>
  withStage(url, scenario, (stage) =>
    withConnection(url, async (query) => {
      await configure(query, scenario.settings, false)
      const results = []
      for (const step of scenario.steps) {
        if (step.migration.length > 0) await stage.migrate(step.migration)
        const outcomes = step.local ? await inTransaction(query, step) : []
        if (!step.local) { for (const call of step.calls) outcomes.push(await alone(query, call)) }
        results.push({ outcomes, contents: await stage.contents() })
      }
      return results
    }))
