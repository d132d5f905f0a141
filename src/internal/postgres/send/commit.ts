/** Sends a plan as one transaction. Only this module sends a commit, and only it decides whether one is in doubt. */
import * as Effect from "effect/Effect"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { Call, Written } from "../../engine/model/call.ts"
import { type Attempt, blameAll, type Outcome, type Refused } from "../../engine/model/writer.ts"
import type { Profile } from "../catalog/binding.ts"
import { isRemoteCommit, provesRollback } from "../connection/rollback.ts"
import type { Query, Session } from "../connection/session.ts"
import { anonymous, classify, isLockTimeout, isReadOnly, serverError } from "../connection/sqlstate.ts"
import { inBlock } from "../connection/transaction.ts"
import { checkpointsOf } from "../plan/executes.ts"
import { type Plan, unlimitLocks } from "../plan/plan.ts"
import type { Database } from "./database.ts"
import type { Entry } from "./ledger.ts"
import { isAlone } from "./lookups.ts"
import type { Request } from "./requests.ts"

/** The stages that follow the plan, in the same block. It fails with an `E` to roll the block back. */
export interface Sequel<E> {
  readonly send: (first: Written) => Effect.Effect<Written, SqlError | E>
  readonly isDistributed: () => boolean
  readonly limitsLocks: () => boolean
}

/** A refusal comes with its error, for a second look. */
export type Sent = readonly [outcome: Outcome, error?: undefined] | readonly [outcome: Refused, error: SqlError]

/** An attempt, and where it runs. */
export interface Sending {
  readonly database: Database
  readonly slot: number
  readonly session: Session
  readonly calls: ReadonlyArray<Call>
  readonly attempt: Attempt
  /** By `performance.now()`. */
  readonly startedAt: number
}

const abandoned = Symbol("abandoned")

/**
 * One round trip, unless something has to be known before the commit. With a ledger, that is any result that cannot be
 * predicted: holding the results here first means that the ledger need not store them. Predicting a plain insert's count
 * doubles the rate of 1 or 8 callers.
 */
export const commit = <E = never>(sending: Sending, request: Request, sequel?: Sequel<E>): Effect.Effect<Sent, E> => {
  const { attempt, calls, database, session, slot } = sending
  const { plan } = request
  const entry = plan.distributed ? undefined : database.ledger?.enter(slot)
  const checkpoints = checkpointsOf(calls)
  const isOneTrip = session.isOneTrip(plan.queries) && !plan.needsBlock && checkpoints.length === 0
    && (entry === undefined || plan.predicted !== undefined)
  const [before, queries] = withEntry(request, entry, isOneTrip, sequel !== undefined)
  const all = before.length === 0 ? queries : [...before, ...queries]
  const read: Plan["read"] = (results) => plan.read(before.length === 0 ? results : results.slice(before.length))
  // The ledger commits after the other servers do, so its silence would prove nothing of them.
  const isDistributed = () => plan.distributed || sequel?.isDistributed() === true
  let step: "writes" | "checkpoints" | "commit" = "writes"
  const enterDoubt = (written: Written | undefined) => {
    step = "commit"
    attempt.enterDoubt(
      entry === undefined || isDistributed()
        ? undefined
        : Effect.map(database.withSession(entry.resolve), (isCommitted) => isCommitted ? written : undefined)
    )
  }
  // A checkpoint or a deferred trigger may catch the timeout, and one inside COMMIT would prove nothing.
  const unlimit = () => sequel?.limitsLocks() ?? plan.limitsLocks ? [unlimitLocks] : []
  const beforeCommit = (written: Written) => {
    step = "checkpoints"
    return Effect.flatMap(
      Effect.forEach(checkpoints.length > 0 ? [...unlimit(), ...checkpoints] : [], session.query),
      () => {
        // Until its checkpoint held its lock, a stream that was interrupted may have been resumed.
        if (checkpoints.length > 0 && calls.some(({ isUnwanted }) => isUnwanted)) return Effect.fail(abandoned)
        enterDoubt(written)
        return Effect.succeed(written)
      }
    )
  }
  const failed = (error: SqlError): Effect.Effect<Sent> => {
    if (step !== "commit") return rolledBack(sending, entry, error, step === "checkpoints")
    if (isDistributed() || isRemoteCommit(error)) return Effect.succeed([lost(error, undefined)])
    return Effect.flatMap(
      provesRollback(session, error, isOneTrip && !plan.commitsEarly ? "implicit" : "explicit"),
      (isProven) => {
        if (isProven) {
          attempt.leaveDoubt()
          return rolledBack(sending, entry, error, false)
        }
        // The timeout was this writer's own, so it is no reason to refuse the call.
        const isOurs = plan.limitsLocks && isLockTimeout(error)
        return Effect.succeed([
          lost(error, isOurs ? { _tag: "Contended", error: anonymous(error) } : classify(error, calls))
        ])
      }
    )
  }

  attempt.started = true
  attempt.statements += plan.writes
  if (plan.isBare) attempt.startsWaiting(session.cancel)
  if (isOneTrip) enterDoubt(plan.predicted)
  const sent: Effect.Effect<Written, SqlError | E | typeof abandoned> = isOneTrip
    ? Effect.map(session.all(all), read)
    : inBlock(
      session,
      [...all, ...plan.closing],
      (results) => Effect.flatMap(sequel?.send(read(results)) ?? Effect.succeed(read(results)), beforeCommit),
      unlimit
    )
  return Effect.matchEffect(sent, {
    onSuccess: (written) => {
      entry?.settle()
      return Effect.succeed<Sent>([{ _tag: "Committed", written }])
    },
    onFailure: (error): Effect.Effect<Sent, E> => {
      attempt.cancel = undefined
      if (isSqlError(error)) return failed(error)
      entry?.settle()
      return error === abandoned ? Effect.succeed([{ _tag: "Regroup", alone: new Set() }]) : Effect.fail(error)
    }
  })
}

type Lost = Extract<Outcome, { readonly _tag: "Lost" }>

const lost = (error: SqlError, ifNotCommitted: Lost["ifNotCommitted"]): Lost => ({
  _tag: "Lost",
  error: anonymous(error),
  ifNotCommitted
})

const rolledBack = (
  { calls, database, session }: Sending,
  entry: Entry | undefined,
  error: SqlError,
  isInCheckpoint: boolean
): Effect.Effect<Sent> => {
  entry?.settle()
  const outcome = classify(error, calls)
  if (serverError(error)?.code === "25006" && !calls.some(isReadOnly)) {
    return Effect.as(database.discard(session), [outcome])
  }
  if (outcome._tag !== "Refused") return Effect.succeed([outcome])
  // A checkpoint's failure is no fault of the stream's rows.
  return Effect.succeed(isInCheckpoint ? [{ _tag: "Blamed", errors: blameAll(calls, error) }] : [outcome, error])
}

const mayChangeSettings = (profile: Profile): boolean => isAlone(profile) || profile.footprint.isVouchedFor

/** The statements before the plan's own, and those, with the attempt's entry in the ledger among them. */
const withEntry = (
  { plan, profiles }: Request,
  entry: Entry | undefined,
  isOneTrip: boolean,
  hasStages: boolean
): readonly [ReadonlyArray<Query>, ReadonlyArray<Query>] => {
  const { hasSettings, preamble, premise, queries } = plan
  if (entry === undefined) return [preamble, queries]
  if (isOneTrip && queries.length === 1) {
    // The driver prepares only a statement that travels alone. A rule either discards the entry with the INSERT, or
    // fails the premise. The server checks a statement's rights before any of it runs, so a role that a trigger sets
    // needs none on the ledger.
    const [{ params, sql }] = queries
    const claim = entry.claim(params.length + 1, premise)
    const both = `WITH /* effect-pg-batcher: a write and its ledger entry */ pg_batcher_claim AS (${claim.sql}) ${sql}`
    return [[], [{ sql: both, params: [...params, ...claim.params] }]]
  }
  // The plan may change the role or another setting, under which the ledger must not be written.
  return hasSettings || hasStages || [...profiles.values()].some(mayChangeSettings)
    ? [[...preamble, entry.claim(1)], queries]
    : [preamble, [...queries, entry.claim(1)]]
}
