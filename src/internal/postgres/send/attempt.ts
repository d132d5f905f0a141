/** The attempts of one flush, and what each teaches the next. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../../Errors.ts"
import type { Call } from "../../engine/call.ts"
import { blameAll } from "../../engine/outcome.ts"
import type { Attempt, Outcome } from "../../engine/writer.ts"
import { type Profile, type Profiles, type Subject, subjectOf } from "../catalog/binding.ts"
import type { Catalog } from "../catalog/catalog.ts"
import type { Lease } from "../connection/lease.ts"
import type { Session } from "../connection/session.ts"
import { anonymous, classify, isRowsFault, serverError } from "../connection/sqlstate.ts"
import { staleMarker } from "../plan/guard.ts"
import type { Lookahead } from "../plan/lookahead.ts"
import type { Plan } from "../plan/plan.ts"
import type { Style } from "../plan/segments.ts"
import { checkpointsOf } from "../plan/steps.ts"
import { wayOf } from "../sharing/ways.ts"
import { failureToPlan, mayBeOurs, mayBeStatements, unencodableCalls, unplannableCalls } from "./blame.ts"
import { commit } from "./commit.ts"
import type { Ledger } from "./ledger.ts"

export interface Database {
  readonly catalog: Catalog
  readonly lookahead: Lookahead
  readonly ledger: Ledger | undefined
  readonly withSession: <A, E>(use: (session: Session) => Effect.Effect<A, E>) => Effect.Effect<A, E | SqlError>
  /** Has the pool replace this connection. */
  readonly discard: (session: Session) => Effect.Effect<void>
}

/** What a statement built for an older definition of its table can fail with. */
const mayBeStale = /^(22|42|0A|3F|55000|XX000)/

const isAlone = ({ limitedBy }: Profile): boolean => wayOf(limitedBy) === "alone"

/**
 * Its steps are generator methods, not `Effect.gen` closures: V8 gives each
 * generator closure a map in the old generation, which would keep every row of
 * every flush alive until the next full collection.
 */
export class Attempts {
  /** What this flush has learnt of each subject by asking: its profile, or the error that is all its calls' outcome. */
  private readonly confirmed = new Map<Subject, Profile | ValidationError | SqlError>()
  private style: Style = "arrays"
  /** SQLSTATEs that no statement of this flush causes by itself. */
  private readonly cleared = new Set<string>()
  private readonly database: Database
  private readonly lane: number
  private readonly lease: Lease

  constructor(database: Database, lane: number, lease: Lease) {
    this.lease = lease
    this.database = database
    this.lane = lane
  }

  readonly write = (calls: ReadonlyArray<Call>, attempt: Attempt): Effect.Effect<Outcome> =>
    this.lease.use((session) => Effect.gen(() => this.writeOn(session, calls, attempt))).pipe(
      Effect.catch((error) => Effect.succeed(classify(error, calls))),
      Effect.map((outcome) => {
        // A retry is a while off, and a migration may come first.
        if (["Unavailable", "Contended", "Lost"].includes(outcome._tag)) this.confirmed.clear()
        return outcome
      })
    )

  /** Goes round again only when the failure was this writer's own doing, and it has learnt better. */
  private *writeOn(
    session: Session,
    calls: ReadonlyArray<Call>,
    attempt: Attempt
  ): Effect.fn.Return<Outcome, SqlError> {
    const { ledger, lookahead } = this.database
    if (ledger?.isOpen === false) {
      const error = yield* orFinal(Effect.as(ledger.open(session), undefined))
      if (error !== undefined) return { _tag: "Blamed", errors: blameAll(calls, error) }
    }
    for (let style = this.style;;) {
      const profiles = new Map<Subject, Profile>()
      const early = yield* this.lookUp(session, calls, profiles)
      if (early !== undefined) return early

      const plan = lookahead.plan(calls, profiles, style)
      if (plan === undefined) {
        if (yield* this.anyChanged(session, profiles)) continue
        return unencodable(calls, profiles)
      }

      const [outcome, error] = yield* this.send(session, plan, calls, profiles, attempt)
      const server = error && serverError(error)
      if (server?.code === "25006") yield* this.database.discard(session)
      if (outcome._tag !== "Refused" || error === undefined) return outcome

      if (server?.message.includes(staleMarker)) this.confirmed.clear()
      if (mayBeStale.test(server?.code ?? "") && (yield* this.anyChanged(session, profiles))) continue
      if (server?.code === "21000" && style === "arrays") style = this.style = "rows"
      else if (calls.length === 1 && style !== "plain" && mayBeOurs(error, calls[0])) style = "plain"
      else return (yield* this.blame(session, calls, profiles, error)) ?? outcome
    }
  }

  /** Fills `profiles`. Succeeds with an outcome if the calls cannot be sent as they are. */
  private *lookUp(
    session: Session,
    calls: ReadonlyArray<Call>,
    profiles: Map<Subject, Profile>
  ): Effect.fn.Return<Outcome | undefined, SqlError> {
    const misfits = new Map<Call, ValidationError | SqlError>()
    for (const subject of subjectsOf(calls)) {
      let profile = this.confirmed.get(subject) ?? this.database.catalog.cached(subject)
      // A call that goes alone has no guard to notice that the reason has gone.
      const isWorthAsking = profile === undefined || (calls.length > 1 && !("_tag" in profile) && isAlone(profile))
      if (isWorthAsking) profile = yield* this.confirm(session, subject)
      if (!("_tag" in profile!)) profiles.set(subject, profile!)
      else for (const call of calls) if (subjectOf(call) === subject) misfits.set(call, profile)
    }
    if (misfits.size > 0) return { _tag: "Blamed", errors: misfits }
    if (calls.some(({ isUnwanted }) => isUnwanted)) return { _tag: "Regroup", alone: new Set() }
    if (calls.length === 1 || ![...profiles.values()].some(isAlone)) return undefined
    return { _tag: "Regroup", alone: new Set(calls.filter((call) => isAlone(profiles.get(subjectOf(call))!))) }
  }

  private *confirm(session: Session, subject: Subject) {
    const learnt = this.confirmed.get(subject) ?? (yield* orFinal(this.database.catalog.current(session, subject)))
    this.confirmed.set(subject, learnt)
    return learnt
  }

  private *anyChanged(session: Session, profiles: Profiles) {
    let changed = false
    for (const [subject, profile] of profiles) if (profile !== (yield* this.confirm(session, subject))) changed = true
    return changed
  }

  private *send(
    session: Session,
    plan: Plan,
    calls: ReadonlyArray<Call>,
    profiles: Profiles,
    attempt: Attempt
  ): Effect.fn.Return<readonly [Outcome, SqlError?]> {
    const { ledger, withSession } = this.database
    const entry = plan.distributed ? undefined : ledger?.enter(this.lane)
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
    if (attempt.inDoubt) return [{ _tag: "Lost", error: anonymous(error), ifNotCommitted: outcome }]
    entry?.settle()
    const isCheckpoints = inCheckpoint && outcome._tag === "Refused" && calls.length === 1
    return isCheckpoints ? [{ _tag: "Blamed", errors: blameAll(calls, error) }] : [outcome, error]
  }

  /** Finds the calls that the error belongs to, if that takes no splitting. */
  private *blame(
    session: Session,
    calls: ReadonlyArray<Call>,
    profiles: Profiles,
    error: SqlError
  ): Effect.fn.Return<Outcome | undefined> {
    const isLone = calls.length === 1
    if (isLone && calls[0].sinkPart === undefined) return undefined
    if (mayBeStatements(error) && !this.cleared.has(serverError(error)!.code)) {
      const { ledger } = this.database
      const ledgers = ledger && (yield* failureToPlan(session, ledger.blankClaim, error))
      const errors = ledgers ? blameAll(calls, ledgers) : yield* unplannableCalls(session, calls, profiles, error)
      if (errors.size > 0) return { _tag: "Blamed", errors }
      this.cleared.add(serverError(error)!.code)
    }
    // A stream would take a refusal of its one row to mean that the row is bad.
    const endsStream = isLone && calls[0].rows.length === 1 && !isRowsFault(error)
    return endsStream ? { _tag: "Blamed", errors: blameAll(calls, error) } : undefined
  }
}

/** Succeeds with an error that a retry would not mend. */
const orFinal = <A>(reading: Effect.Effect<A, SqlError | ValidationError>) =>
  Effect.catch(
    reading,
    (error): Effect.Effect<SqlError | ValidationError, SqlError> =>
      error._tag === "ValidationError" || /^(42|3F)/.test(serverError(error)?.code ?? "")
        ? Effect.succeed(error)
        : Effect.fail(error)
  )

const subjectsOf = (calls: ReadonlyArray<Call>): ReadonlySet<Subject> => {
  const subjects = new Set<Subject>()
  let last: Call["target"] | undefined
  for (const call of calls) {
    if (call.target !== last) subjects.add(subjectOf(call))
    last = call.target
  }
  return subjects
}

const unencodable = (calls: ReadonlyArray<Call>, profiles: Profiles): Outcome => {
  const errors = unencodableCalls(calls, profiles)
  // A refusal tells a stream that the rest of its chunk may pass.
  for (const [{ sinkPart }, error] of errors) {
    if (sinkPart !== undefined) return { _tag: "Refused", cause: Cause.fail(error) }
  }
  return { _tag: "Blamed", errors }
}
