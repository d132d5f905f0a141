// A proxy to a port on loopback. Node has no timer under a millisecond, so the whole delay falls on the answers.
import { type AddressInfo, connect, createServer } from "node:net"

const listener = createServer({ noDelay: true }, (client) => {
  const server = connect({ host: "127.0.0.1", port: Number(process.argv[2]), noDelay: true })
  client.on("error", () => {}).on("close", () => server.destroy()).pipe(server)
  server.on("error", () => {})
    .on("data", (data) => setTimeout(() => client.write(data), 1))
    .on("close", () => setTimeout(() => client.end(), 1))
}).listen(0, "127.0.0.1", () => process.send!((listener.address() as AddressInfo).port))

process.on("disconnect", () => process.exit())
