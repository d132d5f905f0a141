/** The database that scenarios run in: building their schemas, migrating them, and reading what they hold. */
import pg from "pg"
import { uniqueName } from "../database.ts"
import { sequenceOf } from "./types.ts"

/** A connection through another driver than the batcher's, which leaves every value as text. */
export const withConnection = async (url, body) => {
  const client = new pg.Client({ connectionString: url, types: { getTypeParser: () => String } })
  await client.connect()
  try {
    return await body((text, values) => client.query(text, values))
  } finally {
    await client.end()
  }
}

/** A database of its own, because tests that create the same extension at the same time collide. */
export const withDatabase = (serverUrl, body) =>
  withConnection(serverUrl, async (server) => {
    const name = uniqueName()
    const url = Object.assign(new URL(serverUrl), { pathname: name }).href
    await server(`CREATE DATABASE ${name} TEMPLATE template0`)
    try {
      await withConnection(url, async (query) => {
        await query("CREATE EXTENSION citext")
        await query(
          "CREATE COLLATION caseless (provider = icu, locale = '@colStrength=secondary', deterministic = false)"
        )
          // The server was built without ICU.
          .catch(() => query(`CREATE COLLATION caseless FROM "C"`))
      })
      return await body(url)
    } finally {
      await server(`DROP DATABASE ${name} WITH (FORCE)`)
    }
  })

/** Leaves out what may differ: the time, random tokens, and which of its values a sequence gave. */
const comparable = (json) =>
  json.replace(/"s": (\d+)/, (_, value) => `"s": ${sequenceOf(value)}`).replace(
    /("(?:\w+_at|token)": )"[^"]+"/g,
    "$1set"
  )

/** Runs `body` on the scenario's schemas, newly built, and removes them. */
export const withStage = (url, { ddl, role, schemas, setup, twins }, body) =>
  withConnection(url, async (admin) => {
    const script = (statements) => admin(statements.join(";\n"))
    const inEach = (statements) =>
      twins.flatMap((schema) => [`SET LOCAL search_path = ${schema}, public`, ...statements])
    const tables = async () => {
      const { rows } = await admin(
        "SELECT oid::regclass AS name FROM pg_class "
          + "WHERE relkind IN ('r', 'p') AND relnamespace = ANY ($1::regnamespace[])",
        [twins]
      )
      return rows.map(({ name }) => name)
    }

    await script([
      ...schemas.map((schema) => `CREATE SCHEMA ${schema}`),
      ...role ? [`CREATE ROLE ${role}`] : [],
      ...setup,
      ...inEach(ddl)
    ])
    try {
      return await body({
        migrate: (statements) => script(inEach(statements)),
        /** Migrates with every table locked, and gives a function that commits once a call waits, or `isDone`. */
        beginMigration: async (statements) => {
          await script(["BEGIN", `LOCK ${await tables()}`, ...inEach(statements)])
          return async (isDone) => {
            const waiting = "SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))"
            while (!isDone() && (await admin(waiting)).rowCount === 0) await admin("SELECT pg_sleep(0.002)")
            await admin("COMMIT")
          }
        },
        /** Locks about half of all rows, which changes no outcome, and gives a function that frees them. */
        lockRows: async () => {
          const selects = (await tables()).map((name) =>
            `SELECT FROM ONLY ${name} t WHERE hashtext(t::text) > 0 FOR UPDATE`
          )
          await script(["BEGIN", ...selects])
          return () => admin("COMMIT")
        },
        /** Every stored row, as sorted lines. */
        contents: async () => {
          const selects = (await tables()).map((name) =>
            `SELECT '${name} ' || to_jsonb(t)::text AS line FROM ONLY ${name} t`
          )
          return (await admin(selects.join(" UNION ALL "))).rows.map(({ line }) => comparable(line)).sort()
        }
      })
    } finally {
      await script(["ROLLBACK", `DROP SCHEMA ${schemas} CASCADE`, ...role ? [`DROP ROLE ${role}`] : []])
    }
  })
