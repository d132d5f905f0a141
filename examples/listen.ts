// The HTTP server of the two Effect examples. It has nothing to do with the batcher.
import { NodeHttpServer } from "@effect/platform-node"
import { Config } from "effect"
import { createServer } from "node:http"

const makeServer = () => {
  const server = createServer()
  // A busy keep-alive connection would hold a closing server open, so after a signal each gets one last request.
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => server.maxRequestsPerSocket = 1)
  return server
}

export const listen = NodeHttpServer.layerConfig(makeServer, {
  host: Config.succeed("127.0.0.1"),
  port: Config.withDefault(Config.Port("PORT"), 3000)
})
