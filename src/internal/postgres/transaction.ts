/** Runs statements in an explicit transaction block, for when something must happen before the commit. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { bare, type Query, type QueryResult, type Session } from "./session.ts"

/** Commits once `beforeCommit` succeeds, and leaves the connection outside a transaction however it ends. */
export const inBlock = <A, E>(
  session: Session,
  queries: ReadonlyArray<Query>,
  beforeCommit: (results: ReadonlyArray<QueryResult>) => Effect.Effect<A, E>
): Effect.Effect<A, E | SqlError> => {
  const rollback = Effect.ignore(session.query(bare("ROLLBACK")))
  return session.all([bare("BEGIN"), ...queries]).pipe(
    Effect.flatMap((results) => beforeCommit(results.slice(1))),
    Effect.tapCause(() => rollback),
    // The pool drops a connection that comes back in a transaction. PGlite has just the one.
    Effect.onInterrupt(() => session.pipelines ? Effect.void : rollback),
    Effect.tap(() => session.query(bare("COMMIT")))
  )
}
