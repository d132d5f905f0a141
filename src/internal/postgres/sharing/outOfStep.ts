/** Finds code that a statement of many rows does not run in step with them. */
import { bit, type Objects } from "./objects.ts"
import { functionsIn } from "./trees.ts"
import type { Walk } from "./walk.ts"

/**
 * A row's AFTER trigger waits for the statement's end. A STABLE function, or a subquery in a policy or a view, sees the
 * tables as they were at its start.
 */
export const runsOutOfStep = ({ eventsOn, family }: Walk, { functions, relations }: Objects): boolean =>
  [...family].some((oid) => {
    const facts = relations.get(oid)
    if (facts === undefined) return false
    const events = [...eventsOn.get(oid) ?? []]
    const triggers = facts.triggers.filter(({ bits, checksKey, isDeferred }) =>
      !checksKey && !isDeferred && events.some((event) => bits & bit[event])
    )
    const trees = [...facts.expressions, ...facts.policies, facts.view ?? "", ...triggers.map(({ when }) => when ?? "")]
    const called = [...trees.flatMap(functionsIn), ...triggers.map((trigger) => trigger.function)]
    return triggers.some(({ bits }) => (bits & (bit.row | bit.before | bit.insteadOf)) === bit.row)
      || trees.some((tree) => tree.includes("{SUBLINK"))
      || called.map((id) => functions.get(id)).some((it) => it?.volatility === "s" && !it.isBuiltIn)
  })
