/** A table's `onConflict`, checked and ready to use. */
import * as Predicate from "effect/Predicate"
import { isName, type Refuse } from "./refusing.ts"

/** The unique index that decides a conflict. With none of these, any does. */
interface Arbiter {
  readonly target: ReadonlyArray<string> | undefined
  readonly constraint: string | undefined
  readonly index: string | undefined
  /** The predicate of a partial index, given as `targetWhere` or as `where`. */
  readonly where: string | undefined
}

export interface Conflict extends Arbiter {
  /** Each key to update, with its SQL if it has any. `undefined` leaves the stored row as it is. */
  readonly update: ReadonlyArray<readonly [key: string, expression: string | undefined]> | undefined
  readonly setWhere: string | undefined
  /** The stored row is the result. */
  readonly select: boolean
  /** A row may have no result, so each result is an `Option`. */
  readonly skips: boolean
}

const isNames = (value: unknown): value is ReadonlyArray<string> =>
  Array.isArray(value) && value.length > 0 && value.every(isName)

const optionNames = ["target", "targetWhere", "where", "constraint", "index", "ignore", "select", "update", "setWhere"]

export const makeConflict = (options: unknown, keys: ReadonlyArray<string>, refuse: Refuse): Conflict => {
  if (!Predicate.isObject(options)) return refuse("onConflict", "an object with ignore, select or update")
  for (const key of Object.keys(options)) {
    if (!optionNames.includes(key)) refuse(`onConflict.${key}`, `left out: the options are ${optionNames.join(", ")}`)
  }
  const { ignore, select, setWhere, update } = options
  if (select !== undefined && typeof select !== "boolean") refuse("onConflict.select", "true")
  if ([ignore === true, select === true, update !== undefined].filter(Boolean).length !== 1) {
    refuse("onConflict", "given either ignore: true, select: true or update")
  }
  const arbiter = makeArbiter(options, refuse)
  if (ignore !== true && (arbiter.target ?? arbiter.constraint ?? arbiter.index) === undefined) {
    refuse("onConflict.target", `given with ${select ? "select" : "update"}, or else constraint or index`)
  }
  if (setWhere !== undefined && (!isName(setWhere) || update === undefined)) {
    return refuse("onConflict.setWhere", "an SQL condition, given with update")
  }
  return {
    ...arbiter,
    update: update === undefined ? undefined : makeUpdate(update, keys, refuse),
    setWhere,
    select: select === true,
    skips: ignore === true || setWhere !== undefined
  }
}

const makeArbiter = (options: Readonly<Record<PropertyKey, unknown>>, refuse: Refuse): Arbiter => {
  const { constraint, index, target, targetWhere, where = targetWhere } = options
  if (target !== undefined && !isNames(target)) return refuse("onConflict.target", "a non-empty array of column names")
  if (constraint !== undefined && (!isName(constraint) || target !== undefined)) {
    return refuse("onConflict.constraint", "a constraint's name, given instead of target")
  }
  if (index !== undefined && (!isName(index) || (target ?? constraint) !== undefined)) {
    return refuse("onConflict.index", "a unique index's name, given instead of target or constraint")
  }
  if (targetWhere !== undefined && options.where !== undefined) {
    refuse("onConflict.where", "left out, since targetWhere is the same option. A condition for the update is setWhere")
  }
  if (where !== undefined && (!isName(where) || target === undefined)) {
    return refuse(
      `onConflict.${targetWhere === undefined ? "where" : "targetWhere"}`,
      "an index predicate, given with target. A condition for the update is setWhere"
    )
  }
  return { target, constraint, index, where }
}

const makeUpdate = (update: unknown, keys: ReadonlyArray<string>, refuse: Refuse): Conflict["update"] => {
  if (isNames(update) && update.every((key) => keys.includes(key))) {
    return [...new Set(update)].map((key) => [key, undefined])
  }
  if (Predicate.isObject(update) && isNames(Object.values(update))) {
    return Object.entries(update as Record<string, string>)
  }
  return refuse("onConflict.update", `some of the row's keys (${keys.join(", ")}), or SQL expressions by column`)
}
