/** Writes a call inside its caller's own transaction. */
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import * as Client from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import { BatcherError, ResultUnavailable, type WriteError } from "../../../Errors.ts"
import type { Call, Subject, Written } from "../../engine/model/call.ts"
import type { Profile } from "../catalog/binding.ts"
import type { Catalog } from "../catalog/catalog.ts"
import { bare, makeSession, type Session } from "../connection/session.ts"
import { isRowsFault, isUndecodable } from "../connection/sqlstate.ts"
import { checkpointsOf } from "../plan/executes.ts"
import { makePlan } from "../plan/plan.ts"
import { mayBeStatements, unencodableCalls } from "./blame.ts"

const turns = new WeakMap<Client.TransactionConnection.Service, Semaphore.Semaphore>()

/** One call at a time in each transaction, or a stream's rollback to its savepoint could undo another call. */
export const writeJoined: typeof writeNow = (sql, transaction, catalog, call) => {
  if (!turns.has(transaction)) turns.set(transaction, Semaphore.makeUnsafe(1))
  return turns.get(transaction)!.withPermit(writeNow(sql, transaction, catalog, call))
}

/**
 * An error aborts the caller's transaction, as a plain INSERT's would. So
 * nothing is tried on the chance that it works: the table's definition is
 * confirmed first, and the statement is the plain one.
 */
const writeNow = Effect.fnUntraced(function*(
  sql: Client.SqlClient,
  transaction: Client.TransactionConnection.Service,
  catalog: Catalog,
  call: Call
): Effect.fn.Return<Written, WriteError> {
  const session = Effect.map(Effect.suspend(() => Client.activeTransactionConnection(transaction)), makeSession)
  const { sinkPart, target } = call
  const profiles = new Map<Subject, Profile>()
  if (target._tag === "Table") profiles.set(target, yield* catalog.currentShape(yield* session, target))

  const invalid = unencodableCalls([call], profiles).get(call)
  if (invalid !== undefined) {
    if (sinkPart !== undefined) sinkPart.refused = true
    return yield* invalid
  }
  const plan = makePlan([call], profiles, {
    ownsTransaction: false,
    style: "plain",
    predicts: false,
    watches: false,
    lockMillis: undefined,
    mustNotStall: false
  })
  // Asked for again: the transaction may have ended meanwhile, and its connection gone to someone else.
  const write = Effect.flatMap(session, (open) => {
    const written = Effect.map(open.all(plan.queries), plan.read)
    // Statements sent one by one must not stop half-way.
    return plan.queries.length === 1 || open.isOneTrip(plan.queries) ? written : Effect.uninterruptible(written)
  })
  if (sinkPart === undefined) {
    return yield* Effect.catchIf(write, isUndecodable, (error) => Effect.flatMap(session, (s) => unreadable(s, error)))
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
  return yield* sinkPart.goesOn ? sql.withTransaction(writePart) : writePart
})

/** The driver skips whatever follows a row that it cannot decode. If that held no error, the rows are written. */
const unreadable = (session: Session, error: SqlError): Effect.Effect<never, WriteError> =>
  Effect.flatMap(Effect.isSuccess(session.query(bare("SELECT"))), (isWritten): Effect.Effect<never, WriteError> => {
    const message = "The call wrote at least one row, but the client could not decode what the server returned"
    return Effect.fail(
      isWritten ? new BatcherError({ reason: new ResultUnavailable({ message, rowsWritten: 1 }) }) : error
    )
  })
