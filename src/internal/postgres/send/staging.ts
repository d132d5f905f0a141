/**
 * Sends the rounds of an attempt that holds atomic calls, inside one transaction block. A round has one stage of each
 * call, so long as that provably ends as the calls would have, run whole and in order.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { type Placed, Rounds } from "../../engine/job/rounds.ts"
import { type Call, Order, type Subject, type Written } from "../../engine/model/call.ts"
import type { Attempt, NotWritten } from "../../engine/model/writer.ts"
import type { Profile } from "../catalog/binding.ts"
import type { Session } from "../connection/session.ts"
import { areSame, askingUnder, lendingSettings } from "../connection/switching.ts"
import { findOvertaker, influencedRanks, tiedCalls } from "../plan/overtaking.ts"
import { closingFor, type Plan, unlimitLocks } from "../plan/plan.ts"
import type { Style } from "../plan/segments.ts"
import { wayOf } from "../sharing/ways.ts"
import type { Sending } from "./commit.ts"
import { keptApart } from "./company.ts"
import type { Database } from "./database.ts"
import type { Ask } from "./lookups.ts"
import type { Request, Requests } from "./requests.ts"

/** Rolls the block back. Without an outcome, the attempt has learnt better, and starts again. */
export class Setback {
  readonly _tag = "Setback"
  readonly outcome: NotWritten | undefined

  constructor(outcome: NotWritten | undefined) {
    this.outcome = outcome
  }
}

/** Until when each profile's operations wait for all of the earlier calls, since one of them could not safely overtake. */
const waitsUntil = new WeakMap<Profile, number>()
const waitMillis = 1000

export class Staging {
  /** The latest, which is the one at fault if the attempt fails. */
  request: Request | undefined
  private plannedAt = 0
  private round: ReadonlyArray<Placed> = []
  private readonly sent: Array<Placed> = []
  private readonly profiles = new Map<Subject, Profile>()
  private readonly rounds: Rounds
  private readonly hasOneSettings: boolean
  private readonly database: Database
  private readonly requests: Requests
  private readonly session: Session
  private readonly calls: ReadonlyArray<Call>
  private readonly attempt: Attempt
  private readonly style: Style

  constructor({ attempt, calls, database, session }: Sending, requests: Requests, style: Style) {
    this.database = database
    this.requests = requests
    this.session = session
    this.calls = calls
    this.attempt = attempt
    this.style = style
    this.rounds = new Rounds(calls, database.limits)
    this.hasOneSettings = calls.every(({ settings }) => areSame(settings, calls[0].settings))
  }

  get hasBegun(): boolean {
    return this.sent.length > 0
  }

  /** Plans the next round. `undefined` if there is none. */
  *next(): Effect.fn.Return<Request | Setback | undefined, SqlError> {
    const { attempt, calls, requests, profiles, rounds } = this
    const now = performance.now()
    const round = rounds.next(({ subject }) => {
      const profile = this.database.catalog.cached(subject)
      return requests.isInOrder || (profile !== undefined && now < (waitsUntil.get(profile) ?? 0))
    })
    if (rounds.overflow !== undefined) return new Setback(rounds.overflow)
    if (round.length === 0) return rounds.failed.size === 0 ? undefined : this.afterFailures()
    this.round = round
    const known = yield* requests.lookUp(this.ask, operationsOf(round), calls.length > 1, attempt, this)
    if ("_tag" in known) return new Setback(this.ofCalls(known))
    for (const [subject, profile] of known) profiles.set(subject, profile)
    const apart = keptApart(calls, profiles)
    if (apart !== undefined) return new Setback(apart)

    // As in plain SQL, calls that meet at a row go on from there one after another.
    const tied = calls.length > 1 ? tiedCalls([...this.sent, ...round], profiles) : undefined
    const overtaker = calls.length > 1 ? findOvertaker([...this.sent, ...round], profiles, tied) : undefined
    if (calls.length > 1 && calls.every(({ order }) => order === Order.Free)) {
      // On connections of their own, they need not run one after another.
      const alone = operationsOf(round).filter(({ subject }) => {
        const profile = profiles.get(subject)!
        return profile === overtaker || (subject._tag === "Statement" && wayOf(profile.limitedBy) !== "statement")
      })
      if (alone.length > 0) return new Setback(this.ofCalls({ _tag: "Regroup", alone: new Set(alone) }))
    }
    if (overtaker !== undefined) {
      waitsUntil.set(overtaker, now + waitMillis)
      requests.overtook()
      const [subject] = [...profiles].find(([, profile]) => profile === overtaker)!
      yield* this.database.advice.onSerial(subject, "it may see or change what an earlier call's later stage writes")
        ?? Effect.void
      return new Setback(undefined)
    }
    let ranks: Map<Call, number> | undefined
    const threadOf = (operation: Call) => {
      const rank = (ranks ??= new Map(round.map((placed) => [placed.operation, placed.rank]))).get(operation)!
      return tied?.(rank) ?? rank
    }
    const wasLimited = this.request?.plan.limitsLocks
    const request = yield* requests.plan(this.ask, this.session, operationsOf(this.round), known, this.style, attempt, {
      hasCompany: calls.length > 1,
      hasConflicts: tied !== undefined,
      threadOf,
      isFirst: !this.hasBegun,
      settings: !this.hasOneSettings ? "restores" : this.hasBegun ? "held" : "sets",
      mayLimitLocks: wasLimited ?? true
    })
    if (request === undefined || "_tag" in request) return new Setback(request && this.ofCalls(request))
    this.sent.push(...this.round)
    if (wasLimited && !request.plan.limitsLocks) yield* this.session.query(unlimitLocks)
    this.plannedAt = performance.now()
    return this.request = request
  }

  /** A call that failed before it had changed anything has nothing to undo, so its neighbours can commit. */
  private afterFailures(): Setback | undefined {
    const { calls, profiles, rounds, sent } = this
    const changing = sent.filter((placed) => {
      const { footprint } = profiles.get(placed.operation.subject)!
      return footprint.reachesAnything
        || (footprint.writes.size > 0 && (!footprint.countsItsWrites || placed.count !== 0))
    })
    if (calls.length > 1 && !changing.some(({ rank }) => rounds.failed.has(calls[rank]))) return undefined
    const influenced = influencedRanks(sent, new Set(changing), profiles)
    // A call that saw what is now undone may do something else the next time, and so change the fate of any after it.
    const undone = new Set(changing.filter(({ rank }) => rounds.failed.has(calls[rank])))
    const misled = [...influencedRanks(sent, undone, profiles)].reduce((a, b) => Math.min(a, b), Infinity)
    return new Setback(rounds.setback(new Set(calls.filter((_, rank) => rank < misled && !influenced.has(rank)))))
  }

  /** Takes what the first round wrote, and sends the rest. */
  *rest(first: Written): Effect.fn.Return<Written, SqlError | Setback> {
    const { attempt, rounds, session } = this
    for (let written = first;;) {
      const { guardIfLate } = this.request!.plan
      if (guardIfLate && performance.now() - this.plannedAt >= attempt.lockMillis) yield* session.query(guardIfLate())
      rounds.take(this.round, written)
      const request = yield* this.next()
      if (request instanceof Setback) return yield* Effect.fail(request)
      if (request === undefined) break
      attempt.statements += request.plan.writes
      written = yield* sendInBlock(session, request.plan)
    }
    const closing = closingFor(this.calls, this.profiles, this.request!.plan.limitsLocks)
    if (closing.length > 0) yield* session.all(closing)
    return rounds.written
  }

  /** Once there is no further round. */
  get written(): Written {
    return this.rounds.written
  }

  get isDistributed(): boolean {
    return [...this.profiles.values()].some(({ footprint }) => footprint.features.has("a foreign table"))
  }

  /** Turns a finding on the latest round's operations into one on their calls. */
  ofCalls(outcome: NotWritten, refusal?: NotWritten): NotWritten {
    const { calls, round } = this
    const owners = (operations: Iterable<Call>) => {
      const wanted = new Set(operations)
      return new Set(round.filter(({ operation }) => wanted.has(operation)).map(({ rank }) => calls[rank]))
    }
    const suspecting = (suspects: ReadonlySet<Call>): NotWritten => ({
      _tag: "Screened",
      suspects,
      blocked: new Set(),
      lockTimeout: Infinity
    })
    switch (outcome._tag) {
      case "Regroup":
        return { ...outcome, alone: owners(outcome.alone) }
      case "Locked":
        return { ...outcome, blocked: calls.length === 1 ? new Set(calls) : owners(outcome.blocked) }
      case "Blamed":
        // What a later stage holds may have come from a neighbour that is now rolled back.
        return calls.length > 1
          ? suspecting(owners(outcome.errors.keys()))
          : { ...outcome, errors: new Map([[calls[0], [...outcome.errors.values()][0]]]) }
      case "Screened": {
        const blocked = owners(outcome.blocked)
        const suspects = new Set([...owners(outcome.suspects)].filter((call) => !blocked.has(call)))
        // After the rollback, a screen finds no parent that an earlier round had written, and so suspects every child.
        if (refusal !== undefined && this.sent.length > round.length && suspects.size > calls.length / 2) return refusal
        return { ...outcome, blocked, suspects }
      }
      case "Refused": {
        const suspects = owners(operationsOf(round))
        // If a later call has written anything, that may be the cause.
        const isLatest = this.sent.every(({ rank }) => rank <= round[round.length - 1].rank)
        return isLatest && suspects.size <= 2 && suspects.size < calls.length ? suspecting(suspects) : outcome
      }
      default:
        return outcome
    }
  }

  /** Inside the block, a question must leave the settings as it found them. */
  private readonly ask: Ask = ({ under }) =>
    !this.hasBegun
      ? askingUnder(this.session, under)
      : this.hasOneSettings
      ? this.session
      : lendingSettings(this.session, under)
}

const sendInBlock = (session: Session, { preamble, queries, read }: Plan): Effect.Effect<Written, SqlError> =>
  Effect.map(session.all([...preamble, ...queries]), (results) => read(results.slice(preamble.length)))

const operationsOf = (round: ReadonlyArray<Placed>): ReadonlyArray<Call> => round.map(({ operation }) => operation)
