/** Where the command finds its database. */
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Flag from "effect/cli/Flag"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { userInfo } from "node:os"

export const urlFlag = Flag.String("url").pipe(
  Flag.withDescription("The database, as postgres://user:password@host:port/name. Default: DATABASE_URL"),
  Flag.optional,
  Flag.map((url) => Option.getOrUndefined(url) || process.env.DATABASE_URL || undefined)
)

/** Each variable's URL parameter, and the part of a URL that overrides it. */
const variables = [
  ["PGHOST", "host", "hostname"],
  ["PGPORT", "port", "port"],
  ["PGUSER", "user", "username"],
  ["PGPASSWORD", "password", "password"],
  ["PGDATABASE", "dbname", "pathname"],
  ["PGSSLMODE", "sslmode"],
  ["PGOPTIONS", "options"],
  ["PGCONNECT_TIMEOUT", "connect_timeout"]
] as const

/** As in libpq, the PG* variables supply whatever the URL leaves out. */
const withEnvironment = (given: string): string => {
  if (!URL.canParse(given)) return given
  const url = new URL(given)
  for (const [variable, parameter, part] of variables) {
    const isGiven = url.searchParams.has(parameter) || (part !== undefined && url[part] !== "" && url[part] !== "/")
    const value = process.env[variable] || (variable === "PGUSER" && !isGiven ? userInfo().username : undefined)
    if (value && !isGiven) url.searchParams.set(parameter, value)
  }
  return url.href
}

export const clientLayer = (url: string | undefined) =>
  PgClient.layer({
    url: Redacted.make(withEnvironment(url ?? "postgres://")),
    applicationName: "pg-batcher",
    // So that it works through a pooler. Statements are few and large, so preparing them would gain little.
    prepare: false
  })
