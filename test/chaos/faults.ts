/** The kinds of fault, and when each comes. A fault resolves to whether it was seen to reach a batcher. */
import { range } from "../support/calls.ts"
import { sessions } from "./cluster.ts"
import { holdsWithin, sleep, waitFor } from "./wait.ts"

/** Waits for one of the next few requests, so that every fault meets traffic. */
const onRequest = async ({ proxy }, random, sabotage) => {
  let skip = random.int(5)
  proxy.sabotage((request) => request.length >= 30 && skip-- === 0 ? sabotage : undefined)
  await waitFor("a request from a batcher", () => skip < 0)
}

/** A fault that takes effect if a connection ends. */
const breaking = (strike) => async (cluster, random) => {
  const before = cluster.proxy.ended()
  await strike(cluster, random)
  return await holdsWithin(100, () => cluster.proxy.ended() > before)
}

const sabotaging = (how) => breaking((cluster, random) => onRequest(cluster, random, how))

/** A fault that takes effect if a batcher is sent an error whose fields pass the test. */
const provoking = (isWanted, strike) => async (cluster, random) => {
  let seen = false
  cluster.proxy.watch((answer) => {
    for (const [error] of answer.toString("latin1").matchAll(/S(?:ERROR|FATAL)\0V.*?\0\0/gs)) {
      const { C, M, W } = Object.fromEntries(error.split("\0").map((field) => [field[0], field.slice(1)]))
      seen ||= isWanted({ code: C, message: M, context: W })
    }
  })
  await strike(cluster, random, () => seen)
  await holdsWithin(10, () => seen)
  cluster.proxy.watch(() => {})
  return seen
}

const signal = (cluster, name) => cluster.query(`SELECT ${name}(pid) FROM ${sessions}`)

/** A timeout about as short as a flush strikes anywhere in it. A lock on `table` makes it strike there too. */
const timingOut = (setting, isWanted, table) =>
  provoking(isWanted, async (cluster, random, isSeen) => {
    await cluster.configure(setting, 1 + random.int(5))
    const wait = () => holdsWithin(60, isSeen)
    await (table === undefined ? wait() : cluster.whileLocked(table, wait))
    await cluster.configure(setting, 0)
  })

const isStatementTimeout = ({ message }) => message.includes("statement timeout")
const isTransactionTimeout = ({ code }) => code === "25P04"
const bare = (isWanted) => (error) => isWanted(error) && error.context === undefined
const inTrigger = (isWanted) => (error) => isWanted(error) && /PL\/pgSQL/.test(error.context)

const cheapFaults = (version) => ({
  dropAnswer: sabotaging("dropAnswer"),
  dropRequest: sabotaging("dropRequest"),
  abandon: sabotaging("abandon"),
  cut: breaking(({ proxy }) => proxy.cut()),
  terminate: provoking(({ code }) => code === "57P01", (cluster) => signal(cluster, "pg_terminate_backend")),
  cancel: provoking(({ message }) => message.includes("user request"), async (cluster, random) => {
    for (let left = 3 + random.int(6); left > 0; left--) {
      await signal(cluster, "pg_cancel_backend")
      await sleep(1 + random.int(3))
    }
  }),
  statementTimeout: timingOut("statement_timeout", bare(isStatementTimeout), "inserts"),
  statementTimeoutInTrigger: timingOut("statement_timeout", inTrigger(isStatementTimeout), "rules"),
  ...version >= 17 && {
    transactionTimeout: timingOut("transaction_timeout", bare(isTransactionTimeout)),
    transactionTimeoutInTrigger: timingOut("transaction_timeout", inTrigger(isTransactionTimeout), "rules")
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

const slowKindAt = (i) => i % 100 === 25 ? "crash" : i % 500 === 80 ? "failover" : undefined

// Only shortly before a failover: the wait for a standby swallows the cancels that would surface after a commit.
const addsStandbyAt = (i) => slowKindAt(i + 20) === "failover"

/** Succeeds with how many of each kind were injected, and how many of those took effect. */
export const injectFaults = async (cluster, count, random, isOver) => {
  const cheap = cheapFaults(cluster.version)
  const faults = { ...cheap, ...slowFaults }
  const tally = Object.fromEntries(Object.keys(faults).map((kind) => [kind, { injected: 0, tookEffect: 0 }]))
  // Dealt like cards, so that a short run has each kind several times.
  const deck = []
  const deal = () => {
    if (deck.length === 0) deck.push(...Object.keys(cheap))
    return deck.splice(random.int(deck.length), 1)[0]
  }
  for (const i of range(count)) {
    if (isOver()) break
    if (addsStandbyAt(i)) await cluster.addStandby()
    if (i % 50 === 0) await cluster.clearLog()
    const kind = slowKindAt(i) ?? deal()
    await onRequest(cluster, random)
    tally[kind].injected++
    if (await faults[kind](cluster, random)) tally[kind].tookEffect++
    await sleep(random.int(10))
  }
  return tally
}
