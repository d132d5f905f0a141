/** Each test loads one row, and the row records how its connection was made. Skipped without OpenSSL 3. */
import { afterAll, beforeAll, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync, spawnSync } from "node:child_process"
import * as fs from "node:fs"
import pg from "pg"
import { runCli } from "../../support/cli.ts"
import { freePort, scratchFolder, startServer, unprivileged } from "../../support/server.ts"

const hasOpenSsl = /^OpenSSL [3-9]/.test(spawnSync("openssl", ["version"]).stdout ?? "")

let folder, server, standby, admin, deadPort

const write = (name, text, mode = 0o600) => {
  fs.writeFileSync(`${folder}/${name}`, text, { mode })
  if (unprivileged) fs.chownSync(`${folder}/${name}`, unprivileged.uid, unprivileged.gid)
}

const certify = (name, subject, ...more) => {
  const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", `${name}.key`]
  const args = ["req", "-x509", ...key, "-subj", `/CN=${subject}`, "-out", `${name}.crt`, ...more]
  execFileSync("openssl", args, { cwd: folder, stdio: "pipe", ...unprivileged })
}

beforeAll(async () => {
  folder = await scratchFolder()
  const signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
  certify("ca", "authority")
  certify("server", "localhost", ...signed, "-addext", "subjectAltName=DNS:localhost")
  certify("client", "by_cert", ...signed)
  write(
    "hba",
    [
      "local all all trust",
      "host all,replication postgres all trust",
      "host all by_password all scram-sha-256",
      "hostssl all by_tls all trust",
      "hostssl all by_cert all cert"
    ].join("\n")
  )
  server = await startServer({
    fsync: "off",
    wal_keep_size: "64MB",
    ssl: "on",
    ssl_cert_file: `${folder}/server.crt`,
    ssl_key_file: `${folder}/server.key`,
    ssl_ca_file: `${folder}/ca.crt`,
    hba_file: `${folder}/hba`,
    unix_socket_directories: folder
  })
  admin = new pg.Client(server.url)
  await admin.connect()
  await admin.query(`
    CREATE ROLE by_password SUPERUSER LOGIN PASSWORD 'a:b@c'; CREATE ROLE by_tls SUPERUSER LOGIN;
    CREATE ROLE by_cert SUPERUSER LOGIN;
    CREATE FUNCTION way() RETURNS text RETURN (
      SELECT CASE WHEN ssl THEN 'tls' WHEN inet_server_port() IS NULL THEN 'socket' ELSE 'plain' END
      FROM pg_stat_ssl WHERE pid = pg_backend_pid());
    CREATE TABLE t (n int, how text DEFAULT current_user || ' ' || way())`)
  standby = await server.startStandby()
  deadPort = await freePort()
  const line = `*:${server.port}:postgres:by_password:a\\:b@c\n`
  write(".pgpass", `# comment\nother:*:*:*:wrong\n${line}`)
  write("passwords", line)
  write("open", line, 0o644)
  write("services", `[other]\nport=1\n[app]\nhost=${folder}\nport=${server.port}\nuser=by_tls\ndbname=postgres\n`)
  write("data.csv", "n\n1\n")
})

afterAll(async () => {
  await admin?.end()
  await standby?.remove()
  await server?.remove()
  fs.rmSync(folder, { recursive: true })
})

const fill = (text) =>
  text.replaceAll("%DIR", encodeURIComponent(folder)).replaceAll("DIR", folder).replaceAll("DEAD", deadPort)
    .replaceAll("STANDBY", standby.port).replaceAll("PORT", server.port)

const at = (user, query = "", host = "localhost") => `postgres://${user}@${host}:PORT/postgres?${query}`
const both = "postgres://postgres@127.0.0.1:STANDBY,127.0.0.1:PORT/postgres"
const root = "sslrootcert=DIR/ca.crt"

for (const [url, env, expected] of [
  [at("by_password"), { HOME: "DIR" }, "by_password plain"],
  [at("by_password"), { PGPASSFILE: "DIR/passwords", PGPASSWORD: "" }, "by_password plain"],
  [at("by_password"), { PGPASSFILE: "DIR/open" }, /group or world access[^]*password/],
  [at("by_password:a%3Ab%40c"), { PGPASSWORD: "wrong" }, "by_password plain"],
  ["postgres://postgres@/postgres?host=DIR&port=PORT", {}, "postgres socket"],
  ["postgresql://postgres@%DIR:PORT/postgres", { PGSSLMODE: "require" }, "postgres socket"],
  ["host=DIR port = PORT user='by_tls' dbname=postgres", {}, "by_tls socket"],
  ["postgres://postgres@127.0.0.1:DEAD,127.0.0.1:PORT/postgres", {}, "postgres plain"],
  ["", { PGHOST: "127.0.0.1,DIR", PGPORT: "DEAD,PORT", PGUSER: "postgres" }, "postgres socket"],
  [`${both}?target_session_attrs=read-write`, {}, "postgres plain"],
  [at("postgres"), { PGTARGETSESSIONATTRS: "standby" }, /does not fit target_session_attrs=standby/],
  [at("by_tls"), { PGSSLROOTCERT: "DIR/ca.crt" }, "by_tls tls"],
  [at("by_tls"), {}, /certificate.*sslrootcert.*sslmode=no-verify/],
  [at("postgres", "sslmode=require"), {}, /certificate.*sslrootcert.*sslmode=no-verify/],
  [at("postgres", "sslmode=prefer"), {}, /certificate.*sslrootcert.*sslmode=no-verify/],
  [at("by_tls", "sslmode=no-verify"), {}, "by_tls tls"],
  [at("by_tls", `sslmode=verify-full&${root}`, "127.0.0.1"), {}, /does not match.*sslrootcert.*no-verify/],
  [at("by_tls", `sslmode=verify-ca&${root}`, "127.0.0.1"), {}, "by_tls tls"],
  [at("by_cert", `${root}&sslcert=DIR/client.crt&sslkey=DIR/client.key`), {}, "by_cert tls"],
  [at("by_tls", "sslrootcert=DIR/none"), {}, /Cannot read the sslrootcert file/],
  [at("by_tls", root), { PGHOSTADDR: "127.0.0.1" }, "by_tls tls"],
  [at("postgres", "", "%DIR"), { PGHOSTADDR: "127.0.0.1" }, "postgres plain"],
  ["", { PGSERVICE: "app", PGSERVICEFILE: "DIR/services", PGPORT: "DEAD" }, "by_tls socket"],
  [at("postgres"), { PGSERVICE: "none" }, /service "none".* is not defined/],
  [at("postgres", "schema=other"), {}, /schema is not libpq's/],
  [at("postgres"), { PGGSSENCMODE: "require" }, /PGGSSENCMODE is not supported/]
]) {
  const settings = [url, ...Object.entries(env).map((pair) => pair.join("="))].join(" ")
  it.live.skipIf(!hasOpenSsl)(`${settings} gives ${expected}`, () =>
    Effect.gen(function*() {
      const filled = Object.fromEntries(Object.entries(env).map(([name, value]) => [name, fill(value)]))
      const { status, stderr } = yield* runCli(["load", `${folder}/data.csv`, "--table", "t"], {
        HOME: `${folder}/nobody`,
        DATABASE_URL: fill(url),
        ...filled
      })
      const { rows } = yield* Effect.promise(() => admin.query("DELETE FROM t RETURNING how"))
      expect([status, stderr, rows]).toEqual(
        typeof expected === "string" ? [0, "", [{ how: expected }]] : [1, expect.stringMatching(expected), []]
      )
    }))
}
