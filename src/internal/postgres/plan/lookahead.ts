/** Makes the plan for an attempt, or finds one that was made earlier. */
import type { Call } from "../../engine/model/call.ts"
import { Unencodable } from "../../row/value.ts"
import { type Binding, bindingOf, type Profiles } from "../catalog/binding.ts"
import type { Catalog } from "../catalog/catalog.ts"
import type { Stage } from "./inStage.ts"
import { makePlan, type Plan } from "./plan.ts"
import { isOneRun, Runs } from "./runs.ts"
import type { Style } from "./segments.ts"
import { fillingOf, type Needs, Templates } from "./templates.ts"
import type { Inferred } from "./typing.ts"

export class Lookahead {
  private readonly templates = new Templates()
  private readonly runs = new Runs()
  private readonly catalog: Catalog
  private readonly predicts: boolean

  constructor(catalog: Catalog, predicts: boolean) {
    this.catalog = catalog
    this.predicts = predicts
  }

  /** `undefined` if some value does not fit its column. Only a session that `pipelines` has other sessions to wait for. */
  plan(
    calls: ReadonlyArray<Call>,
    profiles: Profiles,
    style: Style,
    needs: Needs,
    pipelines: boolean,
    inferred: Inferred,
    stage?: Stage
  ): Plan | undefined {
    const { lockMillis, mayWait, mustNotStall, passed } = needs
    const { predicts } = this
    const make = (known = inferred) =>
      makePlan(calls, profiles, {
        naming: this.catalog.naming,
        inferred: known,
        stage,
        ownsTransaction: true,
        style,
        predicts,
        watches: passed.length > 0,
        lockMillis: pipelines ? lockMillis : undefined,
        mustNotStall,
        mayWait: mayWait && pipelines
      })
    const binding = style === "arrays" && stage === undefined && calls[0].subject._tag === "Table"
      ? bindingOf(calls[0], profiles)
      : undefined
    try {
      if (style === "arrays" && isOneRun(calls, needs, stage)) {
        return this.runs.plan(calls[0], profiles, needs, stage, inferred, make)
      }
      if (binding === undefined) return make()
      const filling = fillingOf(calls, binding, needs)
      const known = filling && this.templates.fill(binding, filling)
      if (known !== undefined) return known
      const plan = make()
      if (filling !== undefined) this.templates.remember(binding, filling, plan)
      return plan
    } catch (thrown) {
      if (thrown instanceof Unencodable) return undefined
      throw thrown
    }
  }

  /** The plan for the calls, if there is a template for them, and their values fit. */
  known(calls: ReadonlyArray<Call>, binding: Binding, needs: Needs): Plan | undefined {
    if (!this.templates.has(binding)) return undefined
    try {
      const filling = fillingOf(calls, binding, needs)
      return filling && this.templates.fill(binding, filling)
    } catch (thrown) {
      if (thrown instanceof Unencodable) return undefined
      throw thrown
    }
  }
}
