/** What one job knows of its subjects. It asks the server about each at most once, until it is told to forget. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../../Errors.ts"
import type { Call, Subject } from "../../engine/model/call.ts"
import type { Layout } from "../../row/layout.ts"
import type { Command } from "../../row/statements.ts"
import type { Profile, Profiles } from "../catalog/binding.ts"
import type { Catalog } from "../catalog/catalog.ts"
import type { Session } from "../connection/session.ts"
import { serverError } from "../connection/sqlstate.ts"
import { wayOf } from "../sharing/ways.ts"

/** An error that is the outcome of all a subject's calls. */
type Misfit = ValidationError | SqlError

/** The session on which to ask about a subject, which has its outlook. */
export type Ask = (subject: Subject) => Session

export const isAlone = ({ limitedBy }: Profile): boolean => wayOf(limitedBy) === "alone"

/** Succeeds with an error that a retry would not mend. */
export const orFinal = <A>(reading: Effect.Effect<A, Misfit>): Effect.Effect<A | Misfit, SqlError> =>
  Effect.catch(
    reading,
    (error): Effect.Effect<Misfit, SqlError> =>
      error._tag === "ValidationError" || /^(42|3F|22023)/.test(serverError(error)?.code ?? "")
        ? Effect.succeed(error)
        : Effect.fail(error)
  )

/** When calls of each profile last went alone, and when it was last confirmed. */
const uses = new WeakMap<Profile, { usedAt: number; confirmedAt: number }>()

/**
 * A call that goes alone has no guard to notice that the reason has gone. So the profile is confirmed
 * after any pause, and a few times a second while calls come without one.
 */
const isDueForReview = (profile: Profile, hasCompany: boolean): boolean => {
  const now = performance.now()
  const use = uses.get(profile) ?? uses.set(profile, { usedAt: -Infinity, confirmedAt: -Infinity }).get(profile)!
  const isDue = hasCompany && (now - use.usedAt > 2 || now - use.confirmedAt > 200)
  use.usedAt = now
  if (isDue) use.confirmedAt = now
  return isDue
}

export const noteUse = (profile: Profile): void => void isDueForReview(profile, false)

export class Lookups {
  private confirmed: Map<Subject, Profile | Misfit> | undefined
  private readonly catalog: Catalog

  constructor(catalog: Catalog) {
    this.catalog = catalog
  }

  forget(): void {
    this.confirmed = undefined
  }

  /** Fills `profiles`, and succeeds with the calls whose subject has none, if there are any. */
  *fill(ask: Ask, calls: ReadonlyArray<Call>, profiles: Map<Subject, Profile>, hasCompany: boolean) {
    let misfits: Map<Call, Misfit> | undefined
    for (const call of calls) {
      const { subject } = call
      if (profiles.has(subject)) continue
      const cached = this.confirmed?.has(subject) ? undefined : this.catalog.cached(subject)
      const isEnough = cached !== undefined && !(isAlone(cached) && isDueForReview(cached, hasCompany))
      const profile = isEnough ? cached : yield* this.confirm(ask, subject)
      if ("_tag" in profile) (misfits ??= new Map()).set(call, profile)
      else profiles.set(subject, profile)
    }
    return misfits
  }

  *anyChanged(ask: Ask, profiles: Profiles) {
    let changed = false
    for (const [subject, profile] of profiles) if (profile !== (yield* this.confirm(ask, subject))) changed = true
    return changed
  }

  *confirm(ask: Ask, subject: Subject) {
    const learnt = this.confirmed?.get(subject)
      ?? (yield* orFinal(this.catalog.current(ask(subject), subject as Layout | Command)))
    this.confirmed = (this.confirmed ?? new Map()).set(subject, learnt)
    return learnt
  }
}
