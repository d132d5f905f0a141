/** The kinds of fault, and when each comes. A fault resolves to whether it was seen to reach a batcher. */
import { range } from "../support/calls.ts"
import { sessions } from "./cluster.ts"
import { holdsWithin, sleep, waitFor } from "./wait.ts"

/** Waits for a request, so that every fault meets traffic. Sabotage picks one of the next few. */
const onRequest = async ({ proxy }, random, sabotage) => {
  let skip = sabotage === undefined ? 0 : random.int(4)
  proxy.sabotage((request) => request.length >= 30 && skip-- === 0 ? sabotage : undefined)
  await waitFor("a request from a batcher", () => skip < 0)
}

/** A fault that takes effect if a connection ends. */
const breaking = (strike) => async (cluster, random) => {
  await onRequest(cluster, random)
  const before = cluster.proxy.ended()
  await strike(cluster, random)
  return await holdsWithin(100, () => cluster.proxy.ended() > before)
}

/** The proxy breaks the connection that it picks without fail, so the next fault need not wait to see it. */
const sabotaging = (how) => (cluster, random) => onRequest(cluster, random, how).then(() => true)

/** A fault that takes effect if a batcher is sent an error whose fields pass the test. */
const provoking = (isWanted, strike) => async (cluster, random, misses) => {
  await onRequest(cluster, random)
  let seen = false
  cluster.proxy.watch((answer) => {
    for (const [error] of answer.toString("latin1").matchAll(/S(?:ERROR|FATAL)\0V.*?\0\0/gs)) {
      const { C, M, W } = Object.fromEntries(error.split("\0").map((field) => [field[0], field.slice(1)]))
      seen ||= isWanted({ code: C, message: M, context: W })
    }
  })
  await strike(cluster, random, () => seen, misses)
  await holdsWithin(10, () => seen)
  cluster.proxy.watch(() => {})
  return seen
}

const terminate = provoking(({ code }) => code === "57P01", (cluster, random) => {
  // Mostly the busiest one alone, since new connections are what a run spends its CPU on.
  const victims = `SELECT pid FROM ${sessions} ORDER BY state = 'idle', state_change DESC LIMIT $1`
  return cluster.query(`SELECT pg_terminate_backend(pid) FROM (${victims}) v`, [random.chance(0.2) ? null : 1])
})

const cancel = provoking(({ message }) => message.includes("user request"), async (cluster, random) => {
  for (let left = 3 + random.int(5); left > 0; left--) {
    await cluster.query(`SELECT pg_cancel_backend(pid) FROM ${sessions}`)
    await sleep(1 + random.int(3))
  }
})

const isTimeout = {
  statement_timeout: ({ message }) => message.includes("statement timeout"),
  transaction_timeout: ({ code }) => code === "25P04"
}

const withTimeout = async (cluster, setting, millis, action) => {
  await cluster.configure(setting, millis)
  await action()
  await cluster.configure(setting, 0)
}

/** About as short as a flush, so that it strikes anywhere in one. A lock makes sure that some statement is slower. */
const timeout = (setting) =>
  provoking(
    (error) => isTimeout[setting](error) && error.context === undefined,
    (cluster, random, isSeen) =>
      withTimeout(cluster, setting, 1 + random.int(5), async () => {
        if (!(await holdsWithin(15, isSeen))) await cluster.whileLocked("inserts", () => holdsWithin(100, isSeen))
      })
  )

/** Long enough for a flush to reach a trigger, which then waits for a lock. A slow machine needs longer. */
const timeoutInTrigger = (setting) =>
  provoking(
    (error) => isTimeout[setting](error) && /PL\/pgSQL/.test(error.context),
    (cluster, _, isSeen, misses) =>
      withTimeout(
        cluster,
        setting,
        20 * (1 + misses),
        () => cluster.whileLocked("rules", () => holdsWithin(100 + 500 * misses, isSeen))
      )
  )

/** Holds a lock until an attempt gives up on it, and breaks a connection while calls are waiting for it. */
const locking = (table, statement) =>
  provoking(({ code }) => code === "55P03", (cluster, random, isSeen) =>
    cluster.whileLocked(table, async () => {
      await holdsWithin(200, isSeen)
      await onRequest(cluster, random, random.pick(["dropAnswer", "abandon"]))
    }, statement))

/** Each with its number of cards in the deck. The quicker a fault, the more often it comes. */
const cheapFaults = (version) => ({
  dropAnswer: [8, sabotaging("dropAnswer")],
  dropRequest: [6, sabotaging("dropRequest")],
  abandon: [8, sabotaging("abandon")],
  cut: [2, breaking(({ proxy }) => proxy.cut())],
  terminate: [6, terminate],
  cancel: [8, cancel],
  tableLock: [1, locking("receipts")],
  rowLock: [1, locking("owners", "SELECT FROM owners WHERE part = 1 FOR UPDATE")],
  statementTimeout: [2, timeout("statement_timeout")],
  statementTimeoutInTrigger: [1, timeoutInTrigger("statement_timeout")],
  ...version >= 17 && {
    transactionTimeout: [2, timeout("transaction_timeout")],
    transactionTimeoutInTrigger: [1, timeoutInTrigger("transaction_timeout")]
  }
})

const slowFaults = {
  crash: breaking((cluster) => cluster.restart("immediate")),
  failover: breaking(async (cluster, random) => {
    await cluster.catchUp()
    await onRequest(cluster, random)
    await cluster.failOver()
  })
}

/** Enough to hold every kind. */
export const fewestFaults = 100

const mostTries = 24

const slowKindAt = (i) => i % 200 === 25 ? "crash" : i % 500 === 80 ? "failover" : undefined

// Only shortly before a failover: the wait for a standby swallows the cancels that would surface after a commit.
const addsStandbyAt = (i) => slowKindAt(i + 20) === "failover"

/** Succeeds with how many of each kind were injected, and how many of those took effect. */
export const injectFaults = async (cluster, count, random, isOver) => {
  const cheap = Object.entries(cheapFaults(cluster.version))
  const faults = { ...Object.fromEntries(cheap.map(([kind, [, fault]]) => [kind, fault])), ...slowFaults }
  const tally = Object.fromEntries(Object.keys(faults).map((kind) => [kind, { injected: 0, tookEffect: 0 }]))
  // Dealt like cards, so that a short run has every kind.
  const deck = []
  const deal = () => {
    if (deck.length === 0) deck.push(...cheap.flatMap(([kind, [cards]]) => range(cards).map(() => kind)))
    return deck.splice(random.int(deck.length), 1)[0]
  }
  const inject = async (kind) => {
    const misses = tally[kind].tookEffect === 0 ? tally[kind].injected : 0
    tally[kind].injected++
    if (await faults[kind](cluster, random, misses)) tally[kind].tookEffect++
    await sleep(random.int(6))
  }
  for (const i of range(count)) {
    if (isOver()) break
    if (addsStandbyAt(i)) await cluster.addStandby()
    if (i % 50 === 0) await cluster.clearLog()
    await inject(slowKindAt(i) ?? deal())
  }
  // A kind that has yet to hit gets more tries, or a short run on a busy machine could miss it.
  for (const [kind] of cheap) {
    while (tally[kind].tookEffect === 0 && tally[kind].injected < mostTries && !isOver()) await inject(kind)
  }
  return tally
}
