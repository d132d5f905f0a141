/**
 * Makes a statement fail if its table is no longer as it was when the statement
 * was built. Without that, a stale cast could cut a value, and a new trigger could
 * drop a row unseen. Each condition costs the server a little, so a statement
 * checks only what it relies on.
 */
import type { Binding } from "../catalog/binding.ts"
import type { Conditions } from "../catalog/conditions.ts"
import { system } from "../connection/names.ts"

/** The text in the error that a guard raises. */
export const staleMarker = "effect-pg-batcher: the table has changed"

export type Reliance = Exclude<keyof Conditions, "tag" | "types">

/** The guards of one transaction. A table's first statement locks out migrations, so no condition is needed twice. */
export class Guards {
  /** Tables to lock before the transaction takes its snapshot, which would otherwise hide a migration. */
  readonly locks = new Set<string>()
  private readonly checked = new Set<string>()
  /** SQL for the first guard to evaluate as well, before any row is written. */
  private first: string | undefined

  constructor(first: string | undefined) {
    this.first = first
  }

  /** Checks the table's identity, its types and these. `undefined` if all have been checked. */
  ofTable({ conditions, relation }: Binding, reliances: ReadonlyArray<Reliance>): string | undefined {
    const { keepsSnapshot, mayLock } = relation.session
    if (reliances.length > 0 && keepsSnapshot && mayLock && relation.kind !== "f") this.locks.add(relation.sql)
    return this.of(conditions.types.concat(...reliances.map((reliance) => conditions[reliance])))
  }

  of(conditions: ReadonlyArray<string>): string | undefined {
    const tests = conditions.filter((test) => this.checked.size < this.checked.add(test).size)
    if (this.first !== undefined && tests.length > 0) tests.push(this.first)
    this.first = undefined
    // SQL has no way to raise an error but a cast that fails.
    return tests.length === 0
      ? undefined
      : system`(CASE WHEN ${tests.join(" AND ")} THEN 'true' ELSE '${staleMarker}' END)::bool`
  }
}
