/** Writes a call inside its caller's own transaction. */
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import * as Client from "effect/sql/SqlClient"
import type { WriteError } from "../../../Errors.ts"
import type { Call, Written } from "../../engine/call.ts"
import type { Layout } from "../../row/layout.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Tables } from "../catalog/tables.ts"
import { makeSession } from "../connection/session.ts"
import { classify } from "../connection/sqlstate.ts"
import { planFlush } from "../plan/plan.ts"
import { checkpointsOf } from "./attempt.ts"
import { mayBeStatements, unencodableCalls } from "./blame.ts"

const turns = new WeakMap<Client.TransactionConnection.Service, Semaphore.Semaphore>()

/** One call at a time in each transaction, or a stream's rollback to its savepoint could undo another call. */
export const writeJoined: typeof writeNow = (sql, transaction, tables, call) => {
  if (!turns.has(transaction)) turns.set(transaction, Semaphore.makeUnsafe(1))
  return turns.get(transaction)!.withPermit(writeNow(sql, transaction, tables, call))
}

/**
 * An error aborts the caller's transaction, as a plain INSERT's would. So
 * nothing is tried on the chance that it works: the table's definition is
 * confirmed first, and upserts go row by row.
 */
const writeNow = Effect.fnUntraced(function*(
  sql: Client.SqlClient,
  transaction: Client.TransactionConnection.Service,
  tables: Tables,
  call: Call
): Effect.fn.Return<Written, WriteError> {
  const session = Effect.map(Effect.suspend(() => Client.activeTransactionConnection(transaction)), makeSession)
  const { chunk, target } = call
  const bindings = new Map<Layout, Binding>()
  if (target._tag === "Table") bindings.set(target, yield* tables.current(yield* session, target))

  const invalid = unencodableCalls([call], bindings).get(call)
  if (invalid !== undefined) {
    if (chunk !== undefined) chunk.refused = true
    return yield* invalid
  }
  const plan = planFlush([call], bindings, { ownsTransaction: false, keysCollide: true, foresees: false })
  // Asked for again: the transaction may have ended meanwhile, and its connection gone to someone else.
  const write = Effect.flatMap(session, (open) => {
    const written = Effect.map(open.all(plan.queries), plan.read)
    // Statements sent one by one must not stop half-way.
    return open.pipelines ? written : Effect.uninterruptible(written)
  })
  if (chunk === undefined) return yield* write

  const writeChunk = Effect.gen(function*() {
    const written = yield* Effect.tapError(write, (error) =>
      Effect.sync(() => {
        chunk.refused = chunk.goesOn && classify(error, [call], false)._tag === "Refused" && !mayBeStatements(error)
      }))
    for (const query of checkpointsOf([call])) yield* (yield* session).query(query)
    return written
  })
  // To go on after a bad row takes a savepoint.
  return yield* chunk.goesOn ? sql.withTransaction(writeChunk) : writeChunk
})
