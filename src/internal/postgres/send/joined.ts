/** Writes a call inside its caller's own transaction. */
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import * as Client from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import { BatcherError, ResultUnavailable, ValidationError, type WriteError } from "../../../Errors.ts"
import { type Call, RefusedChunk, type Written } from "../../engine/model/call.ts"
import type { Layout } from "../../row/layout.ts"
import type { Binding } from "../catalog/binding.ts"
import { bare, makeSession, type QueryResult, type Session } from "../connection/session.ts"
import { isReadOnly, isUndecodable, mayBeRowsFault } from "../connection/sqlstate.ts"
import { holdingSettings, lendingSettings } from "../connection/switching.ts"
import { allOrNothing, withGrace } from "../connection/whole.ts"
import { checkpointsOf } from "../plan/executes.ts"
import { mayBeStatements, unencodableCheckpoint } from "./blame.ts"
import type { Database } from "./database.ts"
import { faultShownBy, isRowAtFault, type Trial, undone } from "./fault.ts"
import { forgetTypes, planPlainly, sendPlainly, writeStagesPlainly } from "./plainly.ts"

const mutexes = new WeakMap<object, Semaphore.Semaphore>()

/** The mutex of a transaction's connection, or of one depth of it. */
export const mutexOf = (key: object): Semaphore.Semaphore =>
  mutexes.get(key) ?? mutexes.set(key, Semaphore.makeUnsafe(1)).get(key)!

const inTurn = <A, E>(key: object, effect: Effect.Effect<A, E>): Effect.Effect<A, E> => mutexOf(key).withPermit(effect)

/**
 * One call at a time at each depth of a transaction, or a rollback to one call's savepoint could undo another. And one
 * at a time on the connection, or they could swap settings. That turn comes last, since a savepoint may have to wait
 * for a nested transaction that makes calls of its own.
 */
export const writeJoined = (
  sql: Client.SqlClient,
  transaction: Client.TransactionConnection.Service,
  database: Database,
  call: Call
): Effect.Effect<Written | RefusedChunk, WriteError> => {
  if (isReadOnly(call)) {
    const message = "withSettings: transaction_read_only cannot be set for one call inside a transaction"
    return Effect.fail(new ValidationError({ message, field: "transaction_read_only" }))
  }
  // Asked for each time: the transaction may have ended meanwhile, and its connection gone to someone else.
  const active = Effect.suspend(() => Client.activeTransactionConnection(transaction))
  const session = Effect.map(active, (connection) => makeSession(connection, active))
  const write = inTurn<Written, WriteError | RefusedChunk>(
    transaction[0],
    call.atomic === undefined ? writeOne(database, session, call) : writeAtomic(database, session, call)
  ).pipe(Effect.tapError(() => Effect.sync(() => forgetTypes(database, call))))
  // A stream goes on after a bad row, and a later stage may fail without the server's knowing.
  const needsSavepoint = call.atomic !== undefined || call.stream?.goesOn
  return inTurn(
    transaction,
    Effect.catchTag(
      needsSavepoint ? underSavepoint(sql, write) : write,
      "RefusedChunk",
      (refused) => checkFault(sql, database, session, call, refused)
    )
  )
}

/** Once the savepoint has been rolled back: a stream's row stays refused only if it is at fault. */
const checkFault = Effect.fnUntraced(function*(
  sql: Client.SqlClient,
  { privateCatalog }: Database,
  session: Effect.Effect<Session, SqlError>,
  call: Call,
  refused: RefusedChunk
) {
  const { error } = refused
  if (call.rows.length > 1 || error._tag === "ValidationError") return refused
  const open = lendingSettings(yield* session, call.settings)
  const binding = (yield* privateCatalog.current(open, call.subject as Layout)) as Binding
  const trial: Trial = (insert) =>
    undone(sql.withTransaction(Effect.flatMap(open.query(insert), ({ rowCount }) => Effect.fail(rowCount))))
  // The transaction's locks have kept migrations out since the stream's first row.
  const isAtFault = faultShownBy(error, call, binding)
    ?? (yield* isRowAtFault(call, binding, call.stream!.wroteAt > -Infinity, error, trial))
  return isAtFault ? refused : yield* error
})

/** The client fails a savepoint whose transaction has ended first, though what it wrote may have committed. */
const underSavepoint = (sql: Client.SqlClient, write: Effect.Effect<Written, WriteError | RefusedChunk>) =>
  Effect.suspend(() => {
    let written: Written | undefined
    return Effect.catch(
      sql.withTransaction(Effect.map(write, (result) => written = result)),
      (error) => written === undefined ? Effect.fail(error) : Effect.succeed(written)
    )
  })

const writeAtomic = (database: Database, session: Effect.Effect<Session, SqlError>, call: Call) =>
  Effect.flatMap(
    session,
    (open) => allOrNothing(open, holdingSettings(open, call.settings, writeStagesPlainly(database, session, call)))
  )

/**
 * An error aborts the caller's transaction, as a plain INSERT's would. So
 * nothing is tried on the chance that it works: the table's definition is
 * confirmed first, and the statement is the plain one.
 */
const writeOne = Effect.fnUntraced(function*(
  database: Database,
  session: Effect.Effect<Session, SqlError>,
  call: Call
): Effect.fn.Return<Written, WriteError | RefusedChunk> {
  const { settings, stream } = call
  const invalid = unencodableCheckpoint(call)
  if (invalid !== undefined) return yield* invalid
  const plan = yield* Effect.mapError(
    planPlainly(database, lendingSettings(yield* session, settings), call),
    (error) => stream && error._tag === "ValidationError" && error.row !== undefined ? new RefusedChunk(error) : error
  )
  const [open, checkpoints] = [yield* session, checkpointsOf([call])]
  const asRefusal = (error: SqlError) =>
    stream?.goesOn && mayBeRowsFault(error) && !mayBeStatements(error) ? new RefusedChunk(error) : error
  const isUnread = (error: SqlError | RefusedChunk): error is SqlError =>
    error._tag === "SqlError" && isUndecodable(error)
  const orUnreadable = (write: Effect.Effect<Written, SqlError | RefusedChunk>) =>
    Effect.catch(
      write,
      (error): Effect.Effect<never, WriteError | RefusedChunk> =>
        isUnread(error) ? unreadable(open, error) : Effect.fail(error)
    )
  // Settings add a statement on each side.
  const queries = settings === undefined ? plan.queries : [bare(""), ...plan.queries]
  if (checkpoints.length === 0 && (queries.length === 1 || open.isOneTrip(queries))) {
    return yield* orUnreadable(Effect.mapError(sendPlainly(lendingSettings(open, settings), plan), asRefusal))
  }

  const requests = open.isOneTrip(plan.queries) ? [plan.queries] : plan.queries.map((query) => [query])
  const results: Array<ReadonlyArray<QueryResult>> = []
  const write = Effect.forEach(requests, (request) => Effect.map(open.all(request), (some) => results.push(some))).pipe(
    Effect.mapError(asRefusal),
    Effect.andThen(Effect.forEach(checkpoints, open.query)),
    Effect.map(() => plan.read(results.flat()))
  )
  const isOneWrite = requests.length + checkpoints.length === 1
  const leavesPart = (error: SqlError | RefusedChunk) => results.length > 0 || (!isOneWrite && isUnread(error))
  const whole = withGrace(allOrNothing(open, holdingSettings(open, settings, write), leavesPart))
  return yield* isOneWrite ? orUnreadable(whole) : whole
})

/** The driver skips whatever follows a row that it cannot decode. If that held no error, the rows are written. */
const unreadable = (session: Session, error: SqlError): Effect.Effect<never, WriteError> =>
  Effect.flatMap(Effect.isSuccess(session.query(bare("SELECT"))), (isWritten): Effect.Effect<never, WriteError> => {
    const message = "The call wrote at least one row, but the client could not decode what the server returned"
    return Effect.fail(
      isWritten ? new BatcherError({ reason: new ResultUnavailable({ message, rowsWritten: 1 }) }) : error
    )
  })
