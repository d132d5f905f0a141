/** The attempts of one job, and what each teaches the next. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { SqlError } from "effect/sql/SqlError"
import type { Call, Subject } from "../../engine/model/call.ts"
import { type Attempt, blameAll, type Outcome } from "../../engine/model/writer.ts"
import type { Profile, Profiles } from "../catalog/binding.ts"
import type { Lease } from "../connection/lease.ts"
import type { Session } from "../connection/session.ts"
import { anonymous, classify, isLockTimeout, serverError } from "../connection/sqlstate.ts"
import { checkpointsOf } from "../plan/executes.ts"
import { staleMarker } from "../plan/guard.ts"
import type { Plan } from "../plan/plan.ts"
import type { Style } from "../plan/segments.ts"
import { mayBeOurs, mayBeStale, unencodableCalls } from "./blame.ts"
import { commit } from "./commit.ts"
import type { Database } from "./database.ts"
import { Diagnosis } from "./diagnosis.ts"
import { expressPlan, sendExpress } from "./express.ts"
import { isAlone, Lookups, orFinal } from "./lookups.ts"

/**
 * Its steps are generator methods, not `Effect.gen` closures: V8 gives each
 * generator closure a map in the old generation, which would keep every row of
 * every flush alive until the next full collection.
 */
export class Attempts {
  private style: Style = "arrays"
  private diagnosing: Diagnosis | undefined
  private readonly lookups: Lookups
  private readonly database: Database
  private readonly slot: number
  private readonly lease: Lease

  constructor(database: Database, slot: number, lease: Lease) {
    this.lookups = new Lookups(database.catalog)
    this.lease = lease
    this.database = database
    this.slot = slot
  }

  readonly write = (calls: ReadonlyArray<Call>, attempt: Attempt): Effect.Effect<Outcome> => {
    const { database } = this
    const generalWay = (session: Session) =>
      Effect.map(Effect.gen(() => this.writeOn(session, calls, attempt)), (outcome) => this.ended(outcome))
    const express = calls.length === 1 ? expressPlan(database, calls[0], attempt) : undefined
    const sent = this.lease.use(
      express === undefined
        ? generalWay
        : (session) => sendExpress(database, session, calls, express, attempt, generalWay)
    )
    return Effect.catch(sent, (error) => Effect.succeed(this.ended(classify(error, calls))))
  }

  private ended(outcome: Outcome): Outcome {
    // A retry is a while off, and a migration may come first.
    if (outcome._tag === "Unavailable" || outcome._tag === "Contended" || outcome._tag === "Lost") this.lookups.forget()
    return outcome
  }

  private get diagnosis(): Diagnosis {
    return this.diagnosing ??= new Diagnosis(this.database)
  }

  /** Goes round again only when the failure was this writer's own doing, and it has learnt better. */
  private *writeOn(
    session: Session,
    calls: ReadonlyArray<Call>,
    attempt: Attempt
  ): Effect.fn.Return<Outcome, SqlError> {
    const { explain, ledger, lookahead } = this.database
    if (ledger?.isOpen === false) {
      const error = yield* orFinal(Effect.as(ledger.open(session), undefined))
      if (error !== undefined) return { _tag: "Blamed", errors: blameAll(calls, error) }
    }
    for (let style = this.style;;) {
      const profiles = new Map<Subject, Profile>()
      const misfits = yield* this.lookups.fill(session, calls, profiles)
      if (misfits !== undefined) return { _tag: "Blamed", errors: misfits }
      if (calls.length > 1) {
        for (const [subject, profile] of profiles) {
          const log = explain(subject, profile)
          if (log !== undefined) yield* log
        }
        if ([...profiles.values()].some(isAlone)) {
          return { _tag: "Regroup", alone: new Set(calls.filter(({ subject }) => isAlone(profiles.get(subject)!))) }
        }
      }
      if (!attempt.isStillWanted()) return { _tag: "Regroup", alone: new Set() }
      if (attempt.onlyScreens) return yield* this.diagnosis.inAdvance(session, calls, profiles, attempt.expectsLock)

      const plan = lookahead.plan(calls, profiles, style, attempt, session.pipelines)
      if (plan === undefined) {
        if (yield* this.lookups.anyChanged(session, profiles)) continue
        return unencodable(calls, profiles)
      }

      const [outcome, error] = yield* this.send(session, plan, calls, profiles, attempt)
      const server = error && serverError(error)
      if (server?.code === "25006") yield* this.database.discard(session)
      if (outcome._tag !== "Refused" || error === undefined) return outcome
      if (plan.limitsLocks && isLockTimeout(error)) return yield* this.diagnosis.ofLock(session, calls, profiles, error)

      if (server?.message.includes(staleMarker)) this.lookups.forget()
      if (mayBeStale(error, calls) && (yield* this.lookups.anyChanged(session, profiles))) continue
      if (server?.code === "21000" && style === "arrays") style = this.style = "rows"
      else if (calls.length === 1 && style !== "plain" && mayBeOurs(error, calls[0])) style = "plain"
      else return yield* this.diagnosis.ofRefusal(session, calls, profiles, error, outcome)
    }
  }

  private *send(
    session: Session,
    plan: Plan,
    calls: ReadonlyArray<Call>,
    profiles: Profiles,
    attempt: Attempt
  ): Effect.fn.Return<readonly [Outcome, SqlError?]> {
    const { ledger, withSession } = this.database
    const entry = plan.distributed ? undefined : ledger?.enter(this.slot)
    attempt.statements += plan.writes
    const result = yield* commit(session, {
      plan,
      claim: entry && { query: entry.claim, committed: withSession(entry.resolve) },
      claimsFirst: entry !== undefined && [...profiles.values()].some(isAlone),
      checkpoints: checkpointsOf(calls)
    }, attempt)
    if (Result.isSuccess(result)) {
      entry?.settle()
      return [{ _tag: "Committed", written: result.success }]
    }
    const { error, inCheckpoint } = result.failure
    const outcome = classify(error, calls)
    if (attempt.inDoubt) {
      // The timeout was this writer's own, so it is no reason to refuse the call.
      const isOurs = plan.limitsLocks && isLockTimeout(error)
      return [{
        _tag: "Lost",
        error: anonymous(error),
        ifNotCommitted: isOurs ? { _tag: "Contended", error: anonymous(error) } : outcome
      }]
    }
    entry?.settle()
    const isCheckpoints = inCheckpoint && outcome._tag === "Refused" && calls.length === 1 && !isLockTimeout(error)
    return isCheckpoints ? [{ _tag: "Blamed", errors: blameAll(calls, error) }] : [outcome, error]
  }
}

const unencodable = (calls: ReadonlyArray<Call>, profiles: Profiles): Outcome => {
  const errors = unencodableCalls(calls, profiles)
  // A refusal tells a stream that the rest of its chunk may pass.
  for (const [{ sinkPart }, error] of errors) {
    if (sinkPart !== undefined) return { _tag: "Refused", cause: Cause.fail(error) }
  }
  return { _tag: "Blamed", errors }
}
