/**
 * Decides whether an error that answered a commit proves that it did not happen. Only the kinds listed here do.
 * The reasons are in the server's `PostgresMain`, `exec_execute_message`, `ProcessInterrupts` and `CommitTransaction`.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { isUnsent } from "./driver.ts"
import { bare, type Session } from "./session.ts"
import { type ErrorFields, serverError, severityOf } from "./sqlstate.ts"

/** `implicit`: the transaction ends with the request. `explicit`: the request is a COMMIT statement. */
export type Commit = "implicit" | "explicit"

export type Evidence = "proof" | "proof if the session lives" | "none"

/** Only a statement, a constraint or the checks before a commit raise these. */
const ofStatements = /^(08P01|0[9A-Z]...|[23]....|40(?!003)...|4[24]...|5[45]...|P0...)$/

export const evidenceOfRollback = (error: SqlError, commit: Commit): Evidence => {
  const server = serverError(error)
  // After any other failure of its own, the driver has not read the server's answer.
  if (server === undefined) return isUnsent(error) ? "proof" : "none"
  const severity = severityOf(server)
  if (severity === "PANIC" || isRemoteCommit(error)) return "none"
  // The server runs no function and reads no parameter after the commit.
  if (server.where !== undefined) return "proof"
  // A pooler cannot know what the server did.
  if (server.routine === undefined) return "none"
  if (server.routine === "ProcessInterrupts") return isInterruptEarly(server, commit) ? "proof" : "none"
  if (severity !== "ERROR") return "none"
  if (ofStatements.test(server.code)) return "proof"
  // An internal error or a lack of resources can strike anywhere. In the clean-up after a commit it becomes a PANIC.
  // Past that, the server logs a COMMIT statement, and reports its statistics.
  const mayBeStatistics = /^(ds[am]|pgstat)/.test(server.file ?? "") || /PgStat/.test(server.detail ?? "")
  const isInternal = /^(53|58|XX)/.test(server.code)
  return isInternal && commit === "implicit" && !mayBeStatistics ? "proof if the session lives" : "none"
}

/**
 * An idle timeout strikes before the request is run. A cancel or another timeout that arrives during a commit waits
 * for the server's next check. After an implicit commit that comes once the answer is out, but COMMIT is logged first,
 * and logging checks. A shutdown can also end the session while the answer is being written.
 */
const isInterruptEarly = ({ code }: ErrorFields, commit: Commit): boolean =>
  /^(57P05|25P03)$/.test(code) || (commit === "implicit" && /^(57014|55P03|25P04)$/.test(code))

/** postgres_fdw commits on the other servers one by one, so some may have. */
export const isRemoteCommit = (error: SqlError): boolean => /: COMMIT TRANSACTION/.test(serverError(error)?.where ?? "")

export const provesRollback = (session: Session, error: SqlError, commit: Commit): Effect.Effect<boolean> => {
  const evidence = evidenceOfRollback(error, commit)
  return evidence === "proof if the session lives"
    ? Effect.isSuccess(session.query(bare("SELECT")))
    : Effect.succeed(evidence === "proof")
}
