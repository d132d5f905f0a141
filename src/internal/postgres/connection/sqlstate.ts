/**
 * Reads a failure that is known to have written nothing: whose fault it is, and what to do about it.
 *
 * `SqlError.isRetryable` cannot be used for this. It is true for a connection
 * lost in mid-commit, and false for a shutdown, which the driver files under
 * `UnknownError`.
 */
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"
import { SqlError, type UnknownError } from "effect/sql/SqlError"
import type { Call } from "../../engine/model/call.ts"
import { blameAll, type NotWritten } from "../../engine/model/writer.ts"
import { isUnsent } from "./driver.ts"

/** The fields of an ErrorResponse, which both drivers put on the error's cause. */
export interface ErrorFields {
  readonly code: string
  readonly message: string
  readonly severity: string
  readonly severityUnlocalized?: string
  readonly detail?: string
  readonly table?: string
  readonly column?: string
  readonly constraint?: string
  /** Set when the error is in the text of the statement. */
  readonly position?: string
  /** The context: set when the error arose inside a function, a parameter or a wait for a row. */
  readonly where?: string
  /** The server's C file and function. A pooler that speaks for the server leaves them out. */
  readonly file?: string
  readonly routine?: string
}

export const serverError = (error: SqlError): ErrorFields | undefined => {
  const { cause } = error.reason
  const isServer = Predicate.hasProperty(cause, "code") && Predicate.hasProperty(cause, "severity")
  return isServer ? cause as ErrorFields : undefined
}

export const severityOf = (server: ErrorFields): string => server.severityUnlocalized ?? server.severity

/** The driver received rows that it could not turn into values. The connection lives on. */
export const isUndecodable = (error: SqlError): boolean =>
  error.reason._tag === "UnknownError" && error.reason.operation === "query" && serverError(error) === undefined
  && !isUnsent(error)

export const isLockTimeout = (error: SqlError): boolean => {
  const server = serverError(error)
  return server?.code === "55P03" && server.routine === "ProcessInterrupts"
}

/** A trigger or a policy turned the row down. */
export const isDeliberate = ({ routine }: ErrorFields): boolean =>
  routine === "exec_stmt_raise" || routine === "ExecWithCheckOptions"

/** Whether the connection is sure to take another query after this error. */
export const leavesConnectionWell = (error: SqlError): boolean => {
  const server = serverError(error)
  return server?.routine !== undefined && severityOf(server) === "ERROR" && !/^(08|25|5[38]|XX)/.test(server.code)
}

/** A deadlock, a serialization failure, or memory that a smaller statement may not need. */
const contended = /^(40...|53200)$/
/** No connection, no resources, a shutdown, an I/O error, an idle timeout, or a server that has become read-only. */
const unavailable = /^(08(?!P01)...|53(?!400)...|57P..|58...|25006)$/
/** Wrong credentials, a missing database or no right to connect: waiting will not help. */
const misconfigured = /^(28...|3D000|42501|22023|42704)$/
/** PgBouncer gives all its errors one code, so only the words tell these from a full pool or a server that is down. */
const poolerRefusesLogin =
  /authentication failed|auth failed|no such (database|user)|does not exist|login rejected|not allowed|SSL required|unsupported (startup|options)/i

/** A pooler reports the loss of its own connection, at any severity, and cannot know what the server did. */
const isPoolers = (server: ErrorFields): boolean => server.routine === undefined && /^(08|5|XX)/.test(server.code)

export const isReadOnly = ({ settings }: Call): boolean =>
  settings?.entries.some(([name]) => name === "transaction_read_only") === true

export const classify = (error: SqlError, calls: ReadonlyArray<Call>): NotWritten => {
  const server = serverError(error)
  if (error.reason.operation === "connect") {
    const hopeless = error.reason._tag === "AuthenticationError" || (server !== undefined
      && (misconfigured.test(server.code) || (server.code === "08P01" && poolerRefusesLogin.test(server.message))))
    return hopeless ? { _tag: "Blamed", errors: blameAll(calls, error) } : { _tag: "Unavailable", error }
  }
  const refused: NotWritten = { _tag: "Refused", cause: Cause.fail(error) }
  if (server === undefined) {
    // The driver drops the connection when one row is over its limit on a message.
    const isOutage = error.reason._tag === "ConnectionError"
      && !Predicate.isTagged(error.reason.cause, "PgProtocolParseError")
    return isOutage ? { _tag: "Unavailable", error } : refused
  }
  const shared = calls.length > 1 ? anonymous(error) : error
  if (contended.test(server.code)) return { _tag: "Contended", error: shared }
  // `transaction_timeout` ends the session, but fewer rows may well keep within it.
  if (server.code === "25P04") return refused
  if (server.code === "25006" && calls.some(isReadOnly)) return refused
  if (isPoolers(server) || severityOf(server) !== "ERROR") return { _tag: "Unavailable", error: anonymous(error) }
  if (!unavailable.test(server.code)) return refused
  // Inside a trigger or a function, one row can cause any code.
  return server.where !== undefined && (server.code !== "25006" || server.routine === "exec_stmt_raise")
    ? { _tag: "Contended", error: shared }
    : { _tag: "Unavailable", error: anonymous(error) }
}

/** Bad data, a broken constraint or check option, a value that is too large, or a value for a generated column. */
const badRow = /^(2[1237]...(?<!2200H)|44000|54000|P0...|428C9|42601)$/

/** The server failed as it read a parameter. The context names it, in any language. */
export const isInParameter = ({ code, where }: ErrorFields): boolean =>
  /^.*\$\d+( = .*)?$/.test(where ?? "") && !/^(57|55P03|25P04)/.test(code)

/** Whether a row's values could cause the error, as they cannot one about a right, an object or a limit. */
export const mayBeRowsFault = (error: SqlError): boolean => {
  const server = serverError(error)
  return server !== undefined && (badRow.test(server.code) || isInParameter(server) || isDeliberate(server))
}

/** The same reason and SQLSTATE, without the fields in which the server or the driver may quote a row. */
export const anonymous = (error: SqlError): SqlError => {
  const server = serverError(error)
  if (server === undefined) return error
  const { code, severity, where } = server
  const message = where === undefined && !/^(2[23]|XX)/.test(code)
    ? server.message
    : `The server failed with SQLSTATE ${code}`
  const Reason = error.reason.constructor as typeof UnknownError
  const cause = Object.assign(new Error(message), { code, severity })
  return new SqlError({ reason: new Reason({ ...error.reason, message: error.reason.message, cause } as never) })
}

/** A cancel, or the timeout of a statement, a lock or a transaction. */
export const isTimeout = (error: SqlError): boolean => /^(57014|55P03|25P04)$/.test(serverError(error)?.code ?? "")
