/**
 * The real service and engine over an in-memory database, for testing code
 * that uses the batcher. All timing follows the `Clock`, so `TestClock` drives it.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Batcher, type Options } from "./Batcher.ts"
import type { ValidationError } from "./Errors.ts"
import { makeMemoryDatabase } from "./internal/memory.ts"
import { resolveOptions } from "./internal/service/options.ts"
import { makeService } from "./internal/service/service.ts"
import type { TestDatabaseService } from "./TestDatabase.ts"

export type * from "./TestDatabase.ts"

/**
 * Reads what the batcher wrote, and scripts what the database does next.
 *
 * @example
 * ```ts
 * const database = yield* TestDatabase
 * ```
 */
export class TestDatabase
  extends Context.Service<TestDatabase, TestDatabaseService>()("effect-pg-batcher/TestDatabase")
{}

/**
 * A `Batcher` that needs no database, with its `TestDatabase` beside it.
 *
 * @example
 * ```ts
 * yield* Batcher.Batcher.use((batcher) => batcher.insert(Users, { name: "Ann" })).pipe(Effect.provide(layerTest()))
 * ```
 */
export const layerTest = (options?: Options): Layer.Layer<Batcher | TestDatabase, ValidationError> =>
  Layer.effectContext(Effect.gen(function*() {
    const settings = yield* resolveOptions(options)
    const { controls, writer } = makeMemoryDatabase(settings.exactlyOnce !== undefined, settings)
    return Context.make(Batcher, (yield* makeService(writer, settings)).service).pipe(
      Context.add(TestDatabase, controls)
    )
  }))
