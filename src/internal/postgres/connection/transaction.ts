/** Runs statements in an explicit transaction block. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { bare, type Query, type QueryResult, type Session, unprepared } from "./session.ts"
import { serverError } from "./sqlstate.ts"

/** On a connection that has gone silent, it is better to lose the connection than to hold it for ever. */
const rollbackMillis = 5000

/**
 * Commits once `beforeCommit` succeeds, and leaves the connection outside a transaction however it ends. `last` gives
 * statements that cannot fail, to be sent with the COMMIT.
 */
export const inBlock = <A, E>(
  session: Session,
  queries: ReadonlyArray<Query>,
  beforeCommit: (results: ReadonlyArray<QueryResult>) => Effect.Effect<A, E>,
  last: () => ReadonlyArray<Query> = () => []
): Effect.Effect<A, E | SqlError> =>
  session.all([bare("BEGIN"), ...queries]).pipe(
    Effect.flatMap((results) => beforeCommit(results.slice(1))),
    Effect.tap(() => session.all([...last(), unprepared("COMMIT")])),
    Effect.onError(() => rollBack(session))
  )

/** The driver drops a connection that comes back in a transaction, and the client may have just the one. */
const rollBack = (session: Session): Effect.Effect<void> =>
  session.query(unprepared("ROLLBACK")).pipe(
    Effect.retry({ times: 3, while: (error) => serverError(error)?.code === "57014" }),
    Effect.interruptible,
    Effect.timeout(rollbackMillis),
    Effect.match({ onSuccess: () => {}, onFailure: () => void (session.mayBeBroken = true) })
  )
