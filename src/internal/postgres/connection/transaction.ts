/** Runs statements in an explicit transaction block. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { bare, type Query, type QueryResult, type Session } from "./session.ts"

/** The whole block in one round trip. */
export const inPipelinedBlock = (session: Session, queries: ReadonlyArray<Query>) =>
  session.all([bare("BEGIN"), ...queries, bare("COMMIT")]).pipe(
    Effect.map((results) => results.slice(1)),
    Effect.tapError(() => Effect.ignore(session.query(bare("ROLLBACK"))))
  )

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
