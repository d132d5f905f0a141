/** Finds the calls that could each share a transaction, but not with each other. */
import type { Call } from "../../engine/model/call.ts"
import type { NotWritten } from "../../engine/model/writer.ts"
import type { Profiles } from "../catalog/binding.ts"

const outlookOf = ({ settings }: Call): string | undefined => settings?.outlook?.key

/**
 * PL/pgSQL sets up a simple expression once for each transaction, with the rights of the first call to reach it. Before
 * PostgreSQL 18, an SQL function that it calls keeps its plan as long, with the first call's policies, tables and
 * literals. So a transaction that runs a function of the user's has only one role, search path and time zone.
 */
export const keptApart = (calls: ReadonlyArray<Call>, profiles: Profiles): NotWritten | undefined => {
  if (![...profiles.values()].some(({ footprint }) => footprint.runsUserCode)) return undefined
  const others = calls.filter((call) => outlookOf(call) !== outlookOf(calls[0]))
  return others.length === 0 ? undefined : { _tag: "Apart", calls: new Set(others) }
}
