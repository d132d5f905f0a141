/** Takes some operations from the catalog to a plan, or to the reason why they cannot be sent as they are. */
import * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Call, Subject } from "../../engine/model/call.ts"
import type { Attempt, NotWritten } from "../../engine/model/writer.ts"
import type { Profile, Profiles } from "../catalog/binding.ts"
import type { Session } from "../connection/session.ts"
import type { Stage } from "../plan/inStage.ts"
import type { Plan } from "../plan/plan.ts"
import type { Style } from "../plan/segments.ts"
import { unencodableCalls } from "./blame.ts"
import { needingOwn } from "./company.ts"
import type { Database } from "./database.ts"
import { Diagnosis } from "./diagnosis.ts"
import { type Ask, isAlone, Lookups } from "./lookups.ts"

/** Some operations, ready to be sent together. */
export interface Request {
  readonly operations: ReadonlyArray<Call>
  readonly profiles: Profiles
  readonly plan: Plan
}

/** After this many rounds that could not be proven safe, a job stops looking for ones that can. */
const maxOvertakings = 3

/** It lasts as long as a job does. */
export class Requests {
  readonly lookups: Lookups
  private overtakings = 0
  private diagnosing: Diagnosis | undefined
  private readonly database: Database

  constructor(database: Database) {
    this.lookups = new Lookups(database.catalog)
    this.database = database
  }

  get diagnosis(): Diagnosis {
    return this.diagnosing ??= new Diagnosis(this.database)
  }

  /** Atomic calls are to run whole, one after another. */
  get isInOrder(): boolean {
    return this.overtakings >= maxOvertakings
  }

  overtook(): void {
    this.overtakings++
  }

  /** `block` is for stages. Once it has begun, an interrupted caller is no reason to start it again. */
  *lookUp(
    ask: Ask,
    operations: ReadonlyArray<Call>,
    hasCompany: boolean,
    attempt: Attempt,
    block: { readonly hasBegun: boolean } | undefined
  ): Effect.fn.Return<Profiles | NotWritten, SqlError> {
    const profiles = new Map<Subject, Profile>()
    const misfits = yield* this.lookups.fill(ask, operations, profiles, hasCompany)
    if (misfits !== undefined) {
      if (!attempt.isInTurn()) return { _tag: "Regroup", alone: new Set() }
      // An earlier call that needs a transaction of its own may be about to create what is missing.
      const earlier = operations.slice(0, operations.findLastIndex((operation) => misfits.has(operation)))
      const alone = new Set(earlier.filter(({ subject }) => profiles.has(subject) && isAlone(profiles.get(subject)!)))
      return hasCompany && alone.size > 0 ? { _tag: "Regroup", alone } : { _tag: "Blamed", errors: misfits }
    }
    // A migration may have tied a passed call's table to these, and that call has yet to run a guard.
    for (const subject of block?.hasBegun ? [] : attempt.passed) {
      if (subject._tag !== "Several" && !profiles.has(subject)) yield* this.lookups.confirm(ask, subject)
    }
    for (const [subject, profile] of profiles) {
      const log = hasCompany ? this.database.advice.onSharing(subject, profile) : undefined
      if (log !== undefined) yield* log
    }
    const alone = hasCompany ? needingOwn(operations, profiles, block !== undefined) : []
    if (alone.length > 0) return { _tag: "Regroup", alone: new Set(alone) }
    return attempt.isInTurn() && (block?.hasBegun || attempt.isStillWanted())
      ? profiles
      : { _tag: "Regroup", alone: new Set() }
  }

  /** `undefined` if a profile was out of date. */
  *plan(
    ask: Ask,
    session: Session,
    operations: ReadonlyArray<Call>,
    profiles: Profiles,
    style: Style,
    attempt: Attempt,
    stage?: Stage
  ): Effect.fn.Return<Request | NotWritten | undefined, SqlError> {
    if (attempt.onlyScreens) return yield* this.diagnosis.inAdvance(session, operations, profiles, attempt.expectsLock)
    const { inferences, lookahead } = this.database
    const lockMillis = style === "plain" || !session.pipelines ? undefined : attempt.lockMillis
    const plan = yield* inferences.using(
      profiles,
      (command) => ({ session: ask(command), isInBlock: stage?.isFirst === false, lockMillis }),
      (inferred) => lookahead.plan(operations, profiles, style, attempt, session.pipelines, inferred, stage)
    )
    if (plan !== undefined) return { operations, profiles, plan }
    return (yield* this.lookups.anyChanged(ask, profiles)) ? undefined : unencodable(operations, profiles)
  }
}

const unencodable = (calls: ReadonlyArray<Call>, profiles: Profiles): NotWritten => {
  const errors = unencodableCalls(calls, profiles)
  // A refusal tells a stream that the rest of its chunk may pass.
  for (const [{ stream }, error] of errors) {
    if (stream !== undefined) return { _tag: "Refused", cause: Cause.fail(error) }
  }
  return { _tag: "Blamed", errors }
}
