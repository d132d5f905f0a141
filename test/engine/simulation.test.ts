/** Random calls, interruptions, faults and closes on `TestClock`, audited against what was stored. */
import { expect, it } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Logger, Schedule, Schema } from "effect"
import { Batcher, Table, Write } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { range, settle, start, told } from "../support/calls.ts"
import { Items, open } from "../support/memory.ts"
import { seeded, seeds } from "../support/random.ts"

const isBad = (n) => n % 23 === 22

/** Upserts, so that calls are ordered by key. */
const Keyed = Table.make("keyed", {
  row: Schema.Struct({ n: Schema.Int, k: Schema.Int }),
  onConflict: { target: ["k"], update: ["n"] }
})

/** A stage for each row. It gives their number, as the other calls do. */
const inStages = (table, [row, ...rest]) =>
  Write.flatMap(
    Write.insert(table, row),
    (count) => rest.length === 0 ? Write.succeed(count) : Write.map(inStages(table, rest), (later) => count + later)
  )

const tenantOf = (n) => n % 3 === 0 ? undefined : { "app.tenant": String(n % 3) }

const simulate = Effect.fnUntraced(function*(seed) {
  const { chance, int, pick } = seeded(seed)
  const linger = pick([0, 0, 20, Infinity])
  const options = {
    linger,
    flushAt: linger > 0 ? 1 + int(12) : undefined,
    maxRows: 1 + int(20),
    concurrency: 1 + int(3),
    capacity: 4 + int(30),
    whenFull: pick(["wait", "wait", "fail"]),
    exactlyOnce: chance(0.5),
    flushTimeout: 200,
    drainTimeout: pick([0, 30, 5000]),
    retry: Schedule.max([Schedule.spaced(10), Schedule.recurs(int(4))])
  }
  const t = yield* open(options)
  yield* t.database.refuse(({ n }) => isBad(n))

  const atomicShare = pick([0, 0.3, 0.9])
  const [keyedShare, keyCount] = [pick([0.4, 0.9]), pick([1, 4, 12])]
  const calls = []
  let next = 0
  let closing
  const releases = []
  const ns = Effect.map(
    Effect.all([t.stored, t.database.rows(Keyed)]),
    ([plain, keyed]) => [...plain, ...keyed.map(({ n }) => n)]
  )
  for (const _ of range(120)) {
    const action = int(100)
    if (action < 55) {
      const call = { ns: range(1 + int(4)).map(() => next++), submitted: chance(0.3), ends: 0 }
      // Calls of several keys form chains, in which the last depends on the first only through the others.
      if (!call.submitted && chance(keyedShare)) call.keys = call.ns.map(() => int(keyCount))
      call.isAtomic = !call.submitted && chance(atomicShare)
      const table = call.keys ? Keyed : Items
      const rows = call.ns.map((n, i) => call.keys ? { n, k: call.keys[i] } : { n })
      const effect = Batcher.withSettings(
        call.submitted
          ? Effect.flatMap(t.batcher.submit(table, rows), (r) => r.await)
          : call.isAtomic
          ? t.batcher.atomic(inStages(table, rows))
          : t.batcher.insertMany(table, rows),
        tenantOf(call.ns[0]) ?? {}
      )
      call.fiber = yield* start(Effect.onExit(effect, () => Effect.map(ns, (stored) => {
        call.ends++
        call.storedAtEnd = stored.includes(call.ns[0])
      })))
      calls.push(call)
    } else if (action < 63 && calls.length > 0) yield* Fiber.interrupt(pick(calls.slice(-8)).fiber)
    else if (action < 71) {
      yield* t.database.failNext(pick(["outage", "deadlock", "requestLost", "answerLost", "silence"]), 1 + int(3))
    } else if (action < 75) yield* t.database.delay(pick([0, 5, 50, 300]))
    else if (action < 78) yield* start(t.batcher.flush)
    else if (action < 79 && chance(0.5)) closing ??= yield* start(t.close)
    else if (action < 81) {
      const remainder = int(11)
      releases.push(yield* t.database.lock(({ n }) => n % 11 === remainder))
    } else if (action < 84) yield* releases.shift() ?? Effect.void
    else yield* TestClock.adjust(int(60))
    const { inFlight, queued } = yield* t.batcher.stats
    expect(inFlight + queued).toBeLessThanOrEqual(options.capacity)
  }
  const cutShort = closing !== undefined
  if (!cutShort) {
    const flushed = yield* start(t.batcher.flush)
    yield* TestClock.adjust("1 hour")
    yield* settle
    expect(flushed.pollUnsafe()).toEqual(Exit.void)
  }
  closing ??= yield* start(t.close)
  yield* TestClock.adjust("1 hour")
  yield* settle
  expect(closing.pollUnsafe()).toEqual(Exit.void)
  const sent = (yield* t.database.attempts).flatMap(({ calls }) => calls)
  return { calls, options, cutShort, sent, stored: yield* ns, stats: yield* t.batcher.stats }
})

/** A blocked atomic call is sure of its place only for its first stage, since it may not have reached the others. */
const sharesKey = (call, later) =>
  call.keys?.slice(0, call.isAtomic ? 1 : undefined).some((key) => later.keys.includes(key))

const audit = ({ calls, cutShort, options, sent, stats, stored }) => {
  const settingsOf = new Map(calls.flatMap(({ ns }) => ns.map((n) => [n, tenantOf(ns[0])])))
  expect(sent.map(({ settings }) => settings)).toEqual(sent.map(({ rows }) => settingsOf.get(rows[0].n)))
  expect(new Set(stored).size).toBe(stored.length)
  expect(stats).toMatchObject({ queued: 0, inFlight: 0 })
  for (const { ends, fiber, ns, storedAtEnd } of calls) {
    expect(ends).toBe(1)
    const exit = fiber.pollUnsafe()
    const count = ns.filter((n) => stored.includes(n)).length
    expect([0, ns.length]).toContain(count)
    if (Exit.isSuccess(exit)) expect([exit.value, count, storedAtEnd]).toEqual([ns.length, ns.length, true])
    else if (Cause.hasInterruptsOnly(exit.cause)) continue
    else if (told(exit) === "CommitUnknown") expect(cutShort || !options.exactlyOnce).toBe(true)
    else {
      expect(count).toBe(0)
      expect(told(exit)).toMatch(
        /^(Closed|Overloaded|ConnectionError|DeadlockError|StatementTimeoutError|LockTimeoutError|ConstraintError)$/
      )
      if (told(exit) === "ConstraintError") expect(ns.some(isBad)).toBe(true)
    }
  }
  // Calls are in arrival order, and of those on one table, none may be stored before an ordered call that it must follow.
  const placeOf = ({ ns }) => stored.indexOf(ns[0])
  const passings = calls.flatMap((call, i) => {
    const mustFollow = (later) =>
      !later.keys === !call.keys
      && (call.submitted || options.concurrency === 1 || sharesKey(call, later))
    const passers = calls.slice(i + 1).filter((later) =>
      mustFollow(later) && placeOf(later) >= 0 && placeOf(later) < placeOf(call)
    )
    return passers.map((later) => `${later.ns} passed ${call.ns}`)
  })
  expect(passings).toEqual([])
}

it.effect("every call settles once and truthfully, in order and within capacity", () =>
  Effect.gen(function*() {
    const [seen, seenByAtomic] = [new Set(), new Set()]
    for (const seed of seeds(150)) {
      const run = yield* Effect.tapCause(
        Effect.tap(simulate(seed), (result) => Effect.sync(() => audit(result))),
        () => Effect.sync(() => console.error(`PROPERTY_SEED=${seed}`))
      )
      for (const { fiber, isAtomic } of run.calls) (isAtomic ? seenByAtomic : seen).add(told(fiber.pollUnsafe()))
    }
    for (const outcomes of [seen, seenByAtomic]) {
      expect([...outcomes]).toEqual(expect.arrayContaining(
        process.env.PROPERTY_SEED
          ? []
          : [1, "Closed", "Overloaded", "CommitUnknown", "ConstraintError", "ConnectionError", "LockTimeoutError"]
      ))
    }
  }).pipe(Effect.provide(Logger.layer([]))))
