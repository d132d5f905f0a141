/**
 * Makes a transaction fail if its tables are no longer as they were when its
 * statements were built. Without that, a stale cast could cut a value, and a new
 * trigger could drop a row unseen. Each condition costs the server a little, so a
 * transaction checks only what it relies on.
 */
import { type Binding, isBinding, type Profile, type Profiles } from "../catalog/binding.ts"
import type { Conditions } from "../catalog/conditions.ts"
import { labelled, onPurpose, system } from "../connection/names.ts"
import { bare, type Query } from "../connection/session.ts"
import { allOf, type Condition } from "../sharing/checksum.ts"

/** The text in the error that a guard raises. */
export const staleMarker = `${onPurpose}: the table has changed`

export type Reliance = Exclude<keyof Conditions, "tag" | "parses" | "noRule" | "types" | "typesAfterwards" | "width">

/**
 * The guards of one transaction. For one table, a guard goes inside its statement, which can then be prepared. That
 * statement locks out migrations, so no condition is needed twice. Several tables get one guard after all their
 * statements, which is far less for the server to plan.
 */
export class Guards {
  /** Tables to lock before the transaction takes its snapshot, which would otherwise hide a migration. */
  readonly locks = new Set<string>()
  private readonly checked = new Set<Condition>()
  private readonly postponed: Array<Condition> = []
  private readonly isInline: boolean
  /** SQL for the first guard to evaluate as well, before any row is written. */
  private first: string | undefined

  constructor(isInline: boolean, first: string | undefined) {
    this.isInline = isInline
    this.first = first
  }

  /** Checks the table's identity, its types and these. Gives the SQL for the table's statement, if it needs any. */
  ofTable(
    { conditions, relation }: Binding,
    reliances: ReadonlyArray<Reliance>,
    isInline = this.isInline
  ): string | undefined {
    const { keepsSnapshot, mayLock } = relation.session
    if (reliances.length > 0 && keepsSnapshot && mayLock && relation.kind !== "f") this.locks.add(relation.sql)
    const relied = reliances.flatMap((reliance) => conditions[reliance])
    if (!isInline) {
      return void this.postpone([...this.isInline ? conditions.types : conditions.typesAfterwards, ...relied])
    }
    const tests = this.unchecked([
      ...conditions.types,
      ...reliances.includes("behaviour") ? conditions.width : [],
      ...relied
    ])
    if (this.first !== undefined && tests.length > 0) tests.push(this.first)
    this.first = undefined
    return failUnless(tests)
  }

  postpone(conditions: ReadonlyArray<Condition>): void {
    this.postponed.push(...this.unchecked(conditions))
  }

  /** The guard to run last, when the statements hold their tables' locks. */
  get last(): string | undefined {
    return failUnless(this.postponed)
  }

  private unchecked(conditions: ReadonlyArray<Condition>): Array<Condition> {
    return conditions.filter((test) => this.checked.size < this.checked.add(test).size)
  }
}

/**
 * A guard for a lone call in SQL text, which relies on the catalog only so that no new code swallows the limit on locks.
 * That takes a wait as long as the limit. To plan the guard costs twice as much as a small statement, so it is run, as
 * dynamic SQL, only if the transaction has taken that long. The limit is then lifted, for any new deferred trigger.
 */
export const guardIfSlow = (guard: string, lockMillis: number): Query => ({
  sql: labelled(
    "checks for a migration",
    system`SELECT CASE WHEN clock_timestamp() >= (now() + '${lockMillis} ms'::interval)
      THEN query_to_xml($1, false, false, '') IS NULL END, set_config('lock_timeout', NULL, true) IS NULL`
  ),
  params: [`SELECT ${guard}`]
})

/** All that is known of a subject, for a guard that comes after its statements. */
export const wholeConditionsOf = (profile: Profile): ReadonlyArray<Condition> =>
  isBinding(profile)
    ? [...profile.conditions.typesAfterwards, ...profile.conditions.behaviour]
    : profile.footprint.conditions

export const wholeGuard = (profiles: Profiles): Query =>
  guardQuery(failUnless([...profiles.values()].flatMap(wholeConditionsOf)) ?? "")

export const guardQuery = (guard: string): Query => bare(labelled("checks for a migration", `SELECT ${guard}`))

export const failUnless = (conditions: ReadonlyArray<Condition>): string | undefined =>
  conditions.length === 0
    ? undefined
    : system`(CASE WHEN ${allOf(conditions)} THEN 'true' ELSE '${staleMarker}' END)::bool`
