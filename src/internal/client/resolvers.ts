/**
 * Keeps a `SqlResolver` from batching requests that have different settings, since it runs a batch in the context of its
 * first request. It does keep apart the requests of different transactions, so settings pose as one. The key that it
 * reads is not public, so `layerClient` checks that this works.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as SqlResolver from "effect/sql/SqlResolver"
import { Recent } from "../row/recent.ts"

const InnermostTransaction = Context.Reference<object | undefined>("effect/sql/CurrentTransactionService", {
  defaultValue: () => undefined
})

const Batch = Context.Service<object>("effect-pg-batcher/ResolverBatch")

const batches = new Recent<string, object>()

/** Requests with an equal `key` may still share a batch, unless they are in a transaction, which this hides. */
export const inBatchOf = <R>(context: Context.Context<R>, key: string): Context.Context<R> => {
  const batch = Context.get(context, InnermostTransaction) === undefined ? batches.obtain(key, () => ({})) : {}
  return Context.add(Context.add(context, InnermostTransaction, Batch), Batch, batch)
}

export const keepsBatchesApart = (): boolean => {
  const resolver = SqlResolver.void({ Request: Schema.Void, execute: () => Effect.succeed([]) })
  const [a, b] = ["a", "b"].map((key) => resolver.batchKey({ context: inBatchOf(Context.empty(), key) } as never))
  return a !== b
}
