/** What all jobs of one batcher share. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Limits } from "../../engine/model/limits.ts"
import type { Catalog } from "../catalog/catalog.ts"
import { system } from "../connection/names.ts"
import { bare, type Session } from "../connection/session.ts"
import type { Lookahead } from "../plan/lookahead.ts"
import type { Screens } from "../screen/screens.ts"
import type { Advice } from "./advice.ts"
import type { Inferences } from "./asking.ts"
import type { Ledger } from "./ledger.ts"

export interface Database {
  readonly catalog: Catalog
  /** For transactions whose own statements may have changed the settings or the tables. */
  readonly privateCatalog: Catalog
  readonly limits: Limits
  readonly lookahead: Lookahead
  readonly inferences: Inferences
  readonly screens: Screens
  readonly ledger: Ledger | undefined
  readonly withSession: <A, E>(use: (session: Session) => Effect.Effect<A, E>) => Effect.Effect<A, E | SqlError>
  /** Has the pool replace this connection. */
  readonly discard: (session: Session) => Effect.Effect<void>
  /** The user's own `lock_timeout` in milliseconds, or infinity. */
  readonly lockTimeout: (session: Session) => Effect.Effect<number>
  readonly advice: Advice
}

const lockTimeoutSql = system`SELECT date_part('epoch', current_setting('lock_timeout')::interval) AS seconds`

/** Asks at most once a second. */
export const makeLockTimeout = (): Database["lockTimeout"] => {
  let [millis, readAt] = [Infinity, -Infinity]
  return (session) =>
    performance.now() - readAt < 1000 ? Effect.succeed(millis) : Effect.match(session.query(bare(lockTimeoutSql)), {
      onFailure: () => millis,
      onSuccess: ({ rows }) => {
        readAt = performance.now()
        return millis = (rows[0].seconds as number) * 1000 || Infinity
      }
    })
}
