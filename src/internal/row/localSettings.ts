/** The settings that `Batcher.withSettings` gives a call, checked and ready to use. */
import * as Predicate from "effect/Predicate"
import { ValidationError } from "../../Errors.ts"
import { Recent } from "./recent.ts"
import { storableText } from "./value.ts"

type Entries = ReadonlyArray<readonly [name: string, value: string]>

export interface LocalSettings {
  /** In the order in which they are set. Names are in lower case. */
  readonly entries: Entries
  /** Equal for equal entries. */
  readonly key: string
}

/** The settings under which a table or a statement has to be looked up afresh. There is one object for equal ones. */
export interface Outlook extends LocalSettings {
  /** Each of the call's settings matters only while its statements run, so the next call can replace it. */
  readonly mayShare: boolean
  /** The call has a timeout of its own, which the batcher's limit on locks would defeat. */
  readonly hasTimeout: boolean
}

export interface CallersSettings extends LocalSettings {
  /** `undefined` if they change nothing that the batcher knows of a table. */
  readonly outlook: Outlook | undefined
  /** What each call that carries them fails with. */
  readonly problem: ValidationError | undefined
}

/** These change what a name or a literal means, what may be done with a table, or how the catalog prints a default. */
const affectsCatalog = /^(role|session_authorization|row_security|search_path|timezone|datestyle|intervalstyle)$/
/** An app's own settings have a dot in their name. */
const shareable =
  /\.|^(role|search_path|timezone|datestyle|intervalstyle|application_name|row_security|work_mem|default_text_search_config)$/

/** Setting and restoring each takes three of a query's 1,664 columns. */
const maxSettings = 500

/** Each keeps what was read of the tables that its calls have written. */
const outlooks = new Recent<string, Outlook>(10_000)

const outlookOf = (all: Entries): Outlook | undefined => {
  const entries = all.filter(([name]) => affectsCatalog.test(name))
  const mayShare = all.every(([name]) => shareable.test(name))
  if (entries.length === 0 && mayShare) return undefined
  const hasTimeout = all.some(([name]) => /^(lock|statement)_timeout$/.test(name))
  return outlooks.obtain(
    JSON.stringify([entries, mayShare, hasTimeout]),
    (key) => ({ entries, key, mayShare, hasTimeout })
  )
}

const refusal = (problem: string, field?: string) => new ValidationError({ message: `withSettings: ${problem}`, field })

const checked = (name: string, value: unknown): Entries[number] => {
  const lower = name.replace(/[A-Z]+/g, (caps) => caps.toLowerCase())
  if (lower === "client_encoding" || lower.startsWith("pg_batcher.")) {
    throw refusal(`the batcher relies on "${name}", so a call cannot set it`, name)
  }
  if (!["string", "number", "boolean", "bigint"].includes(typeof value)) {
    throw refusal(
      `"${name}" must be a string, a number or a boolean, not ${value === null ? value : typeof value}`,
      name
    )
  }
  try {
    return [storableText(lower), storableText(String(value))]
  } catch (cause) {
    throw refusal(`${JSON.stringify(name)} cannot be set: ${(cause as Error).message}`, name)
  }
}

const settingsOf = (all: Entries, problem: ValidationError | undefined): CallersSettings | undefined => {
  const entries = [...new Map(all)]
  if (entries.length > maxSettings) problem ??= refusal(`a call can have at most ${maxSettings} settings`)
  return entries.length === 0 && problem === undefined
    ? undefined
    : { entries, key: JSON.stringify(entries), outlook: outlookOf(entries), problem }
}

/** Never throws: only a call that carries bad settings fails. */
export const captureSettings = (given: unknown): CallersSettings | undefined => {
  try {
    if (!Predicate.isObject(given) || Symbol.iterator in given) throw refusal("expected an object of names and values")
    return settingsOf(Object.entries(given).map(([name, value]) => checked(name, value)), undefined)
  } catch (thrown) {
    return settingsOf([], thrown instanceof ValidationError ? thrown : refusal("the settings cannot be read"))
  }
}

export const mergeSettings = (outer: CallersSettings | undefined, inner: CallersSettings | undefined) =>
  outer === undefined || inner === undefined
    ? outer ?? inner
    : settingsOf([...outer.entries, ...inner.entries], outer.problem ?? inner.problem)

const copies = new WeakMap<Outlook, WeakMap<object, object>>()

/** The table or statement as calls with these settings see it: one copy for each outlook. */
export const seenUnder = <T extends object>(subject: T, settings: CallersSettings | undefined): T => {
  const under = settings?.outlook
  if (under === undefined) return subject
  const seen = copies.get(under) ?? copies.set(under, new WeakMap()).get(under)!
  return (seen.get(subject) ?? seen.set(subject, { ...subject, under }).get(subject)) as T
}
