/** Writes a call inside its caller's own transaction. */
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import * as Client from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import { BatcherError, ResultUnavailable, ValidationError, type WriteError } from "../../../Errors.ts"
import type { Call, Written } from "../../engine/model/call.ts"
import { bare, makeSession, type Session } from "../connection/session.ts"
import { isReadOnly, isRowsFault, isUndecodable } from "../connection/sqlstate.ts"
import { holdingSettings, lendingSettings } from "../connection/switching.ts"
import { asOneStatement } from "../connection/transaction.ts"
import { checkpointsOf } from "../plan/executes.ts"
import { mayBeStatements } from "./blame.ts"
import type { Database } from "./database.ts"
import { planPlainly, sendPlainly, writeStagesPlainly } from "./plainly.ts"

const turns = new WeakMap<Client.TransactionConnection.Service, Semaphore.Semaphore>()

/** One call at a time in each transaction, or a stream's rollback to its savepoint could undo another call. */
export const writeJoined: typeof writeNow = (sql, transaction, database, call) => {
  if (!turns.has(transaction)) turns.set(transaction, Semaphore.makeUnsafe(1))
  return turns.get(transaction)!.withPermit(writeNow(sql, transaction, database, call))
}

/**
 * An error aborts the caller's transaction, as a plain INSERT's would. So
 * nothing is tried on the chance that it works: the table's definition is
 * confirmed first, and the statement is the plain one.
 */
const writeNow = Effect.fnUntraced(function*(
  sql: Client.SqlClient,
  transaction: Client.TransactionConnection.Service,
  database: Database,
  call: Call
): Effect.fn.Return<Written, WriteError> {
  if (isReadOnly(call)) {
    const message = "withSettings: transaction_read_only cannot be set for one call inside a transaction"
    return yield* new ValidationError({ message, field: "transaction_read_only" })
  }
  // Asked for each time: the transaction may have ended meanwhile, and its connection gone to someone else.
  const bareSession = Effect.map(Effect.suspend(() => Client.activeTransactionConnection(transaction)), makeSession)
  const session = Effect.map(bareSession, (open) => lendingSettings(open, call.settings))
  // A later stage may fail without the server's knowing, so it takes a savepoint to undo the earlier ones.
  if (call.atomic !== undefined) {
    const stages = writeStagesPlainly(database, bareSession, call)
    return yield* sql.withTransaction(
      Effect.flatMap(bareSession, (open) => holdingSettings(open, call.settings, stages))
    )
  }

  const { sinkPart } = call
  const plan = yield* planPlainly(database, yield* session, call)
  const write = Effect.flatMap(session, (open) => sendPlainly(open, plan))
  if (sinkPart === undefined) {
    const isOneRequest = plan.queries.length === 1 || (yield* bareSession).isOneTrip(plan.queries)
    return yield* Effect.catchIf(
      isOneRequest ? write : asOneStatement(bareSession, write),
      isUndecodable,
      (error) => Effect.flatMap(bareSession, (s) => unreadable(s, error))
    )
  }

  const writePart = Effect.gen(function*() {
    const written = yield* Effect.tapError(write, (error) =>
      Effect.sync(() => {
        sinkPart.refused = sinkPart.goesOn && isRowsFault(error) && !mayBeStatements(error)
      }))
    for (const query of checkpointsOf([call])) yield* (yield* session).query(query)
    return written
  })
  // To go on after a bad row takes a savepoint.
  return yield* sinkPart.goesOn ? sql.withTransaction(writePart) : asOneStatement(bareSession, writePart)
})

/** The driver skips whatever follows a row that it cannot decode. If that held no error, the rows are written. */
const unreadable = (session: Session, error: SqlError): Effect.Effect<never, WriteError> =>
  Effect.flatMap(Effect.isSuccess(session.query(bare("SELECT"))), (isWritten): Effect.Effect<never, WriteError> => {
    const message = "The call wrote at least one row, but the client could not decode what the server returned"
    return Effect.fail(
      isWritten ? new BatcherError({ reason: new ResultUnavailable({ message, rowsWritten: 1 }) }) : error
    )
  })
