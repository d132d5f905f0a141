/** How much a subject's calls share, and why not more. */
import type { Explanation } from "../../../Api.ts"
import { tokensOf } from "../../row/tokens.ts"
import { explanationOf } from "../sharing/reasons.ts"
import { type Cause, type Feature, wayOf } from "../sharing/ways.ts"
import { keyword } from "../sharing/words.ts"
import { changeOf, isBinding, type Profile } from "./binding.ts"

const cause = (feature: Feature, ...path: ReadonlyArray<string>): Cause => ({ feature, path, table: undefined })

/** `notSimple` says what keeps a statement from being a simple write. */
export const explain = (profile: Profile, notSimple: string | undefined): Explanation => {
  const { footprint, limitedBy } = profile
  const causes = footprint.features.has(limitedBy) ? [] : [cause(limitedBy)]
  if (notSimple !== undefined) causes.push(cause("a statement that is not a simple write", notSimple))
  if (isBinding(profile) && wayOf(limitedBy) === "statement") {
    if (profile.rowByRow) causes.push(cause("an extension that may change the order of its rows"))
    else if (changeOf(profile) && !profile.rowsMeetOnlyByKey) {
      causes.push(cause("a trigger or a partition that may change or repeat a key"))
    }
  }
  return explanationOf(footprint, causes)
}

/** The likeliest reason why the recogniser did not take a statement. */
export const unrecognisedClause = (statement: string): string => {
  const [first, ...rest] = Array.from(tokensOf(statement), keyword)
  if (!/^(insert|update|delete)$/.test(first)) return `it starts with ${first.toUpperCase()}`
  if (rest.includes("select")) return "it has a SELECT or a subquery"
  if (first === "insert") return "its VALUES, ON CONFLICT or RETURNING has a form that is not recognised"
  if (rest.includes(first === "update" ? "from" : "using")) {
    return `it has a ${first === "update" ? "FROM" : "USING"} clause`
  }
  return rest.includes("where") ? "its WHERE does not compare a key with a value, or has an OR" : "it has no WHERE"
}
