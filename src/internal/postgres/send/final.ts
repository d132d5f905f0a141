/**
 * The errors that a call would have had alone, however it was sent. After any other, the catalog is read again, and a
 * call that is alone is sent as the plain statement.
 */
import type { SqlError } from "effect/sql/SqlError"
import { onPurpose } from "../connection/names.ts"
import { isDeliberate, isTimeout, serverError } from "../connection/sqlstate.ts"

/** `isOneRow`: no operation has more. */
export const isFinal = (error: SqlError, isOneRow: boolean): boolean => {
  const server = serverError(error)
  if (server === undefined) return false
  const { code, message, position, table, where = "" } = server
  // A second try would make the call wait twice as long.
  if (isTimeout(error)) return true
  // A parameter is read before the guard runs, as the type that its column once had. The context names it.
  if (/\$\d/.test(where)) return false
  if (isDeliberate(server) || (code.startsWith("23") && table !== undefined)) return true
  // A value does not fit. A statement of several rows also casts defaults, and with a position, one no longer parses.
  return code.startsWith("22") && isOneRow && position === undefined && !message.includes(onPurpose)
}
