/** Sends a plan as one transaction, and keeps the engine told of whether it may have committed. */
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Written } from "../../engine/call.ts"
import type { Attempt } from "../../engine/writer.ts"
import type { Query, Session } from "../connection/session.ts"
import { inBlock, inPipelinedBlock } from "../connection/transaction.ts"
import type { Plan } from "../plan/plan.ts"

/** A stream's checkpoint failed, which is no fault of its rows. */
export class CheckpointFailed extends Data.TaggedError("CheckpointFailed")<{ readonly error: SqlError }> {}

/** An attempt's entry in the ledger. */
export interface Proof {
  readonly claim: (first: number) => Query
  readonly committed: Effect.Effect<boolean, SqlError>
}

const isOneTrip = (session: Session, plan: Plan, hasProof: boolean, checkpoints: ReadonlyArray<Query>): boolean =>
  session.pipelines && !plan.needsBlock && checkpoints.length === 0 && (!hasProof || plan.foreseen !== undefined)

/** Whether the transaction ends with a COMMIT statement, rather than with the request. */
export const endsWithCommit: typeof isOneTrip = (session, plan, hasProof, checkpoints) =>
  plan.checksEarly || !isOneTrip(session, plan, hasProof, checkpoints)

/**
 * One round trip, unless something has to be known before the commit. With a
 * proof, that is any result that cannot be foreseen: holding the results here
 * first means that the ledger need not store them.
 */
export const commitPlan = (
  session: Session,
  plan: Plan,
  attempt: Attempt,
  proof: Proof | undefined,
  checkpoints: ReadonlyArray<Query>
): Effect.Effect<Written, SqlError | CheckpointFailed> =>
  Effect.suspend(() => {
    attempt.started = true
    const aboutToCommit = (written: Written | undefined) => {
      attempt.inDoubt = true
      attempt.resolve = proof && Effect.map(proof.committed, (committed) => committed ? written : undefined)
    }
    const { foreseen } = plan
    const queries = proof === undefined ? plan.queries : withClaim(plan.queries, proof, foreseen !== undefined)
    if (isOneTrip(session, plan, proof !== undefined, checkpoints)) {
      aboutToCommit(foreseen)
      return Effect.map(plan.checksEarly ? inPipelinedBlock(session, queries) : session.all(queries), plan.read)
    }
    return inBlock(
      session,
      queries,
      Effect.fnUntraced(function*(results) {
        const written = plan.read(results)
        for (const query of checkpoints) {
          yield* Effect.mapError(session.query(query), (error) => new CheckpointFailed({ error }))
        }
        aboutToCommit(written)
        return written
      })
    )
  })

/** The driver prepares only a statement that travels alone, so a lone plain INSERT takes the claim on board. */
const withClaim = (queries: ReadonlyArray<Query>, proof: Proof, isPlain: boolean): ReadonlyArray<Query> => {
  if (queries.length > 1 || !isPlain) return [...queries, proof.claim(1)]
  const [{ params, sql }] = queries
  const claim = proof.claim(params.length + 1)
  return [{ sql: `WITH pg_batcher_claim AS (${claim.sql}) ${sql}`, params: [...params, ...claim.params] }]
}
