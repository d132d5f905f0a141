/**
 * `select` for a row whose key only the INSERT knows. DO NOTHING does not tell the key of a row that it skips. DO UPDATE
 * can, and so can the error of an INSERT with no ON CONFLICT. The first is quicker, where nothing refuses or notices it.
 */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { SqlError } from "effect/sql/SqlError"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import { printsExactlySql } from "../catalog/introspection.ts"
import { bare, type Query, type QueryResult, savepoint, type Session, unprepared } from "../connection/session.ts"
import { type ErrorFields, isDeliberate, serverError } from "../connection/sqlstate.ts"
import { plainInsert } from "./insert.ts"
import { forgetKeySql, notedKeySql, notedLookupSql, noteKeyAction, violationLookup } from "./stored.ts"

/** Tables on which the server has refused DO UPDATE. */
const refused = new WeakSet<Binding>()

export const mayUseDoUpdate = (binding: Binding): boolean => !binding.footprint.noticesDoUpdate && !refused.has(binding)

const noting = (binding: Binding, row: Row): ReadonlyArray<Query> => [
  bare(forgetKeySql),
  plainInsert(binding, [row], true, noteKeyAction(binding))
]

/** The second gives the row if it is new, and the third if it was there. */
export const doUpdateQueries = (binding: Binding, row: Row): ReadonlyArray<Query> => [
  ...noting(binding, row),
  unprepared(notedLookupSql(binding))
]

/** No privilege or policy for UPDATE, or a publication that the table's replica identity does not cover. */
const isRefusal = ({ code }: ErrorFields): boolean => /^(42501|55000|42P10)$/.test(code)

const isConflict = ({ code }: ErrorFields): boolean => /^(23505|23P01)$/.test(code)

/** Ends as DO NOTHING and then a SELECT would. Only one of its INSERTs is kept, so the triggers take effect once. */
export const slowQuery = (binding: Binding, row: Row): Query => ({
  // Under other settings, the text of a time or a float in an error may read back as another row's key.
  ...bare(`SELECT ${printsExactlySql} AS exact`),
  complete: ({ rows }, session) => getOrCreateSlowly(binding, row, rows[0].exact === true, session)
})

const getOrCreateSlowly = Effect.fnUntraced(function*(
  binding: Binding,
  row: Row,
  mayReadError: boolean,
  session: Session
): Effect.fn.Return<QueryResult, SqlError> {
  if (mayUseDoUpdate(binding)) {
    const updating = yield* underSavepoint(session, doUpdateQueries(binding, row), isRefusal)
    if (Result.isSuccess(updating)) return updating.success[updating.success[1].rows.length > 0 ? 1 : 2]
    // A policy or a trigger may have refused only this row.
    if (updating.failure.where === undefined && !isDeliberate(updating.failure)) refused.add(binding)
  }
  const inserting = yield* underSavepoint(
    session,
    [plainInsert({ ...binding, upsert: undefined }, [row], true)],
    isConflict
  )
  if (Result.isSuccess(inserting)) return inserting.success[0]
  const lookup = (mayReadError ? violationLookup(binding, inserting.failure) : undefined)
    ?? (yield* lookupByTrial(binding, row, session))
  const skipping = yield* session.query(plainInsert(binding, [row], true))
  return skipping.rows.length > 0 || lookup === undefined ? skipping : yield* session.query(lookup)
})

/** Learns the key from a DO UPDATE that is rolled back. */
const lookupByTrial = (binding: Binding, row: Row, session: Session) =>
  Effect.map(
    underSavepoint(
      session,
      [...noting(binding, row), bare(notedKeySql), savepoint.rollBack],
      (error) => isRefusal(error) || isDeliberate(error)
    ),
    (trial): Query | undefined =>
      Result.isFailure(trial)
        ? undefined
        : { ...unprepared(notedLookupSql(binding, "$1::pg_catalog.text")), params: [trial.success[2].rows[0].key] }
  )

/** An error that `isExpected` is rolled back, and leaves the transaction well. */
const underSavepoint = (
  session: Session,
  queries: ReadonlyArray<Query>,
  isExpected: (error: ErrorFields) => boolean
): Effect.Effect<Result.Result<ReadonlyArray<QueryResult>, ErrorFields>, SqlError> =>
  Effect.matchEffect(session.all([savepoint.set, ...queries, savepoint.release]), {
    onSuccess: (results) => Effect.succeed(Result.succeed(results.slice(1))),
    onFailure: (error) => {
      const server = serverError(error)
      return server !== undefined && isExpected(server)
        ? Effect.as(session.all(savepoint.undo), Result.fail(server))
        : Effect.fail(error)
    }
  })
