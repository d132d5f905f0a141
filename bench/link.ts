/** A server as it would be across a network. */
import { Effect } from "effect"
import type { Server } from "../test/support/server.ts"
import { startChild } from "./child.ts"

/** Gives a URL by which each round trip to the server takes about a millisecond more. */
export const startLink = ({ port, url }: Server) =>
  Effect.map(
    startChild("bench/linkProcess.ts", String(port)),
    ({ greeting }) => Object.assign(new URL(url), { port: greeting }).href
  )
