/** The span of a flush. It never holds a row's values, or an error's message, which could quote them. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Tracer from "effect/Tracer"
import type { Call } from "../model/call.ts"

export interface FlushSpan {
  readonly note: (name: string, value: unknown) => void
  /** `failure` is the kind of error that some call ended with. */
  readonly end: (failure: string | undefined) => void
}

export type StartSpan = (calls: ReadonlyArray<Call>, attributes: Record<string, unknown>) => FlushSpan | undefined

const maxLinks = 32

const linksTo = (calls: ReadonlyArray<Call>): ReadonlyArray<Tracer.SpanLink> => {
  const spans = new Set<Tracer.AnySpan>()
  for (let i = 0; i < calls.length && spans.size < maxLinks; i++) {
    const { span } = calls[i]
    if (span !== undefined) spans.add(span)
  }
  return Array.from(spans, (span) => ({ span, attributes: {} }))
}

const harmlessly = (trace: () => void): void => {
  try {
    trace()
  } catch {
    // A broken tracer must not cost callers their outcomes.
  }
}

/** OpenTelemetry's attributes for a database client. */
const databaseAttributes = (calls: ReadonlyArray<Call>, database: string | undefined) => {
  const labels = new Set(calls.map(({ subject }) => subject._tag === "Table" ? subject.label : undefined))
  const [table] = labels
  return {
    "db.system.name": "postgresql",
    "db.operation.name": labels.has(undefined) ? "BATCH" : "INSERT",
    ...database !== undefined && { "db.namespace": database },
    ...labels.size === 1 && table !== undefined && { "db.collection.name": table },
    ...calls.length > 1 && { "db.operation.batch.size": calls.length }
  }
}

/** `undefined` if there is no tracer to see the spans. */
export const spansIn = (
  context: Context.Context<never>,
  clock: Clock.Clock,
  database: string | undefined
): StartSpan | undefined => {
  if (Context.get(context, Tracer.Tracer) === Context.get(Context.empty(), Tracer.Tracer)) return undefined
  const run = Effect.runSyncExitWith(context)
  return (calls, own) => {
    const attributes = { ...databaseAttributes(calls, database), ...own }
    const made = run(
      Effect.makeSpan("pg_batcher.flush", { root: true, kind: "client", attributes, links: linksTo(calls) })
    )
    if (Exit.isFailure(made)) return undefined
    const span = made.value
    return {
      note: (name, value) => harmlessly(() => span.attribute(name, value)),
      end: (failure) =>
        harmlessly(() => {
          if (failure !== undefined) span.attribute("error.type", failure)
          span.end(clock.currentTimeNanosUnsafe(), failure === undefined ? Exit.void : Exit.fail(new Error(failure)))
        })
    }
  }
}
