/** Gathers libpq's connection keywords from where `psql` does: the URL, then a service file, then the environment. */
import * as fs from "node:fs"
import { homedir } from "node:os"
import * as path from "node:path"
import { parse } from "pg-connection-string"
import { refuse } from "../refusal.ts"
import { warn } from "../terminal.ts"

/** Each keyword that is honoured or refused, and its variable. */
const variables = {
  host: "PGHOST",
  hostaddr: "PGHOSTADDR",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  passfile: "PGPASSFILE",
  service: "PGSERVICE",
  options: "PGOPTIONS",
  application_name: "PGAPPNAME",
  connect_timeout: "PGCONNECT_TIMEOUT",
  target_session_attrs: "PGTARGETSESSIONATTRS",
  load_balance_hosts: "PGLOADBALANCEHOSTS",
  sslmode: "PGSSLMODE",
  requiressl: "PGREQUIRESSL",
  sslrootcert: "PGSSLROOTCERT",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslpassword: undefined,
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  channel_binding: "PGCHANNELBINDING",
  gssencmode: "PGGSSENCMODE",
  require_auth: "PGREQUIREAUTH",
  requirepeer: "PGREQUIREPEER",
  replication: undefined
} as const

export type Keywords = { readonly [Keyword in keyof typeof variables]?: string }

type Given = Record<string, string | undefined>

/** These change neither where the rows go nor who may see them. */
const harmless =
  /^(keepalives.*|tcp_user_timeout|client_encoding|fallback_application_name|ssl(compression|sni|negotiation)|uselibpqcompat)$/

/** Throws if a keyword cannot be honoured. */
export const gatherKeywords = (url: string | undefined): Keywords => {
  const given = withValues(url === undefined ? {} : /^postgres(ql)?:\/\//i.test(url) ? fromUrl(url) : fromPairs(url))
  const environment = withValues(
    Object.fromEntries(Object.entries(variables).map(([keyword, name]) => [keyword, name && process.env[name]]))
  )
  const service = given.service ?? environment.service
  const keywords = { ...environment, ...service === undefined ? {} : withValues(fromService(service)), ...given }
  for (const [keyword, value] of Object.entries(keywords)) check(keyword, value!)
  return keywords
}

const withValues = (given: Given): Given => Object.fromEntries(Object.entries(given).filter(([, value]) => value))

const check = (keyword: string, value: string): void => {
  const variable = (variables as Given)[keyword]
  const name = variable !== undefined && process.env[variable] === value ? variable : keyword
  const isDemand = /^(require_auth|requirepeer|sslcrldir)$/.test(keyword)
    || (keyword === "gssencmode" && value === "require")
    || (keyword === "replication" && !/^(0|off|false|no)$/.test(value))
  if (isDemand) refuse(`The connection setting ${name} is not supported. Take it out.`)
  // Other drivers' ways to choose where a table is found.
  if (/^(schema|currentSchema|search_path|database|db)$/.test(keyword) && value !== "public") {
    refuse(`The connection setting ${keyword} is not libpq's. Use dbname for a database, and --table SCHEMA.NAME.`)
  }
  if (keyword === "channel_binding" && value === "require") {
    warn(`The connection does not use channel binding, though ${name} asks for it.`)
  }
  if (!Object.hasOwn(variables, keyword) && !harmless.test(keyword) && value !== "public") {
    warn(`The connection setting "${keyword}" is not known, and has no effect.`)
  }
}

/** The parser takes one host, so it is given each in turn. It would read certificate files, so it gets no query. */
const fromUrl = (url: string): Given => {
  const [, login = "", hosts, database = "", query = ""] = /^[^/]*\/\/([^/?]*@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s
    .exec(url)!
  try {
    const parts = hosts.split(",").map((host) => {
      const isUnnamed = host === "" || host.startsWith(":")
      const parsed = parse(`postgres://${login}${isUnnamed ? "unnamed" : ""}${host}/`)
      return { ...parsed, host: isUnnamed ? "" : parsed.host }
    })
    const list = (items: ReadonlyArray<string | null | undefined>) => items.some(Boolean) ? items.join() : undefined
    const { ssl, ...parameters } = Object.fromEntries(new URLSearchParams(query))
    return {
      host: list(parts.map(({ host }) => host)),
      port: list(parts.map(({ port }) => port)),
      user: parts[0].user,
      password: parts[0].password,
      dbname: decodeURIComponent(database),
      sslmode: ssl === "true" || ssl === "1" ? "require" : undefined,
      ...parameters
    }
  } catch {
    return refuse(
      "The connection URL is not valid. In a password, write characters such as / ? # % as %2F %3F %23 %25."
    )
  }
}

const fromPairs = (text: string): Given => {
  const pair = /\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)*))\s*/gsy
  if (text.replace(pair, "") !== "") {
    refuse(`The database must be given as postgres://user@host:port/name, or as pairs such as "host=db dbname=app".`)
  }
  return Object.fromEntries(
    Array.from(text.matchAll(pair), ([, keyword, quoted, bare]) => [keyword, (quoted ?? bare).replace(/\\(.)/gs, "$1")])
  )
}

/** Where libpq keeps a user's certificates, and on Windows the service file. */
export const userFolder = (): string =>
  process.platform === "win32"
    ? path.join(process.env.APPDATA ?? "", "postgresql")
    : path.join(homedir(), ".postgresql")

const fromService = (service: string): Given => {
  const { PGSERVICEFILE, PGSYSCONFDIR } = process.env
  const files = [
    PGSERVICEFILE || path.join(process.platform === "win32" ? userFolder() : homedir(), ".pg_service.conf"),
    path.join(PGSYSCONFDIR || "/etc/postgresql-common", "pg_service.conf")
  ]
  for (const file of files.filter((name) => fs.existsSync(name))) {
    const lines = fs.readFileSync(file, "utf8").split("\n").map((line) => line.trim())
    const start = lines.indexOf(`[${service}]`) + 1
    if (start === 0) continue
    const end = lines.findIndex((line, i) => i >= start && line.startsWith("["))
    const pairs = lines.slice(start, end < 0 ? undefined : end).filter((line) => /^[^#]/.test(line)).map((line) =>
      /^(?!service=)(\w+)=(.*)$/.exec(line)?.slice(1)
        ?? refuse(`The service "${service}" in ${file} has a line that is not KEYWORD=VALUE.`)
    )
    // The first of two values counts.
    return Object.fromEntries(pairs.toReversed())
  }
  return refuse(`The service "${service}", from PGSERVICE or the URL, is not defined in ${files.join(" or ")}.`)
}
