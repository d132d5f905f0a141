/** The attempts of one job, and what each teaches the next. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { SqlError } from "effect/sql/SqlError"
import { type Call, hasAtomic } from "../../engine/model/call.ts"
import { type Attempt, blameAll, type NotWritten, type Outcome, type Refused } from "../../engine/model/writer.ts"
import type { Lease } from "../connection/lease.ts"
import type { Session } from "../connection/session.ts"
import { classify, isLockTimeout, isTimeout, serverError } from "../connection/sqlstate.ts"
import { askingUnder } from "../connection/switching.ts"
import { staleMarker } from "../plan/guard.ts"
import type { Style } from "../plan/segments.ts"
import { raceMarker } from "../plan/stored.ts"
import { unencodableCheckpoint } from "./blame.ts"
import { commit, type Sending } from "./commit.ts"
import { keptApart } from "./company.ts"
import type { Database } from "./database.ts"
import { fromTemplate } from "./express.ts"
import { isFinal } from "./final.ts"
import { type Ask, orFinal } from "./lookups.ts"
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
export class Attempts {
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
        const sending: Sending = {
          database: this.database,
          slot: this.slot,
          session,
          calls,
          attempt,
          startedAt: performance.now()
        }
        const request = this.style === "arrays" ? fromTemplate(sending) : undefined
        if (request === undefined) return this.from(sending, this.style)
        return Effect.flatMap(
          commit(sending, request),
          ([outcome, error]) =>
            error === undefined ? Effect.succeed(this.ended(outcome)) : Effect.flatMap(
              Effect.gen(() => this.afterRefusal(sending, request, this.style, error, outcome)),
              (next) => typeof next === "string" ? this.from(sending, next) : Effect.succeed(next)
            )
        )
      }),
      (error) => Effect.succeed(this.ended(classify(error, calls)))
    )

  private from(sending: Sending, style: Style): Effect.Effect<Outcome, SqlError> {
    return Effect.map(Effect.gen(() => this.writeOn(sending, style)), (outcome) => this.ended(outcome))
  }

  private get requests(): Requests {
    return this.planning ??= new Requests(this.database)
  }

  private ended(outcome: Outcome): Outcome {
    // A retry is a while off, and a migration may come first. A call that has committed may have been one.
    if (["Unavailable", "Contended", "Lost", "Committed"].includes(outcome._tag)) this.planning?.lookups.forget()
    return outcome
  }

  private *writeOn(sending: Sending, style: Style): Effect.fn.Return<Outcome, SqlError> {
    const { calls, session } = sending
    const { ledger } = this.database
    if (ledger?.isOpen === false) {
      const error = yield* orFinal(Effect.as(ledger.open(session), undefined))
      if (error !== undefined) return { _tag: "Blamed", errors: blameAll(calls, error) }
    }
    const isStaged = hasAtomic(calls)
    const streams = calls.filter(({ stream }) => stream !== undefined)
    for (const stream of streams) {
      const error = unencodableCheckpoint(stream)
      if (error !== undefined) return { _tag: "Blamed", errors: blameAll([stream], error) }
    }
    // Nothing is known of a checkpoint's SQL, and a stream's chunk is not one of the stages.
    const alone = streams.filter(({ stream }) => isStaged || stream!.checkpoint !== undefined)
    if (calls.length > 1 && alone.length > 0) return { _tag: "Regroup", alone: new Set(alone) }
    let next: Next = style
    while (typeof next === "string") {
      next = yield* (!isStaged
        ? this.writeFlat(sending, next)
        : next === "plain"
        ? this.writePlainly(sending)
        : this.writeStaged(sending, next))
    }
    return next
  }

  private *writeFlat(sending: Sending, style: Style): Effect.fn.Return<Next, SqlError> {
    const { attempt, calls, session } = sending
    const ask = askOn(session)
    const profiles = yield* this.requests.lookUp(ask, calls, calls.length > 1, attempt, undefined)
    if ("_tag" in profiles) return profiles
    const apart = keptApart(calls, profiles)
    if (apart !== undefined) return apart
    const request = yield* this.requests.plan(ask, session, calls, profiles, style, attempt)
    if (request === undefined || "_tag" in request) return request ?? style
    const [outcome, error] = yield* commit(sending, request)
    return error === undefined ? outcome : yield* this.afterRefusal(sending, request, style, error, outcome)
  }

  private *writeStaged(sending: Sending, style: Style): Effect.fn.Return<Next, SqlError> {
    const staging = new Staging(sending, this.requests, style)
    const first = yield* staging.next()
    if (first === undefined) return { _tag: "Committed", written: staging.written }
    const sent = first instanceof Setback ? Result.fail(first) : yield* Effect.result(
      commit<Setback>(sending, first, {
        send: (written) => Effect.gen(() => staging.rest(written)),
        isDistributed: () => staging.isDistributed,
        limitsLocks: () => staging.request!.plan.limitsLocks
      })
    )
    if (Result.isFailure(sent)) {
      const { outcome } = sent.failure
      // The call's own statements may change what its later names mean, as by setting the search path.
      return outcome?._tag === "Blamed" ? "plain" : outcome ?? style
    }
    const [outcome, error] = sent.success
    if (error === undefined) return outcome
    const next = yield* this.afterRefusal(sending, staging.request!, style, error, outcome)
    return typeof next === "string" ? next : staging.ofCalls(next, isLockTimeout(error) ? undefined : outcome)
  }

  /** One atomic call, as a person would send it. */
  private *writePlainly(sending: Sending): Effect.fn.Return<Next> {
    const { request, sequel } = oneByOne(sending)
    const sent = yield* Effect.result(commit(sending, request, sequel))
    return Result.isSuccess(sent) ? sent.success[0] : sent.failure.outcome!
  }

  /** Goes round again unless the error is known to be final, or is the plain statement's on a current definition. */
  private *afterRefusal(
    { attempt, calls, session, startedAt }: Sending,
    { operations, plan, profiles }: Request,
    style: Style,
    error: SqlError,
    refused: Refused
  ): Effect.fn.Return<NotWritten | Style, SqlError> {
    const { diagnosis, lookups } = this.requests
    const suspects = calls.length === 1 ? calls : operations
    if (plan.limitsLocks && isLockTimeout(error)) return yield* diagnosis.ofLock(session, suspects, profiles, error)

    // An error of several calls, or of a chunk that its stream will halve, only steers the search.
    const isOutcome = calls.length === 1 && (calls[0].stream === undefined || calls[0].rows.length === 1)
    const isOneRow = !isOutcome || operations.every(({ rows }) => rows.length === 1)
    // Its `statement_timeout` may have run out while it waited for another process's flush.
    if (!isFinal(error, isOneRow) || (isOutcome && plan.takesTurns && isTimeout(error))) {
      const server = serverError(error)
      if (isOutcome || server?.message.includes(staleMarker)) lookups.forget()
      if (yield* lookups.anyChanged(askOn(session), profiles)) return style
      const metKeyTwice = server?.code === "21000" || server?.message.includes(raceMarker)
      if (metKeyTwice && style === "arrays") return this.style = "rows"
      if (isOutcome && style !== "plain") return "plain"
    } else if (isOutcome && plan.limitsLocks && performance.now() - startedAt >= attempt.lockMillis) {
      // New code may have caught the limit's error, and raised one of its own before any guard could run.
      lookups.forget()
      if (yield* lookups.anyChanged(askOn(session), profiles)) return style
    }
    if (serverError(error)?.code.startsWith("42")) {
      for (const subject of profiles.keys()) this.database.catalog.forget(subject)
    }
    return yield* diagnosis.ofRefusal(session, suspects, profiles, error, refused, attempt.trustsScreen)
  }
}

const askOn = (session: Session): Ask => ({ under }) => askingUnder(session, under)
