/** Checks the batcher's options and fills in the defaults. */
import * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import type { LedgerOptions, Options } from "../../Api.ts"
import { ValidationError } from "../../Errors.ts"
import type { Limits } from "../engine/model/limits.ts"
import { isLayout, type Layout } from "../row/layout.ts"
import { suggest } from "../row/nearest.ts"
import { isName } from "../row/refusing.ts"
import { parseTableName, type TableName } from "../row/tableName.ts"
import { validating } from "../row/validating.ts"

export interface LedgerSettings {
  readonly table: string
  readonly schema: string | undefined
  readonly create: boolean
}

export interface Settings extends Limits {
  readonly tables: ReadonlyArray<Layout>
  readonly batchSafe: ReadonlyArray<TableName>
  readonly exactlyOnce: LedgerSettings | undefined
}

export const defaultRetry = Schedule.min([Schedule.exponential("25 millis"), Schedule.spaced("2 seconds")]).pipe(
  Schedule.jittered,
  Schedule.upTo({ duration: "60 seconds" })
)

export const resolveOptions = (options: Options = {}): Effect.Effect<Settings, ValidationError> =>
  validating(() => resolve(options))

const resolve = (options: Options): Settings => {
  const maxRows = count("maxRows", options.maxRows ?? 5_000)
  const settings: Settings = {
    linger: millis("linger", options.linger ?? 0),
    flushAt: count("flushAt", options.flushAt ?? maxRows),
    maxRows,
    maxBytes: count("maxBytes", options.maxBytes ?? 4 * 1024 * 1024),
    concurrency: count("concurrency", options.concurrency ?? 2),
    ordered: options.ordered ?? true,
    capacity: count("capacity", options.capacity ?? 100_000),
    capacityBytes: count("capacityBytes", options.capacityBytes ?? 128 * 1024 * 1024),
    whenFull: options.whenFull ?? "wait",
    retry: options.retry ?? defaultRetry,
    flushTimeout: millis("flushTimeout", options.flushTimeout ?? "30 seconds"),
    drainTimeout: millis("drainTimeout", options.drainTimeout ?? "30 seconds"),
    tables: tables(options.tables ?? []),
    batchSafe: tableNames(options.batchSafe ?? []),
    exactlyOnce: ledger(options.exactlyOnce ?? false)
  }
  onlyKnown("", options, settings)
  if (options.flushAt !== undefined && settings.linger === 0) {
    refuse("flushAt", "needs a linger above zero to cut short")
  }
  if (typeof settings.ordered !== "boolean") refuse("ordered", "must be a boolean")
  if (settings.flushTimeout === 0) refuse("flushTimeout", "must be above zero")
  if (settings.whenFull !== "wait" && settings.whenFull !== "fail") refuse("whenFull", `must be "wait" or "fail"`)
  if (!Schedule.isSchedule(settings.retry)) refuse("retry", "must be a Schedule")
  return settings
}

const refuse = (option: string, problem: string): never => {
  throw new ValidationError({ message: `The option ${option} ${problem}`, field: option })
}

const onlyKnown = (prefix: string, given: object, known: object): void => {
  for (const key of Object.keys(given)) {
    if (!Object.hasOwn(known, key)) refuse(prefix + key, `does not exist.${suggest(key, Object.keys(known))}`)
  }
}

const count = (option: string, value: number): number =>
  Number.isSafeInteger(value) && value >= 1 ? value : refuse(option, `must be a whole number from 1 up, not ${value}`)

const millis = (option: string, input: Duration.Input): number => {
  const value = Option.match(Duration.fromInput(input), { onNone: () => NaN, onSome: Duration.toMillis })
  return value >= 0 && !Number.isNaN(input) ? value : refuse(option, `must be a duration from zero up, not ${input}`)
}

const tables = (list: ReadonlyArray<unknown>): ReadonlyArray<Layout> =>
  Array.isArray(list) && list.every(isLayout) ? list : refuse("tables", "must be an array of values from Table.make")

const tableNames = (list: ReadonlyArray<string>): ReadonlyArray<TableName> =>
  Array.isArray(list) && list.every(isName)
    ? list.map(parseTableName)
    : refuse("batchSafe", `must be an array of tables' names, such as ["jobs", "audit.events"]`)

const ledger = (option: NonNullable<Options["exactlyOnce"]>): LedgerSettings | undefined => {
  if (option === false) return undefined
  if (option !== true && typeof option !== "object") refuse("exactlyOnce", "must be a boolean or an object")
  const given: LedgerOptions = option === true ? {} : option
  const settings = { table: given.table ?? "batcher_ledger", schema: given.schema, create: given.create ?? true }
  onlyKnown("exactlyOnce.", given, settings)
  if (!isName(settings.table)) refuse("exactlyOnce.table", "must be a table's name")
  if (settings.schema !== undefined && !isName(settings.schema)) refuse("exactlyOnce.schema", "must be a schema's name")
  if (typeof settings.create !== "boolean") refuse("exactlyOnce.create", "must be a boolean")
  return settings
}
