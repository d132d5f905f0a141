/**
 * Conditions that make a statement fail if its table is no longer as it was
 * when the statement was built. Without them, a stale cast could cut a value,
 * and a new trigger could drop a row unseen. Each costs the server a little, so
 * a statement checks only what it relies on.
 */
import type { Binding } from "../catalog/binding.ts"
import { type Aspect, aspectSql } from "../catalog/introspection.ts"

/** The text in the error that a guard raises. */
export const staleMarker = "effect-pg-batcher: the table has changed"

/** The aspects that decide what else happens when a row is written, and whether it is written at all. */
export const sideEffectsOf = ({ relation }: Binding): Array<Aspect> =>
  relation.isPlain ? ["triggers", "rules"] : ["triggers", "rules", "partitions"]

/** The guards of one table in one transaction. The first statement locks out migrations, so none is needed twice. */
export class Guard {
  private readonly checked = new Set<Aspect | "types">()
  private readonly binding: Binding

  constructor(binding: Binding) {
    this.binding = binding
  }

  get isFresh(): boolean {
    return this.checked.size === 0
  }

  /** A condition on the table's identity, its types and these aspects; `undefined` if all have been checked. */
  condition(aspects: ReadonlyArray<Aspect>): string | undefined {
    const { oidSql, relation, sameTypes } = this.binding
    const tests = this.isFresh ? [sameTypes] : []
    this.checked.add("types")
    for (const aspect of aspects) {
      if (!this.checked.has(aspect)) tests.push(`${aspectSql(aspect, oidSql)} = ${relation.aspects[aspect]}`)
      this.checked.add(aspect)
    }
    // SQL has no way to raise an error but a cast that fails.
    return tests.length === 0
      ? undefined
      : `(CASE WHEN ${tests.join(" AND ")} THEN 'true' ELSE '${staleMarker}' END)::bool`
  }
}
