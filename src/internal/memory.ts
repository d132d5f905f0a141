/** The engine's writer for tests: stores rows in arrays, and fails as it is told to. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { ConnectionError, ConstraintError, DeadlockError, LockTimeoutError, SqlError } from "effect/sql/SqlError"
import type * as Table from "../Table.ts"
import type { Attempt, Fault, StoredRow, TestDatabaseService } from "../TestDatabase.ts"
import type { Call, Written } from "./engine/model/call.ts"
import type { MakeAttempt, Outcome, Writer } from "./engine/model/writer.ts"
import { layoutOf } from "./row/layout.ts"
import { isFields, Serialized, type Value } from "./row/value.ts"

type Recorded = { -readonly [K in keyof Attempt]: Attempt[K] }

type Matches = Parameters<TestDatabaseService["lock"]>[0]

const details = (message: string, code: string) => ({ message, cause: Object.assign(new Error(message), { code }) })
const checkViolation = () => new SqlError({ reason: new ConstraintError(details("The row was refused", "23514")) })
const deadlock = () => new SqlError({ reason: new DeadlockError(details("Deadlock detected", "40P01")) })
const lockTimeout = () => new SqlError({ reason: new LockTimeoutError(details("A lock was not granted", "55P03")) })
const disconnected = () => new SqlError({ reason: new ConnectionError(details("The connection failed", "08006")) })

const lost = (): Outcome => {
  const error = disconnected()
  return { _tag: "Lost", error, ifNotCommitted: { _tag: "Unavailable", error } }
}

const nameOf = (target: Table.Any | string): string => typeof target === "string" ? target : layoutOf(target).label

const shown = (value: Value): unknown =>
  value instanceof Serialized
    ? value.text
    : Array.isArray(value)
    ? value.map(shown)
    : isFields(value)
    ? Object.fromEntries(Object.entries(value).map(([key, item]) => [key, shown(item)]))
    : value

const describe = ({ rows, target }: Call): Attempt["calls"][number] => ({
  target: target._tag === "Table" ? target.label : target.statement,
  rows: rows.map((row) =>
    Object.fromEntries(
      row.flatMap((value, i) =>
        value === undefined ? [] : [[target._tag === "Table" ? target.keys[i] : `$${i + 1}`, shown(value)]]
      )
    )
  )
})

const anyRow = ({ rows, target }: Attempt["calls"][number], matches: Matches): boolean =>
  rows.some((row) => matches(row, target))

/** Tables have no ties to each other here, and no key but the conflict target. */
const relate: Writer["relate"] = (a, b) =>
  typeof a === "string" || typeof b === "string" ? "any" : a.label !== b.label ? "none" : a === b ? "byKey" : "any"

const keysOf: Writer["keysOf"] = ({ rows, target }) => {
  const cells = target._tag === "Table" ? target.conflict?.target?.map((key) => target.keys.indexOf(key)) : undefined
  // Nothing here tells the rows of a plain table apart, so they all keep their order.
  return cells && rows.map((row) => `key ${cells.map((cell) => String(shown(row[cell] ?? null)))}`)
}

/** As many as a client has by default, or as the lanes need. */
const poolSizeFor = (lanes: number): number => Math.max(10, lanes)

export const makeMemoryDatabase = (
  hasLedger: boolean,
  lanes: number
): { writer: Writer; controls: TestDatabaseService } => {
  const attempts: Array<Recorded> = []
  const stored = new Map<string, Array<StoredRow>>()
  const responders = new Map<string, Parameters<TestDatabaseService["respond"]>[1]>()
  let refusals: Array<Parameters<TestDatabaseService["refuse"]>> = []
  let faults: Array<{ readonly fault: Fault; times: number }> = []
  const locks = new Set<{ readonly matches: Matches; readonly released: Deferred.Deferred<void> }>()
  let latency = Duration.zero

  const nextFault = (): Fault | undefined => {
    while (faults[0]?.times <= 0) faults.shift()
    if (faults.length > 0) faults[0].times--
    return faults[0]?.fault
  }

  const refusalOf = ({ calls }: Attempt): SqlError | undefined => {
    const refusal = refusals.find(([matches]) => calls.some((call) => anyRow(call, matches)))
    return refusal && (refusal[1] ?? checkViolation())
  }

  const store = ({ calls }: Attempt): Written => {
    const returned = calls.flatMap(({ rows, target }) => {
      const table = stored.get(target) ?? stored.set(target, []).get(target)!
      const respond = responders.get(target) ?? ((row, id) => ({ id, ...row }))
      return rows.map((row) => {
        const result = respond(row, table.length + 1)
        if (result !== undefined) table.push(row)
        return result
      })
    })
    return { returned, counts: returned.map((row) => row === undefined ? 0 : 1) }
  }

  const write: MakeAttempt = Effect.fnUntraced(function*(calls, attempt): Effect.fn.Return<Outcome> {
    if (attempt.onlyScreens) return { _tag: "Screened", suspects: new Set(), blocked: new Set(), lockTimeout: Infinity }
    if (!attempt.isStillWanted()) return { _tag: "Regroup", alone: new Set() }
    attempt.statements = 1
    const record: Recorded = { at: yield* Clock.currentTimeMillis, calls: calls.map(describe), outcome: "pending" }
    attempts.push(record)
    for (const { matches, released } of locks) {
      const blocked = new Set(calls.filter((_, i) => anyRow(record.calls[i], matches)))
      if (blocked.size === 0) continue
      // Only a call that is alone waits, so that a test need not move the clock for the others to pass.
      if (
        calls.length === 1 && (yield* Effect.isSuccess(Effect.timeout(Deferred.await(released), attempt.lockMillis)))
      ) continue
      record.outcome = "refused"
      return { _tag: "Locked", error: lockTimeout(), blocked, lockTimeout: Infinity }
    }
    const fault = nextFault()
    let written: Written | undefined
    attempt.started = attempt.inDoubt = fault !== "outage"
    attempt.resolve = hasLedger ? Effect.sync(() => written) : undefined
    if (!Duration.isZero(latency)) yield* Effect.sleep(latency)

    const refusal = fault === undefined || fault === "answerLost" ? refusalOf(record) : undefined
    record.outcome = refusal !== undefined ? "refused" : fault ?? "committed"
    if (fault === "silence") return yield* Effect.never
    if (fault === "requestLost") return lost()
    if (refusal === undefined && fault !== "outage" && fault !== "deadlock") {
      written = store(record)
      return fault === undefined ? { _tag: "Committed", written } : lost()
    }
    attempt.inDoubt = false
    if (refusal !== undefined) return { _tag: "Refused", cause: Cause.fail(refusal) }
    return fault === "outage"
      ? { _tag: "Unavailable", error: disconnected() }
      : { _tag: "Contended", error: deadlock() }
  })

  const snapshot = () => attempts.map((attempt) => ({ ...attempt }))

  return {
    writer: {
      poolSize: poolSizeFor(lanes),
      name: undefined,
      canStall: false,
      begin: () => write,
      relate,
      keysOf,
      goesAlone: () => false,
      planAhead: () => {},
      rest: () => Infinity,
      transactionOf: () => undefined
    },
    controls: {
      attempts: Effect.sync(snapshot),
      flushes: Effect.sync(() =>
        snapshot().filter(({ outcome }) => outcome === "committed" || outcome === "answerLost")
      ),
      rows: (target) => Effect.sync(() => [...stored.get(nameOf(target)) ?? []]),
      refuse: (matches, error) => Effect.sync(() => void refusals.push([matches, error])),
      lock: (matches) =>
        Effect.sync(() => {
          const lock = { matches, released: Deferred.makeUnsafe<void>() }
          locks.add(lock)
          return Effect.suspend(() => {
            locks.delete(lock)
            return Effect.asVoid(Deferred.succeed(lock.released, undefined))
          })
        }),
      failNext: (fault, times = 1) => Effect.sync(() => void faults.push({ fault, times })),
      heal: Effect.sync(() => void ([faults, refusals] = [[], []])),
      delay: (duration) => Effect.sync(() => void (latency = Duration.fromInputUnsafe(duration))),
      respond: (target, result) => Effect.sync(() => void responders.set(nameOf(target), result))
    }
  }
}
