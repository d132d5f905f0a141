/** Makes the plan for an attempt, or finds one that was made earlier. */
import type { Call } from "../../engine/model/call.ts"
import { lockMillis } from "../../engine/model/lockWait.ts"
import type { Attempt } from "../../engine/model/writer.ts"
import { Unencodable } from "../../row/value.ts"
import { type Binding, bindingOf, type Profile, type Profiles } from "../catalog/binding.ts"
import type { Catalog } from "../catalog/catalog.ts"
import { parametersOf } from "./insert.ts"
import { makePlan, type Plan, type Stage } from "./plan.ts"
import { shapeOf, type Style } from "./segments.ts"

type Needs = Pick<Attempt, "lockMillis" | "mustNotStall" | "passesOthers">

const usual: Needs = { lockMillis: lockMillis.usual, mustNotStall: false, passesOthers: false }

const isUsual = (needs: Needs): boolean => !needs.mustNotStall && needs.lockMillis === usual.lockMillis

const isSingle = ({ rows, settings, sinkPart }: Call, needs: Needs): boolean =>
  rows.length === 1 && sinkPart === undefined && settings === undefined && isUsual(needs) && !needs.passesOthers

const maxShapes = 64

export class Lookahead {
  /** Made while the server was busy with a stream's last chunk. By the very array of the rows, which by then is complete. */
  private readonly ready = new WeakMap<Call["rows"], { readonly profile: Profile; readonly plan: Plan }>()
  /** Plans for one row, by the cells that it has. Only their parameters differ from row to row. */
  private readonly single = new WeakMap<Profile, Map<string, Plan>>()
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
    stage?: Stage
  ): Plan | undefined {
    const { lockMillis, mustNotStall, passesOthers: watches } = needs
    const { predicts } = this
    const make = () =>
      makePlan(calls, profiles, {
        naming: this.catalog.naming,
        stage,
        ownsTransaction: true,
        style,
        predicts,
        watches,
        lockMillis: pipelines ? lockMillis : undefined,
        mustNotStall
      })
    const binding = calls.length === 1 && style === "arrays" && isUsual(needs) && stage === undefined
        && calls[0].settings === undefined
      ? bindingOf(calls[0], profiles)
      : undefined
    try {
      if (binding === undefined) return make()
      const [{ rows, sinkPart }] = calls
      if (sinkPart === undefined) {
        return this.known(calls[0], binding, needs) ?? this.remember(calls[0], binding, needs, make())
      }
      const ready = this.ready.get(rows)
      return ready?.profile === binding ? ready.plan : make()
    } catch (thrown) {
      if (thrown instanceof Unencodable) return undefined
      throw thrown
    }
  }

  /** The plan for a call of one row, if one like it has been planned before, and its values fit. */
  known(call: Call, binding: Binding, needs: Needs): Plan | undefined {
    const [row] = call.rows
    const plan = isSingle(call, needs) ? this.single.get(binding)?.get(shapeOf(row, row.keys())) : undefined
    try {
      return plan && { ...plan, queries: [{ sql: plan.queries[0].sql, params: parametersOf(binding, row) }] }
    } catch (thrown) {
      if (thrown instanceof Unencodable) return undefined
      throw thrown
    }
  }

  private remember(call: Call, binding: Binding, needs: Needs, plan: Plan): Plan {
    const [row] = call.rows
    const plans = this.single.get(binding) ?? this.single.set(binding, new Map()).get(binding)!
    if (isSingle(call, needs) && plan.queries.length === 1 && plans.size < maxShapes) {
      plans.set(shapeOf(row, row.keys()), plan)
    }
    return plan
  }

  planAhead(call: Call): void {
    const { subject } = call
    const profile = call.rows.length > 0 ? this.catalog.cached(subject) : undefined
    const plan = profile && this.plan([call], new Map([[subject, profile]]), "arrays", usual, true)
    if (profile !== undefined && plan !== undefined) this.ready.set(call.rows, { profile, plan })
  }
}
