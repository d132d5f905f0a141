/** Warns of a `where` that is the predicate of no index. The server accepts it, and it then has no effect. */
import * as Effect from "effect/Effect"
import type { Layout } from "../../row/layout.ts"
import type { Binding } from "./binding.ts"

const keyOf = ({ conflict, label }: Layout): string => JSON.stringify([label, conflict!.target, conflict!.where])

export class Warnings {
  private readonly seen = new Set<string>()
  private readonly given = new Set<string>()

  /** Whether `about` has yet to see a table like this one. */
  mayConcern(layout: Layout): boolean {
    return layout.conflict?.where !== undefined && !this.seen.has(keyOf(layout))
  }

  /** Logs each warning once. */
  about({ layout, relation, text, upsert }: Binding): Effect.Effect<void> {
    if (layout.conflict?.where === undefined || text !== undefined) return Effect.void
    const key = keyOf(layout)
    this.seen.add(key)
    // A view does not show its indexes.
    if (relation.kind === "v" || upsert!.arbiters.some(({ isPartial }) => isPartial) || this.given.has(key)) {
      return Effect.void
    }
    this.given.add(key)
    return Effect.annotateLogs(
      Effect.logWarning(
        "pg-batcher: onConflict's where (or targetWhere) matches no partial index, and has no effect. "
          + "To update a row only if a condition holds, use setWhere"
      ),
      { table: layout.label }
    )
  }
}
