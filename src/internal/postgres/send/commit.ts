/** Sends a plan as one transaction, and keeps the engine told of whether it may have committed. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { Written } from "../../engine/model/call.ts"
import type { Attempt } from "../../engine/model/writer.ts"
import { isRemoteCommit, provesRollback } from "../connection/rollback.ts"
import type { Query, Session } from "../connection/session.ts"
import { inBlock } from "../connection/transaction.ts"
import type { Plan } from "../plan/plan.ts"

/** An attempt's entry in the ledger. */
export interface Claim {
  readonly query: (firstParameter: number, guard?: string) => Query
  readonly committed: Effect.Effect<boolean, SqlError>
}

/** The stages that follow the plan, in the same block. It fails with an `E` to roll the block back. */
export interface Sequel<E> {
  readonly send: (first: Written) => Effect.Effect<Written, SqlError | E>
  readonly isDistributed: () => boolean
}

export interface Transaction<E> {
  readonly plan: Plan
  readonly sequel: Sequel<E> | undefined
  readonly claim: Claim | undefined
  /** The plan may change the role or another setting, under which a claim that is a statement of its own must not run. */
  readonly claimsFirst: boolean
  readonly checkpoints: ReadonlyArray<Query>
  /** Asked once the checkpoints hold their locks. Until then, a stream that was interrupted may have been resumed. */
  readonly isAbandoned: () => boolean
}

/** It was rolled back, as `isAbandoned` asked. */
export const abandoned = Symbol("abandoned")
type Ending = Result.Result<Written, Failure | typeof abandoned>

/** `attempt.inDoubt` says whether it may have committed all the same. */
export interface Failure {
  readonly error: SqlError
  /** A stream's checkpoint failed, which is no fault of its rows. */
  readonly inCheckpoint: boolean
}

/**
 * One round trip, unless something has to be known before the commit. With a
 * claim, that is any result that cannot be predicted: holding the results here
 * first means that the ledger need not store them.
 */
export const commit = <E>(
  session: Session,
  { checkpoints, claim, claimsFirst, isAbandoned, plan, sequel }: Transaction<E>,
  attempt: Attempt
): Effect.Effect<Ending, E> =>
  Effect.suspend(() => {
    attempt.started = true
    let inCheckpoint = false
    const isDistributed = () => plan.distributed || sequel?.isDistributed() === true
    const aboutToCommit = (written: Written | undefined) => {
      attempt.inDoubt = true
      attempt.resolve = claim === undefined || isDistributed()
        ? undefined
        : Effect.map(claim.committed, (committed) => committed ? written : undefined)
    }
    const isOneTrip = session.isOneTrip(plan.queries) && !plan.needsBlock && checkpoints.length === 0
      && (claim === undefined || plan.predicted !== undefined)
    const [before, queries] = claim === undefined
      ? [plan.preamble, plan.queries]
      : isOneTrip && plan.queries.length === 1
      ? [[], [withClaim(plan, claim)]]
      : claimsFirst
      ? [[...plan.preamble, claim.query(1)], plan.queries]
      : [plan.preamble, [...plan.queries, claim.query(1)]]
    const all = before.length === 0 ? queries : [...before, ...queries]
    const read: Plan["read"] = (results) => plan.read(before.length === 0 ? results : results.slice(before.length))
    if (isOneTrip) aboutToCommit(plan.predicted)
    const sent: Effect.Effect<Written, SqlError | E | typeof abandoned> = isOneTrip
      ? Effect.map(session.all(all), read)
      : inBlock(
        session,
        [...all, ...plan.closing],
        (results) =>
          Effect.flatMap(sequel?.send(read(results)) ?? Effect.succeed(read(results)), (written) => {
            inCheckpoint = true
            return Effect.flatMap(Effect.forEach(checkpoints, session.query), () => {
              inCheckpoint = false
              if (isAbandoned()) return Effect.fail(abandoned)
              aboutToCommit(written)
              return Effect.succeed(written)
            })
          })
      )
    return Effect.matchEffect(sent, {
      onSuccess: (written) => Effect.succeed(Result.succeed(written)),
      onFailure: (error): Effect.Effect<Ending, E> => {
        if (error === abandoned) return Effect.succeed(Result.fail(abandoned))
        if (!isSqlError(error)) return Effect.fail(error)
        const failure = Result.fail({ error, inCheckpoint })
        if (!attempt.inDoubt) return Effect.succeed(failure)
        // The ledger commits after the other servers do, so its silence would prove nothing of them.
        if (isDistributed() || isRemoteCommit(error)) {
          attempt.resolve = undefined
          return Effect.succeed(failure)
        }
        return Effect.map(provesRollback(session, error, isOneTrip ? "implicit" : "explicit"), (isProven) => {
          attempt.inDoubt = !isProven
          return failure
        })
      }
    })
  })

/**
 * The driver prepares only a statement that travels alone. A rule either discards the claim with the INSERT, or fails
 * the premise. The server checks a statement's rights before any of it runs, so a role that a trigger sets needs none
 * on the ledger.
 */
const withClaim = ({ premise, queries: [{ params, sql }] }: Plan, claim: Claim): Query => {
  const query = claim.query(params.length + 1, premise)
  return { sql: `WITH pg_batcher_claim AS (${query.sql}) ${sql}`, params: [...params, ...query.params] }
}
