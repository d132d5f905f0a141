/** Templates for one run of a statement by a call that is alone, whether it is the whole call or one of its stages. */
import type { Call } from "../../engine/model/call.ts"
import { Recent } from "../../row/recent.ts"
import type { Command } from "../../row/statements.ts"
import { isBinding, type Profile, type Profiles } from "../catalog/binding.ts"
import type { Stage } from "./inStage.ts"
import type { Plan } from "./plan.ts"
import type { Needs } from "./templates.ts"
import { type Inferred, signatureOf } from "./typing.ts"

const maxTemplates = 64

export const isOneRun = (calls: ReadonlyArray<Call>, { passed }: Needs, stage: Stage | undefined): boolean =>
  calls.length === 1 && calls[0].subject._tag === "Statement" && calls[0].rows.length === 1
  && calls[0].settings === undefined && passed.length === 0 && stage?.hasCompany !== true

export class Runs {
  private readonly plans = new WeakMap<Command, { readonly profile: Profile; readonly byKey: Recent<string, Plan> }>()

  plan(
    { rows, subject }: Call,
    profiles: Profiles,
    { lockMillis, mayWait, mustNotStall }: Needs,
    stage: Stage | undefined,
    inferred: Inferred,
    make: (inferred: Inferred) => Plan
  ): Plan {
    const [command, profile] = [subject as Command, profiles.get(subject)!]
    let known = this.plans.get(command)
    if (known?.profile !== profile) this.plans.set(command, known = { profile, byKey: new Recent(maxTemplates) })
    const spelt = isBinding(profile) && signatureOf(rows[0], command, profile.text)
    const key = `${lockMillis} ${mayWait} ${mustNotStall} ${stage?.isFirst} ${stage?.mayLimitLocks} ${spelt} ${
      signatureOf(rows[0], command)
    }`
    const template = known.byKey.get(key)
    if (template !== undefined) return { ...template, queries: template.queriesFor!(rows) }
    let isComplete = true
    const plan = make((...question) => {
      const inference = inferred(...question)
      isComplete &&= inference !== undefined
      return inference
    })
    return isComplete ? known.byKey.renew(key, plan) : plan
  }
}
