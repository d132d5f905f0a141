/** The engine's writer for tests: stores rows in arrays, and fails as it is told to. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { SqlError } from "effect/sql/SqlError"
import type * as Table from "../Table.ts"
import type { Attempt, Fault, StoredRow, TestDatabaseService } from "../TestDatabase.ts"
import { Rounds } from "./engine/job/rounds.ts"
import { type Conflict, type KeysOf, never } from "./engine/model/access.ts"
import { type Call, operationsIn, type Written } from "./engine/model/call.ts"
import type { Limits } from "./engine/model/limits.ts"
import type { MakeAttempt, NotWritten, Outcome, Writer } from "./engine/model/writer.ts"
import { deadlock, disconnected, lockTimeout, refusalError } from "./mockErrors.ts"
import { layoutOf } from "./row/layout.ts"
import type { Command } from "./row/statements.ts"
import { isFields, Serialized, Typed, type Value } from "./row/value.ts"

type Recorded = { -readonly [K in keyof Attempt]: Attempt[K] }

type Matches = Parameters<TestDatabaseService["lock"]>[0]

const lost = (): Outcome => {
  const error = disconnected()
  return { _tag: "Lost", error, ifNotCommitted: { _tag: "Unavailable", error } }
}

const always = () => true

const nameOf = (target: Table.Any | string): string => typeof target === "string" ? target : layoutOf(target).label

const shown = (value: Value): unknown =>
  value instanceof Serialized
    ? value.text
    : value instanceof Typed
    ? shown(value.value)
    : Array.isArray(value)
    ? value.map(shown)
    : isFields(value)
    ? Object.fromEntries(Object.entries(value).map(([key, item]) => [key, shown(item)]))
    : value

const describe = ({ rows, settings, subject }: Call): Attempt["calls"][number] => ({
  target: subject._tag === "Table" ? subject.label : (subject as Command).statement,
  ...settings && { settings: Object.fromEntries(settings.entries) },
  rows: rows.map((row) =>
    Object.fromEntries(
      row.flatMap((value, i) =>
        value === undefined ? [] : [[subject._tag === "Table" ? subject.keys[i] : `$${i + 1}`, shown(value)]]
      )
    )
  )
})

/** `Table.Inserted` is true unless the answer says otherwise. Under `select`, false means that nothing is stored. */
const withInserted = ({ subject }: Call, answer: object | undefined) => {
  if (subject._tag !== "Table" || answer === undefined || !subject.returning?.insertedKeys.length) {
    return { result: answer, isFound: false }
  }
  const keys = subject.returning.insertedKeys
  const isNew = keys.every((key) => (answer as StoredRow)[key] !== false)
  const result = { ...answer, ...Object.fromEntries(keys.map((key) => [key, isNew])) }
  return { result, isFound: !isNew && subject.conflict?.select === true }
}

const idForms: ReadonlyArray<(id: number) => unknown> = [
  Number,
  BigInt,
  String,
  (id) => `00000000-0000-4000-8000-${String(id).padStart(12, "0")}`
]

/** A row returns itself, with an `id` in the first form that the call's schema decodes. */
const defaultResponder = (call: Call, rows: ReadonlyArray<StoredRow>) => {
  const decodes = (form: typeof idForms[number]) => {
    const results = rows.map((row) => withInserted(call, { id: form(1), ...row }).result)
    const returned = (call.subject as Command).keepsRows ? results.map((result) => [result]) : results
    return Exit.isSuccess(call.finish(call, { counts: rows.map(() => 1), returned }, 0))
  }
  const form = idForms.find(decodes) ?? Number
  return (row: StoredRow, id: number) => ({ id: form(id), ...row })
}

const anyRow = ({ rows, target }: Attempt["calls"][number], matches: Matches): boolean =>
  rows.some((row) => matches(row, target))

const keysOf: KeysOf = ({ rows, subject }) => {
  const cells = subject._tag === "Table" ? subject.conflict?.target?.map((key) => subject.keys.indexOf(key)) : undefined
  // Nothing here tells the rows of a plain table apart, so they all keep their order.
  return cells && rows.map((row) => `key ${cells.map((cell) => String(shown(row[cell] ?? null)))}`)
}

const byKey: Conflict = [{ earlier: keysOf, later: keysOf }]

/** Tables have no ties to each other here, and no key but the conflict target. */
const conflicts: Writer["conflicts"] = (a, b) =>
  a._tag !== "Table" || b._tag !== "Table" ? "always" : a.label !== b.label ? never : a === b ? byKey : "always"

/** As many as a client has by default, or as the lanes need. */
const poolSizeFor = (lanes: number): number => Math.max(10, lanes)

export const makeMemoryDatabase = (
  hasLedger: boolean,
  limits: Limits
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

  const refusalOf = (entries: Attempt["calls"]): SqlError | undefined => {
    const refusal = refusals.find(([matches]) => entries.some((entry) => anyRow(entry, matches)))
    return refusal && refusalError(refusal[1])
  }

  const isLocked = (entry: Attempt["calls"][number]): boolean =>
    [...locks].some(({ matches }) => anyRow(entry, matches))

  const needing = (calls: ReadonlyArray<Call>, matches: Matches): ReadonlySet<Call> =>
    new Set(calls.filter((call) => operationsIn(call).some((operation) => anyRow(describe(operation), matches))))

  /** Adds the rows to those that the transaction has `added`. */
  const respondTo = (operations: ReadonlyArray<Call>, entries: Attempt["calls"], added: typeof stored): Written => {
    const written = { counts: [] as Array<number>, returned: [] as Array<object | undefined> }
    entries.forEach(({ rows, target }, i) => {
      const table = added.get(target) ?? added.set(target, []).get(target)!
      const respond = responders.get(target) ?? defaultResponder(operations[i], rows)
      for (const row of rows) {
        const answer = respond(row, (stored.get(target)?.length ?? 0) + table.length + 1)
        const { isFound, result } = withInserted(operations[i], answer)
        const all = result === undefined || isFound ? [] : Array.isArray(result) ? result : [result]
        if (all.length > 0) table.push(row)
        written.counts.push(all.length)
        written.returned.push((operations[i].subject as Command).keepsRows ? all : result)
      }
    })
    return written
  }

  /** Runs the calls whole, one after another, and stores their rows if all pass. */
  const transact = (calls: ReadonlyArray<Call>, record: Recorded, isInTurn: () => boolean): Written | NotWritten => {
    const added: typeof stored = new Map()
    const sent: Array<Attempt["calls"][number]> = record.calls = []
    const rounds = new Rounds(calls, limits)
    for (
      let round = rounds.next(always);
      round.length > 0 && !rounds.overflow && rounds.failed.size === 0;
      round = rounds.next(always)
    ) {
      const operations = round.map(({ operation }) => operation)
      const entries = operations.map(describe)
      const isLater = sent.length > 0
      for (const entry of entries) sent.push(entry)
      // The next attempt knows of this stage, and so meets the lock, or the earlier call, before it starts.
      if (isLater && (entries.some(isLocked) || !isInTurn())) return { _tag: "Regroup", alone: new Set() }
      const refusal = refusalOf(entries)
      if (refusal !== undefined) return { _tag: "Refused", cause: Cause.fail(refusal) }
      rounds.take(round, respondTo(operations, entries, added))
    }
    if (rounds.failed.size > 0) return rounds.setback()
    if (rounds.overflow !== undefined) return rounds.overflow
    for (const [target, rows] of added) {
      const table = stored.get(target) ?? stored.set(target, []).get(target)!
      for (const row of rows) table.push(row)
    }
    return rounds.written
  }

  const write: MakeAttempt = Effect.fnUntraced(function*(calls, attempt): Effect.fn.Return<Outcome> {
    if (attempt.onlyScreens) return { _tag: "Screened", suspects: new Set(), blocked: new Set(), lockTimeout: Infinity }
    if (!attempt.isStillWanted() || !attempt.isInTurn()) return { _tag: "Regroup", alone: new Set() }
    attempt.statements = 1
    const record: Recorded = {
      at: yield* Clock.currentTimeMillis,
      calls: calls.flatMap(operationsIn).map(describe),
      outcome: "pending"
    }
    attempts.push(record)
    for (const { matches, released } of locks) {
      const blocked = needing(calls, matches)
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
    attempt.started = fault !== "outage"
    if (attempt.started) attempt.enterDoubt(hasLedger ? Effect.sync(() => written) : undefined)
    if (!Duration.isZero(latency)) yield* Effect.sleep(latency)

    const result = fault === undefined || fault === "answerLost" ? transact(calls, record, attempt.isInTurn) : undefined
    record.outcome = result !== undefined && "_tag" in result ? "refused" : fault ?? "committed"
    if (fault === "silence") return yield* Effect.never
    if (fault === "requestLost") return lost()
    if (result !== undefined && !("_tag" in result)) {
      written = result
      return fault === undefined ? { _tag: "Committed", written } : lost()
    }
    if (attempt.started) attempt.leaveDoubt()
    if (result !== undefined) return result
    return fault === "outage"
      ? { _tag: "Unavailable", error: disconnected() }
      : { _tag: "Contended", error: deadlock() }
  })

  const snapshot = () => attempts.map((attempt) => ({ ...attempt }))

  return {
    writer: {
      poolSize: poolSizeFor(limits.concurrency),
      name: undefined,
      canStall: false,
      begin: () => write,
      conflicts,
      knows: always,
      wayOf: () => "statement",
      explain: () => Effect.succeed({ sharing: "statement", reasons: [] }),
      isMisfit: () => false,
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
