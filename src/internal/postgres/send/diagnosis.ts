/** After a refusal or a lock's timeout, finds the calls at fault in a few questions rather than by halving. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Call } from "../../engine/model/call.ts"
import { type Attempt, blameAll, type NotWritten, type Refused } from "../../engine/model/writer.ts"
import type { Layout } from "../../row/layout.ts"
import { type Binding, bindingOf, isBinding, type Profiles, rowsOf } from "../catalog/binding.ts"
import type { Session } from "../connection/session.ts"
import { anonymous, serverError } from "../connection/sqlstate.ts"
import { askingUnder } from "../connection/switching.ts"
import { failureToPlan, mayBeStatements, unplannableCalls } from "./blame.ts"
import type { Database } from "./database.ts"
import { faultShownBy, isRowAtFault, trialOn } from "./fault.ts"
import { orFinal } from "./lookups.ts"

/** Halving finds a bad call among fewer than this as quickly as a screen does. */
const leastToScreen = 8
/** A second screen finds the rows that another lane has committed since the first, or another kind of trouble. */
const maxScreens = 3

/** No such column, or no such table. */
const namesNothing = /^42(703|P01)$/

const none: ReadonlySet<Call> = new Set()

/** It lasts as long as a job does. */
export class Diagnosis {
  /** SQLSTATEs that no statement of this job causes by itself. */
  private readonly cleared = new Set<string>()
  private readonly screens = { refused: 0, blocked: 0 }
  private readonly database: Database

  constructor(database: Database) {
    this.database = database
  }

  *ofRefusal(
    session: Session,
    calls: ReadonlyArray<Call>,
    profiles: Profiles,
    error: SqlError,
    refused: Refused,
    trustsScreen: Attempt["trustsScreen"]
  ): Effect.fn.Return<NotWritten, SqlError> {
    const { ledger, screens } = this.database
    let isPredictable = false
    for (const profile of profiles.values()) {
      if (isBinding(profile) && screens.learn(profile, error)) isPredictable = true
    }
    const [{ rows, stream }] = calls
    if (calls.length === 1 && stream === undefined) return { ...refused, isPredictable }

    if (mayBeStatements(error) && !this.cleared.has(serverError(error)!.code)) {
      const ledgers = ledger && (yield* failureToPlan(session, ledger.blankClaim, error))
      const errors = ledgers ? blameAll(calls, ledgers) : yield* unplannableCalls(session, calls, profiles, error)
      // The server reads a call's values before it checks the role's rights, so a bad value has another error. In SQL
      // text, the values' types decide whether the statement is valid at all.
      const { code } = serverError(error)!
      const isText = [...errors.keys()].some(({ subject }) => subject._tag !== "Table")
      const mayDiffer = !ledgers && calls.length > 1 && (code === "42501" || (isText && !namesNothing.test(code)))
      if (errors.size > 0) {
        return mayDiffer ? { _tag: "Regroup", alone: new Set(errors.keys()) } : { _tag: "Blamed", errors }
      }
      this.cleared.add(code)
    }
    if (calls.length === 1) {
      // A stream would take a refusal of its one row to mean that the row is bad.
      if (rows.length === 1) {
        const isAtFault = faultShownBy(error, calls[0], bindingOf(calls[0], profiles)!)
          ?? (yield* this.isRowAtFault(session, calls[0], error))
        return isAtFault ? refused : { _tag: "Blamed", errors: blameAll(calls, error) }
      }
      if (!isPredictable || rows.length < leastToScreen) return refused
      const found = yield* screens.refused(
        askingUnder(session, calls[0].settings),
        bindingOf(calls[0], profiles)!,
        rows
      )
      return { ...refused, suspects: [...found] }
    }
    const screened = isPredictable ? calls.filter(({ subject }) => trustsScreen(subject)) : []
    const suspects = yield* this.screenAgain("refused", session, screened, profiles)
    return suspects.size === 0 ? refused : { _tag: "Screened", suspects, blocked: none, lockTimeout: Infinity }
  }

  private *isRowAtFault(session: Session, call: Call, error: SqlError): Effect.fn.Return<boolean, SqlError> {
    const layout = call.subject as Layout
    const binding = yield* orFinal(this.database.catalog.current(askingUnder(session, layout.under), layout))
    if ("_tag" in binding) return false
    const hasTakenRows = call.stream!.wroteAt > binding.footprint.readAt
    return yield* isRowAtFault(call, binding as Binding, hasTakenRows, error, trialOn(session, call))
  }

  *ofLock(
    session: Session,
    calls: ReadonlyArray<Call>,
    profiles: Profiles,
    error: SqlError
  ): Effect.fn.Return<NotWritten> {
    const lockTimeout = yield* this.database.lockTimeout(session)
    if (calls.length === 1) return { _tag: "Locked", error, blocked: new Set(calls), lockTimeout }
    // Planning a statement takes its table's lock, and no row's.
    const { code } = serverError(error)!
    const blocked = this.cleared.has(code)
      ? none
      : new Set((yield* unplannableCalls(session, calls, profiles, error)).keys())
    if (blocked.size === 0) {
      this.cleared.add(code)
      const likely = yield* this.screenAgain("blocked", session, calls, profiles)
      if (likely.size > 0) return { _tag: "Screened", suspects: none, blocked: likely, lockTimeout }
    }
    return { _tag: "Locked", error: anonymous(error), blocked, lockTimeout }
  }

  /** Before any attempt, for a subject that has had trouble lately. */
  *inAdvance(
    session: Session,
    calls: ReadonlyArray<Call>,
    profiles: Profiles,
    expectsLock: boolean
  ): Effect.fn.Return<NotWritten> {
    const blocked = expectsLock ? yield* this.screen("blocked", session, calls, profiles) : none
    const suspects = yield* this.screen("refused", session, calls.filter((call) => !blocked.has(call)), profiles)
    const lockTimeout = blocked.size > 0 ? yield* this.database.lockTimeout(session) : Infinity
    return { _tag: "Screened", suspects, blocked, lockTimeout }
  }

  private *screenAgain(kind: "refused" | "blocked", session: Session, calls: ReadonlyArray<Call>, profiles: Profiles) {
    if (calls.length < leastToScreen || this.screens[kind] >= maxScreens) return none
    const found = yield* this.screen(kind, session, calls, profiles)
    this.screens[kind] += found.size === 0 ? maxScreens : 1
    return found
  }

  private *screen(kind: "refused" | "blocked", session: Session, calls: ReadonlyArray<Call>, profiles: Profiles) {
    const found = new Set<Call>()
    for (const { binding, calls: alike, settings } of groupsOf(calls, profiles)) {
      const [owners, rows]: [Array<Call>, Array<Call["rows"][number]>] = [[], []]
      for (const call of alike) {
        for (const row of rowsOf(call, binding)) {
          owners.push(call)
          rows.push(row)
        }
      }
      const indexes = this.database.screens[kind](askingUnder(session, settings), binding, rows)
      // A value that cannot be encoded is found when the attempt is planned.
      for (const i of yield* Effect.catchDefect(indexes, () => Effect.succeed([]))) found.add(owners[i])
    }
    return found as ReadonlySet<Call>
  }
}

/** The calls on each table, by their settings, since a policy shows each tenant other rows. */
const groupsOf = (calls: ReadonlyArray<Call>, profiles: Profiles) => {
  const groups = new Map<Binding, Map<string | undefined, Array<Call>>>()
  for (const call of calls) {
    const binding = bindingOf(call, profiles)
    if (binding === undefined) continue
    const [bySettings, key] = [groups.get(binding) ?? groups.set(binding, new Map()).get(binding)!, call.settings?.key]
    ;(bySettings.get(key) ?? bySettings.set(key, []).get(key)!).push(call)
  }
  return [...groups].flatMap(([binding, bySettings]) =>
    Array.from(bySettings.values(), (alike) => ({ binding, calls: alike, settings: alike[0].settings }))
  )
}
