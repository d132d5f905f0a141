/** The latency of calls that do not need a lock, while another session holds it and some calls wait for it. */
import { Effect } from "effect"
import { contest, fewer, type Scenario } from "./contest.ts"
import { openLoop, sampleOf } from "./drivers.ts"
import { connect, makeBatcher, tableOf } from "./rivals.ts"
import { members, renamed, type Row, upserts, users, type Workload } from "./workloads.ts"

const perSecond = 2000
/** One call in this many needs the lock: far more of them than the pool has connections. */
const oneIn = 50

interface Lock {
  readonly statement: string
  readonly free: Workload
  /** The table of the calls that need the lock, and their row. */
  readonly blocked: Workload
  readonly row: Row
}

const underLock = ({ blocked, free, row, statement }: Lock, flushTimeout?: number): Scenario =>
  Effect.fnUntraced(function*({ millis, rounds, server }) {
    const lockMillis = (flushTimeout ?? millis) * 3
    const clients = yield* connect(server.url)
    const batcher = yield* makeBatcher(clients, { flushTimeout })
    const freeTable = tableOf(free)
    const blockedTable = blocked === free ? freeTable : tableOf(blocked)
    const turn = async () => {
      await Effect.runPromise(batcher.insert(blockedTable, row))
      const holder = await clients.pool.connect()
      await holder.query(`BEGIN; ${statement}`)
      const released = new Promise((resolve) => setTimeout(resolve, lockMillis)).then(() => holder.query("COMMIT"))
      const waiting: Array<Promise<unknown>> = []
      let sent = 0
      const effect = (next: Row) => {
        if (sent++ % oneIn === 0) waiting.push(Effect.runPromiseExit(batcher.insert(blockedTable, row)))
        return batcher.insert(freeTable, next)
      }
      // It fails if any of these calls does.
      const sample = sampleOf([await openLoop(effect, free, perSecond, lockMillis)])
      await Promise.all([released, ...waiting]).finally(() => holder.release())
      await clients.pool.query(`DELETE FROM ${blocked.table} WHERE name = $1`, [row.name])
      return sample
    }
    return yield* contest(clients, blocked === free ? free : [free, blocked], { batcher: turn }, fewer(rounds))
  })

const held = { ...users.row(0), name: "held" }

const lockedRow: Lock = {
  statement: "SELECT FROM users WHERE name = 'held' FOR UPDATE",
  free: upserts,
  blocked: upserts,
  row: held
}

const withLastTeamFree: Workload = { ...members, row: (i) => ({ ...members.row(i), team: 1 + i % 99 }) }

export const lockScenarios: Readonly<Record<string, Scenario>> = {
  "locked row": underLock(lockedRow),
  "locked parent": underLock({
    statement: "SELECT FROM teams WHERE id = 100 FOR UPDATE",
    free: withLastTeamFree,
    blocked: withLastTeamFree,
    row: { ...held, team: 100 }
  }),
  "locked table": underLock({ statement: "LOCK other", free: users, blocked: renamed(users, "other"), row: held }),
  // Not shorter in a quick run: a busy machine can take that long over an ordinary commit.
  "lock past flushTimeout": underLock(lockedRow, 1000)
}
