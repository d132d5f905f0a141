/** Connects to the first server that will do, as `psql` would. */
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Result from "effect/Result"
import * as Scope from "effect/Scope"
import type { SqlError } from "effect/sql/SqlError"
import { isIP } from "node:net"
import { userInfo } from "node:os"
import { checkServerIdentity, type ConnectionOptions } from "node:tls"
import { serverError, system } from "../../internal/toolkit.ts"
import { attempt, Refusal, refuse, serverSays } from "../refusal.ts"
import { type Host, hostsOf, isSocket, passwordFor } from "./hosts.ts"
import { gatherKeywords, type Keywords } from "./keywords.ts"
import { certificateAdvice, type TlsPolicy, tlsPolicy } from "./tls.ts"

export const urlFlag = Flag.String("url").pipe(
  Flag.withDescription("The database, as postgres://user@host:port/name. Default: DATABASE_URL, or the PG* variables"),
  Flag.optional,
  Flag.map((url) => Option.getOrUndefined(url) || process.env.DATABASE_URL || undefined)
)

export const clientLayer = (url: string | undefined) => PgClient.layerFrom(connect(url))

interface State {
  readonly standby: boolean
  readonly readOnly: boolean
}

const stateSql =
  system`SELECT pg_is_in_recovery() AS standby, current_setting('transaction_read_only')::bool AS "readOnly"`

/** For each value of `target_session_attrs`, what to look for in each pass over the hosts. */
const wishes: Readonly<Record<string, ReadonlyArray<(state: State) => boolean>>> = {
  "any": [() => true],
  "read-write": [({ readOnly }) => !readOnly],
  "read-only": [({ readOnly }) => readOnly],
  "primary": [({ standby }) => !standby],
  "standby": [({ standby }) => standby],
  "prefer-standby": [({ standby }) => standby, () => true]
}

const readSettings = (url: string | undefined) => {
  const keywords = gatherKeywords(url)
  const { connect_timeout: timeout = "5", target_session_attrs: wish = "any" } = keywords
  if (!Object.hasOwn(wishes, wish)) {
    refuse(`target_session_attrs must be one of ${Object.keys(wishes).join(", ")}, not "${wish}".`)
  }
  if (!/^-?\d+$/.test(timeout.trim())) refuse(`connect_timeout must be a whole number of seconds, not "${timeout}".`)
  const connectTimeout = Number(timeout) > 0 ? Number(timeout) * 1000 : Infinity
  return { keywords, wish, connectTimeout, hosts: hostsOf(keywords), policy: tlsPolicy(keywords) }
}

const connect = Effect.fnUntraced(function*(url: string | undefined) {
  const { connectTimeout, hosts, keywords, policy, wish } = yield* attempt(() => readSettings(url))
  const problems = new Set<string>()
  let advice: string | undefined
  search: for (const suits of wishes[wish]) {
    for (const host of hosts) {
      const config = { ...yield* attempt(() => configFor(host, keywords)), connectTimeout }
      const scope = yield* Scope.fork(yield* Effect.scope)
      const opened = yield* Effect.result(Scope.provide(openHost(host, config, policy), scope))
      if (Result.isSuccess(opened) && suits(opened.success.state)) return opened.success.sql
      yield* Scope.close(scope, Exit.void)
      const problem = Result.isSuccess(opened)
        ? `it does not fit target_session_attrs=${wish}`
        : serverSays(opened.failure)
      problems.add(hosts.length > 1 ? `${host.name}:${host.port}: ${problem}` : problem)
      if (Result.isSuccess(opened)) continue
      advice ??= certificateAdvice(opened.failure.reason.cause)
      // As in libpq, a server that turns the login down ends the search.
      if (/^(28|3D)/.test(serverError(opened.failure)?.code ?? "") && !host.isDefault) break search
    }
  }
  advice ??= "Check --url, DATABASE_URL or the PG* variables."
  return yield* new Refusal({ message: `Could not connect to PostgreSQL: ${[...problems].join("; ")}. ${advice}` })
})

const configFor = async (host: Host, keywords: Keywords): Promise<PgClient.PgPoolConfig> => {
  const username = keywords.user ?? userInfo().username
  const password = await passwordFor(host, username, keywords)
  const { PGDATESTYLE, PGTZ } = process.env
  return {
    host: host.address,
    port: host.port,
    path: host.address.startsWith("@") ? `\0${host.address.slice(1)}/.s.PGSQL.${host.port}` : undefined,
    username,
    password: password === undefined ? undefined : Redacted.make(password),
    database: keywords.dbname,
    applicationName: keywords.application_name ?? "pg-batcher",
    startupOptions: keywords.options,
    startupParameters: { ...PGTZ && { timezone: PGTZ }, ...PGDATESTYLE && { datestyle: PGDATESTYLE } },
    keepAlive: "1 minute",
    // An error may quote a whole cell.
    maxMessageSize: 2 ** 30,
    // So that it works through a pooler. Statements are few and large, so preparing them would gain little.
    prepare: false
  }
}

const open = Effect.fnUntraced(function*(config: PgClient.PgPoolConfig, ssl: ConnectionOptions | false) {
  const sql = yield* PgClient.make({ ...config, ssl })
  const [state] = yield* sql.unsafe<State>(stateSql)
  return { sql, state }
})

const openHost = (host: Host, config: PgClient.PgPoolConfig, { givesWay, options }: TlsPolicy) => {
  if (options === undefined || isSocket(host)) return open(config, false)
  const named: ConnectionOptions = {
    servername: isIP(host.name) === 0 ? host.name : undefined,
    checkServerIdentity: (_, certificate) => checkServerIdentity(host.name, certificate),
    ...options
  }
  return Effect.catch(open(config, named), (error) => {
    if (givesWay === "never" || isUnreachable(error)) return Effect.fail(error)
    if (error.message.includes("Server refused TLS")) return open(config, false)
    if (givesWay !== "if it fails" || serverError(error)?.code === "28P01") return Effect.fail(error)
    // If the server insists on TLS, what matters is why that failed.
    return Effect.mapError(open(config, false), (plain) => insistsOnTls(plain) ? error : plain)
  })
}

const isUnreachable = ({ message, reason }: SqlError): boolean =>
  /timed out/i.test(message) || /^(connect|getaddrinfo)$/.test((reason.cause as { syscall?: string })?.syscall ?? "")

const insistsOnTls = (error: SqlError): boolean =>
  serverError(error)?.routine === "ClientAuthentication" || /SSL|TLS|encrypt|insecure/i.test(serverSays(error))
