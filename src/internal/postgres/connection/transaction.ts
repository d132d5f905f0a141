/** Runs statements in an explicit transaction block. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { SqlError } from "effect/sql/SqlError"
import { bare, type Query, type QueryResult, type Session } from "./session.ts"
import { serverError } from "./sqlstate.ts"

/** On a connection that has gone silent, it is better to lose the connection than to hold it for ever. */
const rollbackMillis = 5000

/** How long interrupted requests may take to finish. The driver gives one statement 10 ms. */
const graceMillis = 100

/** Commits once `beforeCommit` succeeds, and leaves the connection outside a transaction however it ends. */
export const inBlock = <A, E>(
  session: Session,
  queries: ReadonlyArray<Query>,
  beforeCommit: (results: ReadonlyArray<QueryResult>) => Effect.Effect<A, E>
): Effect.Effect<A, E | SqlError> =>
  session.all([bare("BEGIN"), ...queries]).pipe(
    Effect.flatMap((results) => beforeCommit(results.slice(1))),
    Effect.tap(() => session.query(bare("COMMIT"))),
    Effect.onError(() => rollBack(session))
  )

/** The driver drops a connection that comes back in a transaction, and the client may have just the one. */
const rollBack = (session: Session): Effect.Effect<void> =>
  session.query(bare("ROLLBACK")).pipe(
    Effect.retry({ times: 3, while: (error) => serverError(error)?.code === "57014" }),
    Effect.interruptible,
    Effect.timeout(rollbackMillis),
    Effect.match({ onSuccess: () => {}, onFailure: () => void (session.mayBeBroken = true) })
  )

/**
 * In a transaction that is someone else's, has several requests take an interruption as one statement would: they
 * finish at once, or are cancelled and the transaction fails. A savepoint could undo the owner's other statements.
 */
export const asOneStatement = <A, E>(
  session: Effect.Effect<Session, SqlError>,
  requests: Effect.Effect<A, E>
): Effect.Effect<A, E> => {
  // The cancel may fall between two requests.
  const abort = Effect.flatMap(session, (open) => open.query(bare("SELECT 'a call was interrupted'::pg_catalog.int4")))
  return Effect.acquireUseRelease(
    Effect.forkChild(Effect.onInterrupt(requests, () => Effect.ignore(abort)), { startImmediately: true }),
    Fiber.join,
    (fiber) =>
      fiber.pollUnsafe() !== undefined
        ? Effect.void
        : Effect.andThen(Effect.timeoutOption(Fiber.await(fiber), graceMillis), Fiber.interrupt(fiber))
  )
}
