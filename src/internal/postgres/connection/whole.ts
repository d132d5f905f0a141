/** Keeps several requests together in a transaction that someone else will end. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { SqlError } from "effect/sql/SqlError"
import { type Session, unprepared } from "./session.ts"

/** How long interrupted requests may take to finish. The driver gives one statement 10 ms. */
const graceMillis = 100

/** The server runs a holdable cursor's query at COMMIT, if it is still open. This one then fails. */
const cursor = `"pg-batcher: a call was cut short"`
const forbidCommit = unprepared(
  `DECLARE ${cursor} CURSOR WITH HOLD FOR
   SELECT pg_catalog.concat('pg-batcher: a call was cut short, so its transaction cannot commit')::pg_catalog.int4`
)
const allowCommit = unprepared(`CLOSE ${cursor}`)

/**
 * Until the requests have all succeeded, the transaction cannot commit, short of a rollback to an earlier savepoint.
 * That holds whatever stops them: an interruption, a COMMIT from another fiber, or a failure that `leavesPart`.
 */
export const allOrNothing = <A, E>(
  session: Session,
  requests: Effect.Effect<A, E>,
  leavesPart: (error: E) => boolean = () => true
): Effect.Effect<A, E | SqlError> =>
  session.query(forbidCommit).pipe(
    Effect.andThen(
      Effect.tapError(requests, (error) => leavesPart(error) ? Effect.void : Effect.ignore(session.query(allowCommit)))
    ),
    Effect.tap(() => session.query(allowCommit))
  )

/** Gives an interrupted effect a moment to finish, so that a quick call does not cost its caller the transaction. */
export const withGrace = <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.acquireUseRelease(
    Effect.forkChild(effect, { startImmediately: true }),
    Fiber.join,
    (fiber) =>
      fiber.pollUnsafe() !== undefined ? Effect.void : Effect.timeoutOption(Fiber.await(fiber), graceMillis).pipe(
        // Real time, as in the driver: a test's clock may stand still.
        Effect.provideService(Clock.Clock, Clock.Clock.defaultValue()),
        Effect.andThen(Fiber.interrupt(fiber))
      )
  )
