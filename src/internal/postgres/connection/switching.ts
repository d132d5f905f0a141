/** Gives statements the settings of their call. Every setting is local, so none outlives the transaction. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { LocalSettings } from "../../row/localSettings.ts"
import { system } from "./names.ts"
import type { Query, Session } from "./session.ts"

type Settings = LocalSettings | undefined

export const areSame = (a: Settings, b: Settings): boolean => a === b || a?.key === b?.key

/** A new value of these is read in the light of the settings that it finds. */
const dependsOnOld = /^(datestyle|default_text_search_config)$/

const set = (name: string, value: string) => `pg_catalog.set_config(${name}, ${value}, true)`
const get = (name: string) => `pg_catalog.current_setting(${name}, true)`
/**
 * An unknown name is saved as the empty string. If its module has been loaded since, it may not take that, so it is reset
 * instead. The server hides a name that no module has defined.
 */
const restorable = (name: string, value: string) =>
  system`CASE WHEN ${value} <> '' OR 'NO_SHOW_ALL' = ANY (${"pg_catalog.pg_settings_get_flags"}(${name})) THEN ${value} END`
const saved = (index: number) => `'pg_batcher.saved_${index}'`

/** Setting the session's user resets the role as well. */
const changedBy = (settings: Settings): ReadonlyArray<string> => {
  const names = settings?.entries.map(([name]) => name) ?? []
  return names.includes("session_authorization") ? ["role", ...names] : names
}

/**
 * The statement that replaces one call's settings by another's. With `saves`, it keeps the values that it overwrites, as
 * the switch to `from` must have done. The server evaluates a SELECT's columns from left to right.
 */
export const switchSettings = (from: Settings, to: Settings, saves: boolean): Query => {
  const [old, next] = [from?.entries ?? [], to?.entries ?? []]
  const params: Array<string> = []
  const param = (text: string) => `$${params.push(text)}`
  const overwrites = old.length === next.length
    && old.every(([name], i) => name === next[i][0] && !dependsOnOld.test(name))
  const restore = (name: string, i: number, names: ReadonlyArray<string>) => {
    // The call's user may have no right to the earlier role, which comes back last.
    if (name === "role" && names.indexOf(name) < i) return set("'role'", "'none'")
    return set(param(name), name.includes(".") ? restorable(param(name), get(saved(i))) : get(saved(i)))
  }
  const columns = [
    ...overwrites ? [] : changedBy(from).map(restore).reverse(),
    ...overwrites || !saves ? [] : changedBy(to).map((name, i) => set(saved(i), get(param(name)))),
    ...next.map(([name, value]) => set(param(name), param(value)))
  ]
  return {
    sql: `SELECT /* effect-pg-batcher: withSettings */ ${columns.map((column) => `${column} IS NULL`).join(", ")}`,
    params
  }
}

const through = (session: Session, all: Session["all"]): Session => ({
  ...session,
  all,
  inOneTransaction: all,
  query: (query) => Effect.map(all([query]), ([result]) => result)
})

/** For questions, outside a transaction block: each is asked in a transaction that has the settings. */
export const askingUnder = (session: Session, settings: Settings): Session =>
  !settings?.entries.length ? session : through(session, (queries) =>
    Effect.map(
      session.inOneTransaction([switchSettings(undefined, settings, false), ...queries]),
      (results) => results.slice(1)
    ))

/** In a transaction block: runs the effect under the settings, and puts the old ones back. */
export const holdingSettings = <A, E>(
  session: Session,
  settings: Settings,
  effect: Effect.Effect<A, E>
): Effect.Effect<A, E | SqlError> => {
  if (settings === undefined) return effect
  const leave = session.query(switchSettings(settings, undefined, false))
  // After an error from the server there is nothing to put back, since the transaction has failed.
  return Effect.acquireUseRelease(
    session.query(switchSettings(undefined, settings, true)),
    () => effect,
    (_, exit) => exit._tag === "Success" ? leave : Effect.ignore(leave)
  )
}

/** For a caller's own transaction: the settings are set for each request, and put back before any other can run. */
export const lendingSettings = (session: Session, settings: Settings): Session => {
  if (settings === undefined) return session
  const [enter, leave] = [switchSettings(undefined, settings, true), switchSettings(settings, undefined, false)]
  return {
    ...through(session, (queries) =>
      session.isOneTrip([enter, ...queries])
        ? Effect.map(session.all([enter, ...queries, leave]), (results) => results.slice(1, -1))
        : holdingSettings(session, settings, session.all(queries))),
    // After an error, only the rollback can run, and it puts the settings back.
    tentatively: (queries, isExpected) =>
      Effect.map(session.tentatively([enter, ...queries], isExpected), (results) => results.slice(1))
  }
}
