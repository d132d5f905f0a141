/** Gives a batched statement's result, or its error, the form that the driver's would have. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { ConnectionError, SqlError, UnknownError } from "effect/sql/SqlError"
import type { BatcherError } from "../../Errors.ts"
import type { Finish } from "../engine/model/call.ts"
import type { QueryResult } from "../postgres/connection/driver.ts"
import { evidenceOfRollback } from "../postgres/connection/rollback.ts"
import type { Command } from "../row/statements.ts"

export interface DriverResult extends Required<Pick<QueryResult, "rows" | "rowCount" | "fields">> {
  readonly command: string
  readonly oid: number | null
}

export const finishAsDriver: Finish = ({ subject }, { counts, returned }, offset) => {
  const command = (subject as Command).simple!.event.toUpperCase()
  const { fields = [], rows = [] } = returned[offset] as Partial<QueryResult> | undefined ?? {}
  const oid = command === "INSERT" ? 0 : null
  return Exit.succeed<DriverResult>({ command, rowCount: counts[offset], oid, rows, fields })
}

/** `writtenOf` looks for this. */
const inDoubt = Symbol.for("effect-pg-batcher/inDoubt")

const markInDoubt = (error: SqlError): SqlError => Object.defineProperty(error, inDoubt, { value: true })

/** An error that nothing proves a rollback of stays as the driver gave it, but `writtenOf` says "unknown". */
export const notingDoubt = <A>(
  commit: Effect.Effect<A, SqlError>,
  kind: "implicit" | "explicit"
): Effect.Effect<A, SqlError> =>
  Effect.mapError(commit, (error) => isUnproven(error, kind) ? markInDoubt(error) : error)

/** The driver's own error for a COMMIT that the server answered with ROLLBACK has this operation. */
const isUnproven = (error: SqlError, kind: "implicit" | "explicit"): boolean =>
  error.reason.operation !== "commit" && evidenceOfRollback(error, kind) !== "proof"

export const asSqlError = (cause: BatcherError): SqlError => {
  const details = { cause, message: cause.message, operation: "query" }
  return cause.written === "no"
    ? new SqlError({ reason: new ConnectionError(details) })
    : markInDoubt(new SqlError({ reason: new UnknownError(details) }))
}
