/**
 * The usual flush, rows of one table whose plan has a template, needs no lookup, grouping or planning. The template
 * holds its guard, so a stale one fails before it writes.
 */
import type { Binding } from "../catalog/binding.ts"
import type { Sending } from "./commit.ts"
import { isAlone, noteUse } from "./lookups.ts"
import type { Request } from "./requests.ts"

/** `undefined` if the calls cannot go this way. */
export const fromTemplate = ({ attempt, calls, database, session }: Sending): Request | undefined => {
  const { catalog, ledger, lookahead } = database
  const { subject } = calls[0]
  if (!session.pipelines || ledger?.isOpen === false || attempt.onlyScreens || subject._tag !== "Table") {
    return undefined
  }
  if (attempt.passed.some((other) => other !== subject)) return undefined
  const binding = catalog.cached(subject) as Binding | undefined
  const plan = binding && lookahead.known(calls, binding, attempt)
  if (plan === undefined || !attempt.isStillWanted() || !attempt.isInTurn()) return undefined
  if (isAlone(binding!)) noteUse(binding!)
  return { operations: calls, profiles: new Map().set(subject, binding), plan }
}
