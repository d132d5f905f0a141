/**
 * The usual flush, calls of one subject that is known, needs no lookup. A table's rows need no planning either, if there
 * is a template for them. A plan holds its guard, so a stale one fails before it writes.
 */
import type { Subject } from "../../engine/model/call.ts"
import type { Binding, Profile } from "../catalog/binding.ts"
import { wayOf } from "../sharing/ways.ts"
import type { Sending } from "./commit.ts"
import { keptApart } from "./company.ts"
import { isAlone, noteUse } from "./lookups.ts"
import type { Request } from "./requests.ts"

/** `undefined` if the calls cannot go this way. */
export const fromTemplate = ({ attempt, calls, database, session }: Sending): Request | undefined => {
  const { catalog, inferences, ledger, lookahead } = database
  const { subject } = calls[0]
  if (!session.pipelines || ledger?.isOpen === false || attempt.onlyScreens) return undefined
  const profile = catalog.cached(subject)
  if (profile === undefined || attempt.passed.some((other) => other !== subject)) return undefined
  const profiles = new Map<Subject, Profile>().set(subject, profile)
  const plan = subject._tag === "Table"
    ? lookahead.known(calls, profile as Binding, attempt)
    : calls.length === 1
        || (wayOf(profile.limitedBy) === "statement" && calls.every((call) => call.subject === subject)
          && keptApart(calls, profiles) === undefined)
    ? inferences.ifKnown(profiles, (inferred) => lookahead.plan(calls, profiles, "arrays", attempt, true, inferred))
    : undefined
  if (plan === undefined || !attempt.isStillWanted() || !attempt.isInTurn()) return undefined
  if (isAlone(profile)) noteUse(profile)
  return { operations: calls, profiles, plan }
}
