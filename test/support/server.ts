/** Starts a throwaway PostgreSQL on loopback, from the folder in TEST_PG_BIN or else the one that is installed. */
import { execFile } from "node:child_process"
import { existsSync } from "node:fs"
import * as fs from "node:fs/promises"
import { type AddressInfo, createServer } from "node:net"
import { tmpdir } from "node:os"
import * as path from "node:path"
import { promisify } from "node:util"
import pg from "pg"

export interface Server {
  readonly url: string
  readonly port: number
  readonly start: () => Promise<void>
  readonly stop: (mode: "fast" | "immediate") => Promise<void>
  /** Starts a copy that streams from this server, which stays up. Needs `wal_keep_size`. */
  readonly startStandby: () => Promise<Server>
  readonly promote: () => Promise<void>
  readonly clearLog: () => Promise<void>
  /** Stops it, and deletes its files. */
  readonly remove: () => Promise<void>
}

/** PostgreSQL and PgBouncer refuse to run as root. */
export const unprivileged = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : undefined

export const freePort = (): Promise<number> =>
  new Promise((resolve) => {
    const probe = createServer().listen(0, "127.0.0.1", () => {
      const { port } = probe.address() as AddressInfo
      probe.close(() => resolve(port))
    })
  })

const own = async (file: string) => unprivileged && await fs.chown(file, unprivileged.uid, unprivileged.gid)

export const scratchFolder = async (): Promise<string> => {
  const folder = await fs.mkdtemp(path.join(tmpdir(), "pg-batcher-"))
  await own(folder)
  return folder
}

/** Debian keeps the server's programs off the PATH, in a folder for each version. */
const binaries = async (): Promise<string> => {
  if (process.env.TEST_PG_BIN) return process.env.TEST_PG_BIN
  const debian = "/usr/lib/postgresql"
  const versions = (await fs.readdir(debian).catch(() => [])).sort((a, b) => Number(b) - Number(a))
  const folders = [
    ...process.env.PATH?.split(path.delimiter) ?? [],
    ...versions.map((v) => path.join(debian, v, "bin"))
  ]
  const found = folders.find((folder) => ["initdb", "initdb.exe"].some((name) => existsSync(path.join(folder, name))))
  if (found !== undefined) return found
  throw new Error(
    "PostgreSQL's initdb was not found. Install PostgreSQL 15 or later, or set TEST_PG_BIN to its bin folder"
  )
}

/** A running server may delete a file at any time. */
const copyData = async (from: string, to: string, isWanted = (_file: string) => true) => {
  await fs.mkdir(to, { mode: 0o700 })
  await own(to)
  const entries = await fs.readdir(from, { withFileTypes: true })
  await Promise.all(entries.map(async (entry) => {
    const [source, target] = [path.join(from, entry.name), path.join(to, entry.name)]
    if (entry.isDirectory()) return await copyData(source, target, isWanted)
    if (!isWanted(source)) return
    await fs.copyFile(source, target).then(() => own(target), (error) => {
      if (error.code !== "ENOENT") throw error
    })
  }))
}

/** What `pg_basebackup` does, without its need for a replication connection. */
const backUp = async (url: string, from: string, to: string) => {
  const client = new pg.Client(url).on("error", () => {})
  await client.connect()
  try {
    await client.query("SELECT pg_backup_start('standby', fast => true)")
    // A standby streams the WAL.
    await copyData(
      from,
      to,
      (file) => !file.endsWith("postmaster.pid") && !file.includes(`${path.sep}pg_wal${path.sep}`)
    )
    const { rows } = await client.query("SELECT labelfile FROM pg_backup_stop(wait_for_archive => false)")
    for (const [name, text] of [["backup_label", rows[0].labelfile], ["standby.signal", ""]]) {
      await fs.writeFile(path.join(to, name), text)
      await own(path.join(to, name))
    }
  } finally {
    await client.end()
  }
}

const runner = (bin: string, cwd: string) => async (program: string, data: string, ...args: Array<string>) => {
  await promisify(execFile)(path.join(bin, program), ["-D", data, ...args], { ...unprivileged, cwd })
}

const initdbFlags = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"]

/** Runs `initdb` once, for every server that this process or a later child starts. Gives a function that tidies up. */
export const prepareServers = async (): Promise<() => Promise<void>> => {
  const folder = await scratchFolder()
  const [bin, data] = [await binaries(), path.join(folder, "data")]
  await runner(bin, folder)("initdb", data, ...initdbFlags)
  Object.assign(process.env, { TEST_PG_BIN: bin, TEST_PG_TEMPLATE: data })
  return () => fs.rm(folder, { recursive: true })
}

export const startServer = async (settings: Record<string, string> = {}): Promise<Server> => {
  const folder = await scratchFolder()
  const run = runner(await binaries(), folder)
  // A server and its standbys share the folder, which goes with the last of them.
  const ports = new Set<number>()

  const launch = async (fill: (data: string) => Promise<void>, settings: Record<string, string>): Promise<Server> => {
    const port = await freePort()
    const url = `postgres://postgres@127.0.0.1:${port}/postgres`
    const [data, log] = [path.join(folder, `data-${port}`), path.join(folder, `log-${port}`)]
    const server: Server = {
      url,
      port,
      start: () => run("pg_ctl", data, "-w", "-l", log, "start"),
      stop: (mode) => run("pg_ctl", data, "-w", "-m", mode, "stop"),
      startStandby: () =>
        launch((to) => backUp(url, data, to), { primary_conninfo: `host=127.0.0.1 port=${port} user=postgres` }),
      promote: () => run("pg_ctl", data, "-w", "promote"),
      clearLog: () => fs.truncate(log),
      remove: async () => {
        await server.stop("immediate").catch(() => {})
        ports.delete(port)
        for (const file of ports.size > 0 ? [data, log] : [folder]) await fs.rm(file, { recursive: true, force: true })
      }
    }
    ports.add(port)
    try {
      await fill(data)
      const all = { listen_addresses: "127.0.0.1", port, unix_socket_directories: "", ...settings }
      const lines = Object.entries(all).map(([name, value]) => `${name} = '${value}'\n`)
      await fs.appendFile(path.join(data, "postgresql.conf"), lines.join(""))
      await server.start()
      return server
    } catch (error) {
      await server.remove()
      throw error
    }
  }

  const template = process.env.TEST_PG_TEMPLATE
  return await launch((data) => template ? copyData(template, data) : run("initdb", data, ...initdbFlags), settings)
}
