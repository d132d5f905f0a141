/** Makes the plan for an attempt, or finds it made already while the server was busy with a stream's last chunk. */
import type { Call } from "../../engine/model/call.ts"
import { lockMillis } from "../../engine/model/lockWait.ts"
import type { Attempt } from "../../engine/model/writer.ts"
import { Unencodable } from "../../row/value.ts"
import type { Profile, Profiles } from "../catalog/binding.ts"
import type { Catalog } from "../catalog/catalog.ts"
import { makePlan, type Plan } from "./plan.ts"
import type { Style } from "./segments.ts"

type Needs = Pick<Attempt, "lockMillis" | "mustNotStall" | "passesOthers">

const usual: Needs = { lockMillis: lockMillis.usual, mustNotStall: false, passesOthers: false }

export class Lookahead {
  /** By the very array of a stream's rows, which by then is complete. */
  private readonly ready = new WeakMap<Call["rows"], { readonly profile: Profile; readonly plan: Plan }>()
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
    pipelines: boolean
  ): Plan | undefined {
    const { lockMillis, mustNotStall, passesOthers } = needs
    const isUsual = calls.length === 1 && style === "arrays" && !mustNotStall && lockMillis === usual.lockMillis
    const ready = isUsual ? this.ready.get(calls[0].rows) : undefined
    if (ready !== undefined && ready.profile === profiles.get(calls[0].subject)) return ready.plan
    try {
      return makePlan(calls, profiles, {
        ownsTransaction: true,
        style,
        predicts: this.predicts,
        watches: passesOthers,
        lockMillis: pipelines ? lockMillis : undefined,
        mustNotStall
      })
    } catch (thrown) {
      if (thrown instanceof Unencodable) return undefined
      throw thrown
    }
  }

  planAhead(call: Call): void {
    const { subject } = call
    const profile = call.rows.length > 0 ? this.catalog.cached(subject) : undefined
    const plan = profile && this.plan([call], new Map([[subject, profile]]), "arrays", usual, true)
    if (profile !== undefined && plan !== undefined) this.ready.set(call.rows, { profile, plan })
  }
}
