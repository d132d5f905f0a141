/** Makes the plan for a flush, or finds it made already. */
import type { Call } from "../../engine/call.ts"
import type { Layout } from "../../row/layout.ts"
import { Unencodable } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Tables } from "../catalog/tables.ts"
import { type Plan, planFlush } from "./plan.ts"

export class Planner {
  /** By the very array of a stream's rows, which by then is complete. */
  private readonly rehearsed = new WeakMap<Call["rows"], { readonly binding: Binding; readonly plan: Plan }>()
  private readonly tables: Tables
  private readonly foresees: boolean

  constructor(tables: Tables, foresees: boolean) {
    this.tables = tables
    this.foresees = foresees
  }

  /** `undefined` if some value does not fit its column. */
  plan(calls: ReadonlyArray<Call>, bindings: ReadonlyMap<Layout, Binding>, keysCollide: boolean): Plan | undefined {
    const ready = calls.length === 1 && !keysCollide ? this.rehearsed.get(calls[0].rows) : undefined
    if (ready !== undefined && ready.binding === bindings.get(ready.binding.layout)) return ready.plan
    try {
      return planFlush(calls, bindings, { ownsTransaction: true, keysCollide, foresees: this.foresees })
    } catch (thrown) {
      if (thrown instanceof Unencodable) return undefined
      throw thrown
    }
  }

  rehearse(call: Call): void {
    const binding = call.target._tag === "Table" && call.rows.length > 0 ? this.tables.cached(call.target) : undefined
    const plan = binding && this.plan([call], new Map([[binding.layout, binding]]), false)
    if (binding !== undefined && plan !== undefined) this.rehearsed.set(call.rows, { binding, plan })
  }
}
