/**
 * A scoped service that gathers concurrent writes into shared transactions,
 * and tells each caller its own outcome once its rows have committed.
 */
import type { PgClient } from "@effect/sql-pg/PgClient"
import * as Config from "effect/Config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { Options, Service } from "./Api.ts"
import type { ValidationError } from "./Errors.ts"
import { makeDropIn, withClientDefaults } from "./internal/client/dropIn.ts"
import { inBatchOf } from "./internal/client/resolvers.ts"
import { pgClientKey } from "./internal/postgres/connection/driver.ts"
import { makePostgresWriter } from "./internal/postgres/postgres.ts"
import { captureSettings, mergeSettings } from "./internal/row/localSettings.ts"
import { resolveOptions } from "./internal/service/options.ts"
import { CurrentSettings } from "./internal/service/sender.ts"
import { makeService } from "./internal/service/service.ts"

export type * from "./Api.ts"

/**
 * The service's key.
 *
 * @example
 * ```ts
 * const batcher = yield* Batcher.Batcher
 * ```
 */
export class Batcher extends Context.Service<Batcher, Service>()("effect-pg-batcher/Batcher") {}

/**
 * Starts a batcher on the `SqlClient` in the context. Closing the scope
 * refuses new calls and drains the accepted ones, for up to `drainTimeout`.
 *
 * @example
 * ```ts
 * const patient = yield* Batcher.make({ linger: "5 millis" })
 * ```
 */
export const make: (
  options?: Options
) => Effect.Effect<Service, ValidationError | SqlError, SqlClient | Scope.Scope> = Effect.fnUntraced(
  function*(options) {
    const settings = yield* resolveOptions(options)
    return (yield* makeService(yield* makePostgresWriter(settings), settings)).service
  }
)

/**
 * `make`, as a layer.
 *
 * @example
 * ```ts
 * const live = Batcher.layer({ tables: [Users] }).pipe(
 *   Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") }))
 * )
 * ```
 */
export const layer = (options?: Options): Layer.Layer<Batcher, ValidationError | SqlError, SqlClient> =>
  Layer.effect(Batcher, make(options))

/**
 * A `SqlClient` and a `PgClient` whose simple writes are batched, and their `Batcher`. All else goes to the `PgClient`
 * beneath. By default it has `ordered: false`, no `flushTimeout`, and no retries through an outage.
 *
 * @example
 * ```ts
 * const database = Batcher.layerClient().pipe(
 *   Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") }))
 * )
 * ```
 */
export const layerClient = (
  options?: Options
): Layer.Layer<Batcher | SqlClient | PgClient, ValidationError | SqlError, PgClient> =>
  Layer.effectContext(Effect.gen(function*() {
    const [base, settings] = [yield* pgClientKey, yield* resolveOptions(withClientDefaults(options))]
    const writer = yield* Effect.provideService(makePostgresWriter(settings), SqlClient, base)
    const { run, service } = yield* makeService(writer, settings)
    const client = yield* makeDropIn(base, writer, run)
    return Context.make(Batcher, service).pipe(Context.add(SqlClient, client), Context.add(pgClientKey, client))
  }))

/** The options, each given as it is or as a `Config`. */
export type ConfigOptions = { readonly [K in keyof Options]?: Options[K] | Config.Config<Options[K]> }

/**
 * `layer`, with options read from `Config`.
 *
 * @example
 * ```ts
 * const live = Batcher.layerConfig({ maxRows: Config.Int("MAX_ROWS"), exactlyOnce: true })
 * ```
 */
export const layerConfig = (
  options: ConfigOptions | Config.Config<Options>
): Layer.Layer<Batcher, Config.ConfigError | ValidationError | SqlError, SqlClient> => {
  const config = Config.isConfig(options) ? options : Config.all(Object.fromEntries(
    Object.entries(options).map(([key, value]) => [key, Config.isConfig(value) ? value : Config.succeed(value)])
  ))
  return Layer.effect(Batcher, Effect.flatMap(config as Config.Config<Options>, make))
}

/** PostgreSQL settings by name, such as `role`, `search_path` or an app's own `app.tenant`. */
export type Settings = Readonly<Record<string, string | number | boolean | bigint>>

/**
 * Each call made inside the effect ends as if its transaction had begun with `set_config(name, value, true)` for each
 * setting, and so does every statement through `layerClient`. No other sees them. Nested uses merge; the inner value wins.
 *
 * @example
 * ```ts
 * yield* batcher.insert(Users, { name: "Ann" }).pipe(Batcher.withSettings({ "app.tenant": "acme", role: "member" }))
 * ```
 */
export const withSettings: {
  (settings: Settings): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  <A, E, R>(self: Effect.Effect<A, E, R>, settings: Settings): Effect.Effect<A, E, R>
} = dual(2, <A, E, R>(self: Effect.Effect<A, E, R>, settings: Settings) => {
  const own = captureSettings(settings)
  return Effect.updateContext(self, (context: Context.Context<R>) => {
    const all = mergeSettings(Context.get(context, CurrentSettings), own)
    return all === undefined ? context : inBatchOf(Context.add(context, CurrentSettings, all), all.key)
  })
})
