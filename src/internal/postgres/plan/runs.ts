/** Templates for one run of a statement by a call that is alone, whether it is the whole call or one of its stages. */
import type { Call } from "../../engine/model/call.ts"
import type { Command } from "../../row/statements.ts"
import { isBinding, type Profile, type Profiles } from "../catalog/binding.ts"
import type { Stage } from "./inStage.ts"
import type { Plan } from "./plan.ts"
import type { Needs } from "./templates.ts"
import { type Inferred, isSameSignature, signatureOf } from "./typing.ts"

const maxTemplates = 16

export const isOneRun = (calls: ReadonlyArray<Call>, { passed }: Needs, stage: Stage | undefined): boolean =>
  calls.length === 1 && calls[0].subject._tag === "Statement" && calls[0].rows.length === 1
  && calls[0].settings === undefined && passed.length === 0 && stage?.hasCompany !== true

interface Template {
  /** All that the plan depends on besides its profile: the attempt's needs, and the signatures of the values. */
  readonly key: ReadonlyArray<number>
  readonly plan: Plan
}

export class Runs {
  private readonly known = new WeakMap<Command, { readonly profile: Profile; readonly templates: Array<Template> }>()

  plan(
    { rows, subject }: Call,
    profiles: Profiles,
    { lockMillis, mayWait, mustNotStall }: Needs,
    stage: Stage | undefined,
    inferred: Inferred,
    make: (inferred: Inferred) => Plan
  ): Plan {
    const [command, profile] = [subject as Command, profiles.get(subject)!]
    let known = this.known.get(command)
    if (known?.profile !== profile) this.known.set(command, known = { profile, templates: [] })
    const place = stage === undefined ? 0 : 1 + Number(stage.isFirst) + 2 * Number(stage.mayLimitLocks)
    const key = [lockMillis, Number(mayWait), Number(mustNotStall), place]
      .concat(signatureOf(rows[0], command), isBinding(profile) ? signatureOf(rows[0], command, profile.text) : [])
    const { templates } = known
    const template = templates.find((other) => isSameSignature(other.key, key))?.plan
    if (template !== undefined) return { ...template, queries: template.queriesFor!(rows) }
    let isComplete = true
    const plan = make((...question) => {
      const inference = inferred(...question)
      isComplete &&= inference !== undefined
      return inference
    })
    if (isComplete && templates.unshift({ key, plan }) > maxTemplates) templates.pop()
    return plan
  }
}
