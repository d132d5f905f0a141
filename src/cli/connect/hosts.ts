/** The servers that a connection may go to, in the order to try them, and the password for each. */
import * as fs from "node:fs"
import pgpass from "pgpass"
import { refuse } from "../refusal.ts"
import type { Keywords } from "./keywords.ts"

export interface Host {
  /** What the certificate and the password file call it, or a socket's folder. */
  readonly name: string
  readonly address: string
  readonly port: number
  /** No one named it. */
  readonly isDefault: boolean
}

const socketFolders = ["/var/run/postgresql", "/tmp"]

export const isSocket = ({ address }: Host): boolean => /^[/@]/.test(address)

export const hostsOf = ({ host, hostaddr, load_balance_hosts: balance, port = "" }: Keywords): Array<Host> => {
  const [names, addresses, ports] = [host?.split(","), hostaddr?.split(","), port.split(",")]
  const count = (names ?? addresses)?.length ?? 1
  if ((addresses ?? { length: count }).length !== count || (ports.length > 1 && ports.length !== count)) {
    refuse("The connection's host, hostaddr and port lists differ in length.")
  }
  const hosts = Array.from({ length: count }, (_, i): Array<Host> => {
    const [name, address, number] = [names?.[i].trim(), addresses?.[i].trim(), portOf(ports[i] ?? ports[0])]
    if (name || address) return [{ name: name || address!, address: address || name!, port: number, isDefault: false }]
    const sockets = socketFolders.filter((folder) => fs.existsSync(`${folder}/.s.PGSQL.${number}`))
    return ["localhost", ...sockets].map((place) => ({ name: place, address: place, port: number, isDefault: true }))
  })
  if (balance !== undefined && balance !== "disable" && balance !== "random") {
    refuse(`load_balance_hosts must be disable or random, not "${balance}".`)
  }
  const ranked = hosts.map((group, i) => ({ group, rank: balance === "random" ? Math.random() : i }))
  return ranked.sort((a, b) => a.rank - b.rank).flatMap(({ group }) => group)
}

const portOf = (text: string): number => {
  const port = text.trim() === "" ? 5432 : Number(text)
  return Number.isInteger(port) && port > 0 && port < 65_536 ? port : refuse(`The port "${text}" is not valid.`)
}

export const passwordFor = async (
  { name, port }: Host,
  user: string,
  { dbname, passfile, password }: Keywords
): Promise<string | undefined> => {
  if (password !== undefined) return password
  // The parser takes its settings only from the environment, and gives up at even an empty PGPASSWORD.
  delete process.env.PGPASSWORD
  if (passfile !== undefined) process.env.PGPASSFILE = passfile
  const find = (host: string) =>
    new Promise<string | undefined>((done) => pgpass({ host, port, user, database: dbname ?? user }, done))
  return await find(name) ?? (socketFolders.includes(name) ? find("localhost") : undefined)
}
