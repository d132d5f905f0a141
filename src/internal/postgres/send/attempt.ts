/** The attempts of one job, and what each teaches the next. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { SqlError } from "effect/sql/SqlError"
import { type Call, hasAtomic } from "../../engine/model/call.ts"
import { type Attempt, blameAll, type NotWritten, type Outcome } from "../../engine/model/writer.ts"
import type { Lease } from "../connection/lease.ts"
import type { Session } from "../connection/session.ts"
import { anonymous, classify, isLockTimeout, isReadOnly, serverError } from "../connection/sqlstate.ts"
import { askingUnder } from "../connection/switching.ts"
import { checkpointsOf } from "../plan/executes.ts"
import { staleMarker } from "../plan/guard.ts"
import type { Style } from "../plan/segments.ts"
import { mayBeOurs, mayBeStale, unencodableCheckpoint } from "./blame.ts"
import { abandoned, commit, type Sequel } from "./commit.ts"
import { keptApart } from "./company.ts"
import type { Database } from "./database.ts"
import { expressFor, type GeneralWay, type Refused, sendExpress } from "./express.ts"
import { type Ask, isAlone, orFinal } from "./lookups.ts"
import { oneByOne } from "./plainly.ts"
import { type Request, Requests } from "./requests.ts"
import { Setback, Staging } from "./staging.ts"

/** How an attempt has ended, or the style in which to go round again, having learnt better. */
type Next = Outcome | Style

/**
 * Its steps are generator methods, not `Effect.gen` closures: V8 gives each
 * generator closure a map in the old generation, which would keep every row of
 * every flush alive until the next full collection.
 */
export class Attempts implements GeneralWay {
  private style: Style = "arrays"
  private planning: Requests | undefined
  private readonly database: Database
  private readonly slot: number
  private readonly lease: Lease

  constructor(database: Database, slot: number, lease: Lease) {
    this.lease = lease
    this.database = database
    this.slot = slot
  }

  readonly write = (calls: ReadonlyArray<Call>, attempt: Attempt): Effect.Effect<Outcome> =>
    Effect.catch(
      this.lease.use((session) => {
        const { database } = this
        const express = session.pipelines ? expressFor(database, calls, attempt) : undefined
        return express !== undefined && attempt.isStillWanted() && attempt.isInTurn()
          ? sendExpress(database, session, calls, express, attempt, this)
          : Effect.map(
            Effect.gen(() => this.writeOn(session, calls, attempt, this.style)),
            (outcome) => this.ended(outcome)
          )
      }),
      (error) => Effect.succeed(this.ended(classify(error, calls)))
    )

  secondLook(session: Session, request: Request, attempt: Attempt, error: SqlError, refused: Refused) {
    const calls = request.operations
    return Effect.flatMap(
      Effect.gen(() => this.afterRefusal(session, calls, request, this.style, error, refused)),
      (next): Effect.Effect<Outcome, SqlError> =>
        typeof next === "string"
          ? Effect.map(Effect.gen(() => this.writeOn(session, calls, attempt, next)), (outcome) => this.ended(outcome))
          : Effect.succeed(next)
    )
  }

  private get requests(): Requests {
    return this.planning ??= new Requests(this.database)
  }

  private ended(outcome: Outcome): Outcome {
    // A retry is a while off, and a migration may come first. A call that has committed may have been one.
    if (["Unavailable", "Contended", "Lost", "Committed"].includes(outcome._tag)) this.planning?.lookups.forget()
    return outcome
  }

  private *writeOn(
    session: Session,
    calls: ReadonlyArray<Call>,
    attempt: Attempt,
    style: Style
  ): Effect.fn.Return<Outcome, SqlError> {
    const { ledger } = this.database
    if (ledger?.isOpen === false) {
      const error = yield* orFinal(Effect.as(ledger.open(session), undefined))
      if (error !== undefined) return { _tag: "Blamed", errors: blameAll(calls, error) }
    }
    const isStaged = hasAtomic(calls)
    const streams = calls.filter(({ sinkPart }) => sinkPart !== undefined)
    for (const stream of streams) {
      const error = unencodableCheckpoint(stream)
      if (error !== undefined) return { _tag: "Blamed", errors: blameAll([stream], error) }
    }
    // Nothing is known of a checkpoint's SQL, and a stream's chunk is not one of the stages.
    const alone = streams.filter(({ sinkPart }) => isStaged || sinkPart!.checkpoint !== undefined)
    if (calls.length > 1 && alone.length > 0) return { _tag: "Regroup", alone: new Set(alone) }
    let next: Next = style
    while (typeof next === "string") {
      next = yield* (!isStaged
        ? this.writeFlat(session, calls, attempt, next)
        : next === "plain"
        ? this.writePlainly(session, calls, attempt)
        : this.writeStaged(session, calls, attempt, next))
    }
    return next
  }

  private *writeFlat(
    session: Session,
    calls: ReadonlyArray<Call>,
    attempt: Attempt,
    style: Style
  ): Effect.fn.Return<Next, SqlError> {
    const ask = askOn(session)
    const profiles = yield* this.requests.lookUp(ask, calls, calls.length > 1, attempt, undefined)
    if ("_tag" in profiles) return profiles
    const apart = keptApart(calls, profiles)
    if (apart !== undefined) return apart
    const request = yield* this.requests.plan(ask, session, calls, profiles, style, attempt)
    if (request === undefined || "_tag" in request) return request ?? style
    const [outcome, error] = yield* this.send<never>(session, request, calls, attempt)
    return error === undefined ? outcome : yield* this.afterRefusal(session, calls, request, style, error, outcome)
  }

  private *writeStaged(
    session: Session,
    calls: ReadonlyArray<Call>,
    attempt: Attempt,
    style: Style
  ): Effect.fn.Return<Next, SqlError> {
    const staging = new Staging(this.database, this.requests, session, calls, attempt, style)
    const first = yield* staging.next()
    if (first === undefined) return { _tag: "Committed", written: staging.written }
    const sent = first instanceof Setback
      ? Result.fail(first)
      : yield* Effect.result(Effect.gen(() =>
        this.send<Setback>(session, first, calls, attempt, {
          send: (written) => Effect.gen(() => staging.rest(written)),
          isDistributed: () => staging.isDistributed
        })
      ))
    if (Result.isFailure(sent)) {
      const { outcome } = sent.failure
      // The call's own statements may change what its later names mean, as by setting the search path.
      return outcome?._tag === "Blamed" ? "plain" : outcome ?? style
    }
    const [outcome, error] = sent.success
    if (error === undefined) return outcome
    const next = yield* this.afterRefusal(session, calls, staging.request!, style, error, outcome)
    return typeof next === "string" ? next : staging.ofCalls(next, isLockTimeout(error) ? undefined : outcome)
  }

  /** One atomic call, as a person would send it. */
  private *writePlainly(session: Session, calls: ReadonlyArray<Call>, attempt: Attempt): Effect.fn.Return<Next> {
    const { request, sequel } = oneByOne(this.database, session, calls[0])
    const sent = yield* Effect.result(Effect.gen(() => this.send(session, request, calls, attempt, sequel)))
    return Result.isSuccess(sent) ? sent.success[0] : sent.failure.outcome!
  }

  /** Goes round again only when the failure was this writer's own doing. */
  private *afterRefusal(
    session: Session,
    calls: ReadonlyArray<Call>,
    { operations, plan, profiles }: Request,
    style: Style,
    error: SqlError,
    refused: Refused
  ): Effect.fn.Return<NotWritten | Style, SqlError> {
    const { diagnosis, lookups } = this.requests
    const isAlone = calls.length === 1
    const suspects = isAlone ? calls : operations
    if (plan.limitsLocks && isLockTimeout(error)) return yield* diagnosis.ofLock(session, suspects, profiles, error)

    const server = serverError(error)
    if (server?.message.includes(staleMarker)) lookups.forget()
    const isStale = isAlone ? operations.some((one) => mayBeStale(error, [one])) : mayBeStale(error, operations)
    if (isStale && (yield* lookups.anyChanged(askOn(session), profiles))) return style
    if (server?.code === "21000" && style === "arrays") return this.style = "rows"
    if (isAlone && style !== "plain" && operations.some((one) => mayBeOurs(error, one))) return "plain"
    // Its `statement_timeout` may have run out while it waited for its turn.
    if (isAlone && plan.takesTurns && server?.code === "57014") return "plain"
    return yield* diagnosis.ofRefusal(session, suspects, profiles, error, refused)
  }

  private *send<E>(
    session: Session,
    { plan, profiles }: Request,
    calls: ReadonlyArray<Call>,
    attempt: Attempt,
    sequel?: Sequel<E>
  ): Effect.fn.Return<Sent, E> {
    const { discard, ledger, withSession } = this.database
    const entry = plan.distributed ? undefined : ledger?.enter(this.slot)
    attempt.statements += plan.writes
    const committing = commit(session, {
      plan,
      sequel,
      claim: entry && { query: entry.claim, committed: withSession(entry.resolve) },
      claimsFirst: entry !== undefined
        && (plan.hasSettings || sequel !== undefined || [...profiles.values()].some(isAlone)),
      checkpoints: checkpointsOf(calls),
      isAbandoned: () => calls.some(({ isUnwanted, sinkPart }) => isUnwanted && sinkPart?.checkpoint !== undefined)
    }, attempt)
    const result =
      yield* (sequel === undefined ? committing : Effect.tapError(committing, () => Effect.sync(() => entry?.settle())))
    if (Result.isSuccess(result)) {
      entry?.settle()
      return [{ _tag: "Committed", written: result.success }]
    }
    if (result.failure === abandoned) {
      entry?.settle()
      return [{ _tag: "Regroup", alone: new Set() }]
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
    if (serverError(error)?.code === "25006" && !calls.some(isReadOnly)) yield* discard(session)
    if (outcome._tag !== "Refused") return [outcome]
    const isCheckpoints = inCheckpoint && calls.length === 1 && !isLockTimeout(error)
    return isCheckpoints ? [{ _tag: "Blamed", errors: blameAll(calls, error) }] : [outcome, error]
  }
}

/** A refusal comes with its error, for a second look. */
type Sent = readonly [outcome: Outcome, error?: undefined] | readonly [outcome: Refused, error: SqlError]

const askOn = (session: Session): Ask => ({ under }) => askingUnder(session, under)
