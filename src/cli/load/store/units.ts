/** Makes each batch all or nothing: by a transaction of its own, or by a savepoint in the load's one transaction. */
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { SqlClient } from "effect/sql/SqlClient"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import { bare, isPassing, provesRollback, type Session, withSession } from "../../../internal/toolkit.ts"
import { Refusal, serverSays, toRefusal } from "../../refusal.ts"
import { warn } from "../../terminal.ts"

/** Runs the body. Any `SqlError` means that it left nothing behind, and `onKept` that what it wrote stays. */
export type Unit = <A, E>(
  body: (session: Session) => Effect.Effect<A, E>,
  onKept: (result: A) => void
) => Effect.Effect<void, E | SqlError | Refusal>

const retries = Schedule.min([Schedule.exponential("25 millis"), Schedule.spaced("2 seconds")]).pipe(
  Schedule.jittered,
  Schedule.upTo({ duration: "60 seconds" })
)

export class Units {
  /** A commit has been sent, and nothing has shown how it ended. */
  isInDoubt = false
  private readonly sql: SqlClient

  constructor(sql: SqlClient) {
    this.sql = sql
  }

  /** Tried again after an outage or a deadlock. */
  readonly separately: Unit = (body, onKept) => {
    let hasWarned = false
    const mayRetry = (error: unknown) => {
      if (!isSqlError(error) || !isPassing(error)) return false
      if (!hasWarned) warn(`A batch failed, and is tried again for up to a minute: ${serverSays(error)}`)
      return hasWarned = true
    }
    return Effect.retry(this.transaction(body, onKept), { while: mayRetry, schedule: retries })
  }

  /** Runs all of `load`'s units in one transaction. */
  together<E>(load: (unit: Unit) => Effect.Effect<void, E>, onKept: () => void) {
    const savepoints = (session: Session): Unit => (body, onReleased) =>
      session.query(bare("SAVEPOINT batch")).pipe(
        Effect.andThen(body(session)),
        Effect.tapError((error) =>
          // If the transaction is gone, another try would only hide the reason.
          Effect.mapError(
            session.all([bare("ROLLBACK TO batch"), bare("RELEASE batch")]),
            (failure) => toRefusal(isSqlError(error) ? error : failure)
          )
        ),
        Effect.flatMap((result) => Effect.map(session.query(bare("RELEASE batch")), () => onReleased(result)))
      )
    return this.transaction((session) => load(savepoints(session)), onKept)
  }

  private readonly transaction: Unit = (body, onKept) =>
    withSession(this.sql, (session) => {
      const block = opening(session)
      const end = <E>(ending: Effect.Effect<unknown, E>) => Effect.suspend(() => block.isOpen ? ending : Effect.void)
      return Effect.uninterruptibleMask((restore) =>
        restore(body(block)).pipe(
          Effect.onError(() => end(Effect.ignore(session.query(bare("ROLLBACK"))))),
          Effect.flatMap((result) => Effect.map(end(this.commit(session)), () => onKept(result)))
        )
      )
    })

  private commit(session: Session): Effect.Effect<void, SqlError | Refusal> {
    return Effect.gen({ self: this }, function*() {
      this.isInDoubt = true
      const error = yield* Effect.match(session.query(bare("COMMIT")), { onSuccess: () => {}, onFailure: (e) => e })
      if (error && !(yield* provesRollback(session, error, "explicit"))) {
        return yield* new Refusal({ message: `The answer to a commit was lost (${serverSays(error)}), so ${doubt}` })
      }
      this.isInDoubt = false
      if (error) return yield* error
    })
  }
}

export const doubt = "the next rows may or may not be written. "
  + "With --resume, the same command finds out; without it, check the table and its sequences."

/** Sends BEGIN with the first statements, so that the server need not wait while this process reads on. */
const opening = (session: Session): Session & { isOpen: boolean } => {
  const all: Session["all"] = (queries) =>
    Effect.suspend(() => {
      if (block.isOpen) return session.all(queries)
      block.isOpen = true
      return Effect.map(session.all([bare("BEGIN"), ...queries]), (results) => results.slice(1))
    })
  const query: Session["query"] = (one) => Effect.map(all([one]), ([result]) => result)
  const block = { ...session, isOpen: false, all, query }
  return block
}
