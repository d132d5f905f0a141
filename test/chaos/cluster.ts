/** A primary behind a proxy, at times with a synchronous standby, and a way to it that no fault aims at. */
import pg from "pg"
import { startProxy } from "../support/proxy.ts"
import { startServer } from "../support/server.ts"
import { waitFor } from "./wait.ts"

export const applicationName = "chaos"

/** The batchers' sessions, to follow FROM. */
export const sessions = `pg_stat_activity WHERE application_name = '${applicationName}'`

const settings = {
  // The server checks for a cancel when it logs a statement, so an ERROR can follow a commit.
  log_min_duration_statement: "0",
  log_parameter_max_length: "0",
  // Slow commits, so that faults land inside them.
  commit_delay: "2000",
  commit_siblings: "0",
  deadlock_timeout: "50ms",
  wal_keep_size: "128MB",
  wal_retrieve_retry_interval: "50ms",
  shared_buffers: "32MB"
}

const connect = ({ url }, version) => {
  const timeouts = version >= 17 ? ["statement_timeout", "transaction_timeout"] : ["statement_timeout"]
  const options = [...timeouts.map((name) => `-c ${name}=0`), "-c log_min_duration_statement=-1"].join(" ")
  return new pg.Pool({ connectionString: url, options, idleTimeoutMillis: 0 })
    .on("error", () => {})
    .on("connect", (client) => client.on("error", () => {}))
}

export const startCluster = async () => {
  let primary = await startServer(settings)
  let standby
  const proxy = await startProxy(primary.port)
  let pool = connect(primary, 0)

  const query = async (text, values) => (await pool.query(text, values)).rows
  const value = async (text, values) => Object.values((await query(text, values))[0] ?? {})[0]
  const version = Math.floor(await value("SHOW server_version_num") / 10_000)

  /** An idle connection may not have noticed yet that its server has gone. */
  const reconnect = () => {
    void pool.end()
    pool = connect(primary, version)
  }
  reconnect()

  /** Changes a setting in every session, from its next statement on. */
  const configure = async (name, setting) => {
    // A timeout strikes a new session before its own options apply, so open all that a fault needs first.
    if (setting) await Promise.all([query("SELECT"), query("SELECT"), query("SELECT")])
    await query(`ALTER SYSTEM SET ${name} = '${setting}'`)
    await query("SELECT pg_reload_conf()")
  }

  const standbyIs = (condition, values) => value(`SELECT ${condition} FROM pg_stat_replication`, values)

  return {
    proxy,
    version,
    query,
    value,
    configure,
    clearLog: () => primary.clearLog(),

    whileLocked: async (table, action, statement = `LOCK ${table}`) => {
      const client = await pool.connect()
      try {
        await client.query(`BEGIN; ${statement}`)
        return await action()
      } finally {
        await client.query("ROLLBACK").finally(() => client.release())
      }
    },

    restart: async (mode) => {
      await primary.stop(mode)
      await primary.start()
      reconnect()
    },

    addStandby: async () => {
      standby = await primary.startStandby()
      await configure("synchronous_standby_names", "*")
      await waitFor("the standby to be synchronous", () => standbyIs("sync_state = 'sync'"))
      // Commits wait for the standby only once the checkpointer has read the setting.
      await query("CHECKPOINT")
    },

    /**
     * The server acknowledges a commit that had no standby, or whose wait for it was cancelled. To lose one of those
     * would be no fault of the batcher's, so this waits until the standby has them all.
     */
    catchUp: async () => {
      const now = await value("SELECT now()::text")
      const noneOlder = `SELECT NOT EXISTS (SELECT FROM ${sessions} AND xact_start < $1)`
      await waitFor("earlier transactions to end", () => value(noneOlder, [now]))
      const lsn = await value("SELECT pg_current_wal_lsn()")
      await waitFor("the standby to catch up", () => standbyIs("sync_state = 'sync' AND flush_lsn >= $1", [lsn]))
    },

    failOver: async () => {
      const old = primary
      await old.stop("immediate")
      await standby.promote()
      primary = standby
      standby = undefined
      proxy.repoint(primary.port)
      reconnect()
      await old.remove()
    },

    remove: async () => {
      proxy.close()
      void pool.end()
      await standby?.remove()
      await primary.remove()
    }
  }
}
