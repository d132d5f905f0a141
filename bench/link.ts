/** A server as it would be across a network. */
import { Duration, Effect } from "effect"
import type { Server } from "../test/support/server.ts"
import { startChild } from "./child.ts"
import { median } from "./drivers.ts"
import { effectClient } from "./rivals.ts"

/** Gives a URL by which each round trip to the server takes about a millisecond more. */
export const startLink = ({ port, url }: Server) =>
  Effect.map(
    startChild("bench/linkProcess.ts", String(port)),
    ({ greeting }) => Object.assign(new URL(url), { port: greeting }).href
  )

/** Timers are not exact, so the report says what the link really took. */
export const measureRoundTrip = Effect.fnUntraced(function*(url: string) {
  const sql = yield* effectClient(url)
  const trips = yield* Effect.replicateEffect(Effect.timed(sql`SELECT 1`), 200)
  return median(trips.map(([duration]) => Duration.toMillis(duration)))
}, Effect.scoped)
