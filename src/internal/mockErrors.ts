/** The errors of the in-memory database, in the form in which the driver gives a server's. */
import * as Errors from "effect/sql/SqlError"
import type { Refusal } from "../TestDatabase.ts"

const reasons = [
  [/^08/, Errors.ConnectionError],
  [/^23/, Errors.ConstraintError],
  [/^40P01/, Errors.DeadlockError],
  [/^40001/, Errors.SerializationError],
  [/^42501/, Errors.AuthorizationError],
  [/^42/, Errors.SqlSyntaxError],
  [/^55P03/, Errors.LockTimeoutError],
  [/^57014/, Errors.StatementTimeoutError],
  [/^/, Errors.UnknownError]
] as const

/** As PostgreSQL names constraints by default. */
const codeOf = (constraint = ""): string =>
  constraint.endsWith("_fkey") ? "23503" : /_(p?key|unique)$/.test(constraint) ? "23505" : "23514"

export const refusalError = (refusal: Refusal | Errors.SqlError = {}): Errors.SqlError => {
  if (Errors.isSqlError(refusal)) return refusal
  const { code = codeOf(refusal.constraint), constraint, message = "The row was refused", ...fields } = refusal
  const cause = Object.assign(new Error(message), { ...fields, code }, constraint !== undefined && { constraint })
  const reason = code === "23505"
    ? new Errors.UniqueViolation({ message, cause, constraint: constraint ?? "unknown" })
    : new (reasons.find(([codes]) => codes.test(code))![1])({ message, cause })
  return new Errors.SqlError({ reason })
}

export const deadlock = () => refusalError({ code: "40P01", message: "Deadlock detected" })
export const lockTimeout = () => refusalError({ code: "55P03", message: "A lock was not granted" })
export const disconnected = () => refusalError({ code: "08006", message: "The connection failed" })
