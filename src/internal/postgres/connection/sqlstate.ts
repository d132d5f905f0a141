/**
 * Reads a failure: whose fault it is, and whether the commit can have happened.
 *
 * `SqlError.isRetryable` cannot be used for this. It is true for a connection
 * lost in mid-commit, and false for a shutdown, which the driver files under
 * `UnknownError`.
 */
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"
import { SqlError, type UnknownError } from "effect/sql/SqlError"
import type { Call } from "../../engine/call.ts"
import { blameAll } from "../../engine/outcome.ts"
import type { Outcome } from "../../engine/writer.ts"

/** The fields of an ErrorResponse, which both drivers put on the error's cause. */
export interface ServerError {
  readonly code: string
  readonly message: string
  readonly severity: string
  readonly severityUnlocalized?: string
  readonly detail?: string
  readonly table?: string
  /** The context: set when the error arose inside a function, a parameter or a wait for a row. */
  readonly where?: string
  /** The server's C function. A pooler that speaks for the server leaves it out. */
  readonly routine?: string
}

export const serverError = (error: SqlError): ServerError | undefined => {
  const { cause } = error.reason
  const isServer = Predicate.hasProperty(cause, "code") && Predicate.hasProperty(cause, "severity")
  return isServer ? cause as ServerError : undefined
}

/** A deadlock, a serialization failure, or memory that a smaller statement may not need. */
const contended = /^(40...|53200)$/
/** No connection, no resources, a shutdown, an I/O error, or a server that has become read-only. */
const unavailable = /^(08(?!P01)...|53(?!400)...|57P..|58...|25006)$/
/** Wrong credentials, a missing database or no right to connect: waiting will not help. */
const misconfigured = /^(28...|3D000|42501|22023|42704)$/

/** The server itself does not know how the transaction ended. */
const saysUnknown = /^(08007|40003)$/

const isFatal = (server: ServerError): boolean => (server.severityUnlocalized ?? server.severity) !== "ERROR"

/** A pooler reports the loss of its own connection, at any severity, and cannot know what the server did. */
const isPoolers = (server: ServerError): boolean => server.routine === undefined && /^(08|5|XX)/.test(server.code)

/** Whether the error proves that the transaction did not commit, although the commit was on its way. */
const provesRollback = (error: SqlError): boolean => {
  const server = serverError(error)
  if (server === undefined) return error.message === "PgConnection: Failed to encode query"
  // Whatever strikes while a statement runs comes before the commit.
  if (server.where !== undefined) return true
  if (isPoolers(server) || saysUnknown.test(server.code)) return false
  // FATAL can follow a commit, unless it is for having been idle.
  return !isFatal(server) || server.code === "57P05"
}

/** The server looks for a cancel or a timeout when it logs a statement, which for COMMIT is after the commit. */
export const mayFollowCommit = (error: SqlError): boolean => {
  const server = serverError(error)
  return server?.routine === "ProcessInterrupts" && server.where === undefined
}

export const classify = (error: SqlError, calls: ReadonlyArray<Call>, commitSent: boolean): Outcome => {
  const shared = calls.length > 1 ? anonymous(error) : error
  if (commitSent && !provesRollback(error)) return { _tag: "Lost", error: shared }
  const server = serverError(error)
  if (error.reason.operation === "connect") {
    const hopeless = error.reason._tag === "AuthenticationError" || misconfigured.test(server?.code ?? "")
    return hopeless ? { _tag: "Blamed", errors: blameAll(calls, error) } : { _tag: "Unavailable", error }
  }
  const refused: Outcome = { _tag: "Refused", cause: Cause.fail(error) }
  if (server === undefined) return error.reason._tag === "ConnectionError" ? { _tag: "Unavailable", error } : refused
  if (contended.test(server.code)) return { _tag: "Contended", error: shared }
  if (isPoolers(server) || isFatal(server)) {
    return { _tag: "Unavailable", error: anonymous(error) }
  }
  if (!unavailable.test(server.code)) return refused
  // Inside a trigger or a function, one row can cause any code.
  return server.where !== undefined && (server.code !== "25006" || server.routine === "exec_stmt_raise")
    ? { _tag: "Contended", error: shared }
    : { _tag: "Unavailable", error: anonymous(error) }
}

/** The same reason and SQLSTATE, without the fields in which the server or the driver may quote a row. */
export const anonymous = (error: SqlError): SqlError => {
  const server = serverError(error)
  if (server === undefined) return error
  const { code, severity, where } = server
  const message = where === undefined && !/^2[23]/.test(code)
    ? server.message
    : `The server failed with SQLSTATE ${code}`
  const Reason = error.reason.constructor as typeof UnknownError
  const cause = Object.assign(new Error(message), { code, severity })
  return new SqlError({ reason: new Reason({ ...error.reason, message: error.reason.message, cause } as never) })
}
