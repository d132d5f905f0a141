/** A loopback proxy in front of a server that the tests started, for breaking connections at chosen moments. */
import { type AddressInfo, connect, createServer, type Socket } from "node:net"

/**
 * - `dropAnswer`: forwards the request, and cuts the connection when the server has finished answering.
 * - `dropRequest`: cuts the connection instead of forwarding.
 * - `abandon`: forwards the request and cuts the client off at once, leaving the server at work.
 * - `hold`: cuts the client off, and keeps the request to deliver when `release` is called.
 */
export type Sabotage = "dropAnswer" | "dropRequest" | "abandon" | "hold"

const readyForQuery = Buffer.from("Z\0\0\0\x05")

export const startProxy = async (port: number, delayMillis = 0) => {
  const sockets = new Set<Socket>()
  const forgetters = new Set<() => void>()
  const held: Array<() => Promise<void>> = []
  let choose: (request: Buffer) => Sabotage | undefined = () => undefined
  let watcher: (answer: Buffer) => void = () => {}
  let silent = false
  let ended = 0
  let roundTrips = 0

  const forward = (to: Socket, data: Buffer) =>
    delayMillis > 0 ? void setTimeout(() => to.write(data), delayMillis) : void to.write(data)

  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect({ port, host: "127.0.0.1", noDelay: true })
    let sabotage: Sabotage | undefined
    forgetters.add(() => sabotage = "dropRequest")
    for (const socket of [client, server]) {
      sockets.add(socket)
      socket.on("error", () => {}).on("close", () => sockets.delete(socket))
    }
    client.on("close", () => sabotage === "abandon" || sabotage === "hold" || server.destroy())
    server.on("close", () => {
      ended++
      client.end()
    })
    client.on("data", (data: Buffer) => {
      if (silent) return
      sabotage ??= choose(data)
      if (sabotage === "hold") {
        held.push(() => new Promise((resolve) => server.once("close", () => resolve()).write(data)))
      } else if (sabotage !== "dropRequest") forward(server, data)
      if (sabotage !== undefined && sabotage !== "dropAnswer") client.destroy()
    })
    server.on("data", (data: Buffer) => {
      if (silent) return
      watcher(data)
      const finished = data.subarray(-6, -1).equals(readyForQuery)
      if (finished) roundTrips++
      if (sabotage === undefined) forward(client, data)
      else if (finished) server.destroy()
    })
  })
  await new Promise<void>((resolve) => listener.listen(0, "127.0.0.1", resolve))

  const cut = () => sockets.forEach((socket) => socket.destroy())
  return {
    url: `postgres://postgres@127.0.0.1:${(listener.address() as AddressInfo).port}/postgres`,
    roundTrips: () => roundTrips,
    /** How many connections to the server have ended. */
    ended: () => ended,
    /** Shows what the server sends from now on. */
    watch: (next: typeof watcher) => void (watcher = next),
    /** Sends new connections to another server that the tests started. */
    repoint: (to: number) => void (port = to),
    /** Decides what happens to each request from now on. */
    sabotage: (chooser: typeof choose) => void (choose = chooser),
    /** Sabotages the next request that holds this text, and returns a way to ask whether one came. */
    once: (text: string, how: Sabotage) => {
      let fired = false
      choose = (request) => !fired && (fired = request.includes(text)) ? how : undefined
      return () => fired
    },
    /** Delivers the held requests, and waits for the server to finish with them. */
    release: () => Promise.all(held.splice(0).map((deliver) => deliver())),
    /** Passes nothing on in either direction, and closes nothing. */
    silence: (on: boolean) => void (silent = on),
    /** As a balancer does with idle connections: each of those that are open is cut when it is next used. */
    forget: () => forgetters.forEach((forget) => forget()),
    cut,
    close: () => {
      listener.close()
      cut()
    }
  }
}
