/** Random calls, interruptions, faults, migrations and closes on `TestClock`, audited at each send and at the end. */
import { expect, it } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Logger, Schedule, Schema } from "effect"
import { Batcher, Table, Write } from "effect-pg-batcher"
import { TestClock } from "effect/testing"
import { range, settle, start, told } from "../support/calls.ts"
import { Items } from "../support/memory.ts"
import { seeded, seeds } from "../support/random.ts"
import { openUnruly } from "../support/unruly.ts"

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

/** The clock jumps to the end of the hour whenever no timer is set, though flushes may still be following each other. */
const waitOut = Effect.fnUntraced(function*(fiber) {
  for (let hour = 0; hour < 10 && fiber.pollUnsafe() === undefined; hour++) {
    yield* TestClock.adjust("1 hour")
    yield* settle
  }
  return fiber.pollUnsafe()
})

const tenantOf = (n) => n % 3 === 0 ? undefined : { "app.tenant": String(n % 3) }

const simulate = Effect.fnUntraced(function*(seed) {
  const random = seeded(seed)
  const { chance, int, pick } = random
  // Upserts take a second lane only once 64 rows are queued.
  const isBusy = chance(0.25)
  const isBad = (n) => n % (isBusy ? 401 : 23) === 22
  const linger = pick([0, 0, 20, Infinity])
  const options = {
    linger,
    flushAt: linger > 0 ? 1 + int(12) : undefined,
    maxRows: isBusy ? 20 + int(80) : 1 + int(20),
    concurrency: 1 + int(3),
    capacity: isBusy ? 100 + int(400) : 4 + int(30),
    ordered: seed % 5 !== 0,
    whenFull: pick(["wait", "wait", "fail"]),
    exactlyOnce: chance(0.5),
    flushTimeout: 200,
    drainTimeout: pick([0, 30, 5000]),
    retry: Schedule.max([Schedule.spaced(10), Schedule.recurs(int(4))])
  }
  const calls = []
  /** By the `n` of each of its rows. */
  const owners = new Map()
  const sends = { passings: [], besideEarlier: 0 }
  const onSend = (operations, { isTied }) => {
    const stored = new Set(Effect.runSync(ns))
    const sent = operations.map(([n]) => owners.get(n))
    const inOrder = sent.toSorted((a, b) => a.ns[0] - b.ns[0])
    if (inOrder.some((call, i) => call !== sent[i])) sends.passings.push(`${operations} are out of order`)
    const unsettled = calls.filter((call) => call.ends === 0 && !stored.has(call.ns[0]) && !sent.includes(call))
    sent.forEach((later, i) => {
      const earlier = unsettled.filter((call) => call.ns[0] < later.ns[0])
      const reached = { ...later, keys: later.keys?.slice(0, operations[i].length) }
      if (later.keys && earlier.some(({ keys }) => keys)) sends.besideEarlier++
      for (const call of earlier.filter((other) => mustFollow(reached, other, options, isTied))) {
        sends.passings.push(`${later.ns} was sent before ${call.ns}`)
      }
    })
  }
  const t = yield* openUnruly(options, random, { isBad, onSend, trouble: pick([0, 0.05, 0.2]) })
  yield* t.database.refuse(({ n }) => isBad(n))

  const atomicShare = pick([0, 0.3, 0.9])
  const [keyedShare, keyCount] = [pick([0.4, 0.9]), pick(isBusy ? [12, 500, 5000] : [1, 4, 12])]
  const migrates = chance(0.3)
  let next = 0
  let closing
  const releases = []
  const ns = Effect.map(
    Effect.all([t.database.rows(Items), t.database.rows(Keyed)]),
    (tables) => tables.flat().map(({ n }) => n)
  )
  const actions = range(isBusy ? 30 : 120).map(() => int(100))
  for (const action of actions.flatMap((one) => isBusy && one < 55 ? Array(pick([1, 1, 40])).fill(one) : one)) {
    if (action < 55) {
      const call = { ns: range(1 + int(4)).map(() => next++), submitted: chance(isBusy ? 0.01 : 0.3), ends: 0 }
      for (const n of call.ns) owners.set(n, call)
      // Calls of several keys form chains, in which the last depends on the first only through the others.
      if (!call.submitted && chance(keyedShare)) call.keys = call.ns.map(() => int(keyCount))
      call.isAtomic = !call.submitted && chance(isBusy ? atomicShare / 20 : atomicShare)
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
    else if (action < 87 && migrates) t.schema.isTied = !t.schema.isTied
    else yield* TestClock.adjust(int(60))
    const { inFlight, queued } = yield* t.batcher.stats
    expect(inFlight + queued).toBeLessThanOrEqual(options.capacity)
  }
  const cutShort = closing !== undefined
  if (!cutShort) {
    expect(yield* waitOut(yield* start(t.batcher.flush))).toEqual(Exit.void)
  }
  closing ??= yield* start(t.close)
  expect(yield* waitOut(closing)).toEqual(Exit.void)
  const sent = (yield* t.database.attempts).flatMap(({ calls }) => calls)
  return { calls, options, cutShort, isBad, sends, sent, stored: yield* ns, stats: yield* t.batcher.stats }
})

/** A blocked atomic call is sure of its place only for its first stage, since it may not have reached the others. */
const sharesKey = (call, later) =>
  call.keys?.slice(0, call.isAtomic ? 1 : undefined).some((key) => later.keys.includes(key))

/** An atomic call of plain inserts keeps no place of its own among its like. */
const isOrdered = ({ keys }) => keys !== undefined

const mustFollow = (later, call, { concurrency, ordered }, isTied) =>
  concurrency === 1
  || (!ordered
    ? call.submitted && (isTied || !later.keys)
    : isTied
    ? call.submitted || (isOrdered(call) && (isOrdered(later) || later.submitted || later.isAtomic))
    : !later.keys === !call.keys && (call.submitted || sharesKey(call, later)))

const audit = ({ calls, cutShort, isBad, options, sends, sent, stats, stored }) => {
  expect(sends.passings).toEqual([])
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
  const places = new Map(stored.map((n, i) => [n, i]))
  const placeOf = ({ ns }) => places.get(ns[0]) ?? -1
  const passings = calls.flatMap((call, i) => {
    const passers = calls.slice(i + 1).filter((later) =>
      !later.keys === !call.keys && mustFollow(later, call, options, false) && placeOf(later) >= 0
      && placeOf(later) < placeOf(call)
    )
    return passers.map((later) => `${later.ns} passed ${call.ns}`)
  })
  expect(passings).toEqual([])
}

it.effect("every call settles once and truthfully, in order and within capacity", () =>
  Effect.gen(function*() {
    const [seen, seenByAtomic] = [new Set(), new Set()]
    let besideEarlier = 0
    for (const seed of seeds(150)) {
      const run = yield* Effect.tapCause(
        Effect.tap(simulate(seed), (result) => Effect.sync(() => audit(result))),
        () => Effect.sync(() => console.error(`PROPERTY_SEED=${seed}`))
      )
      besideEarlier += run.sends.besideEarlier
      for (const { fiber, isAtomic } of run.calls) (isAtomic ? seenByAtomic : seen).add(told(fiber.pollUnsafe()))
    }
    // An engine that let nothing pass would keep every order.
    if (!process.env.PROPERTY_SEED) expect(besideEarlier).toBeGreaterThan(500)
    for (const outcomes of [seen, seenByAtomic]) {
      expect([...outcomes]).toEqual(expect.arrayContaining(
        process.env.PROPERTY_SEED
          ? []
          : [1, "Closed", "Overloaded", "CommitUnknown", "ConstraintError", "ConnectionError", "LockTimeoutError"]
      ))
    }
  }).pipe(Effect.provide(Logger.layer([]))))
