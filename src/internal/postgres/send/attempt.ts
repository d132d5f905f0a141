/** The attempts of one flush, and what each teaches the next. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../../Errors.ts"
import type { Call } from "../../engine/call.ts"
import { blameAll } from "../../engine/outcome.ts"
import type { Attempt, Outcome } from "../../engine/writer.ts"
import type { Layout } from "../../row/layout.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Tables } from "../catalog/tables.ts"
import type { Lease } from "../connection/lease.ts"
import type { Session } from "../connection/session.ts"
import { anonymous, classify, mayFollowCommit, serverError } from "../connection/sqlstate.ts"
import { staleMarker } from "../plan/guard.ts"
import type { Planner } from "../plan/lookahead.ts"
import { commandQuery, type Plan } from "../plan/plan.ts"
import { failureToPlan, mayBeStatements, unencodableCalls, unplannableCalls } from "./blame.ts"
import { commitPlan, endsWithCommit } from "./commit.ts"
import type { Ledger } from "./ledger.ts"

export interface Database {
  readonly tables: Tables
  readonly planner: Planner
  readonly ledger: Ledger | undefined
  readonly withSession: <A, E>(use: (session: Session) => Effect.Effect<A, E>) => Effect.Effect<A, E | SqlError>
  /** Has the pool replace this connection. */
  readonly discard: (session: Session) => Effect.Effect<void>
}

type Bindings = ReadonlyMap<Layout, Binding>

/** What a statement built for an older definition of its table can fail with. */
const mayBeStale = /^(22|42|0A|3F|55000)/

/**
 * Its steps are generator methods, not `Effect.gen` closures: V8 gives each
 * generator closure a map in the old generation, which would keep every row of
 * every flush alive until the next full collection.
 */
export class FlushWriter {
  /** What this flush has learnt of each table by asking: its binding, or the error that is all its calls' outcome. */
  private readonly confirmed = new Map<Layout, Binding | ValidationError | SqlError>()
  private keysCollide = false
  /** SQLSTATEs that no statement of this flush causes by itself. */
  private readonly cleared = new Set<string>()
  private readonly database: Database
  private readonly lane: number
  private readonly lease: Lease

  constructor(database: Database, lane: number, lease: Lease) {
    this.lease = lease
    this.database = database
    this.lane = lane
  }

  readonly write = (calls: ReadonlyArray<Call>, attempt: Attempt): Effect.Effect<Outcome> =>
    this.lease.use((session) => Effect.gen(() => this.writeOn(session, calls, attempt))).pipe(
      Effect.catch((error) => Effect.succeed(classify(error, calls, attempt.inDoubt))),
      Effect.map((outcome) => {
        // A retry is a while off, and a migration may come first.
        if (outcome._tag === "Unavailable" || outcome._tag === "Contended") this.confirmed.clear()
        return outcome
      })
    )

  /** Goes round again only when the failure was this writer's own doing, and it has learnt better. */
  private *writeOn(
    session: Session,
    calls: ReadonlyArray<Call>,
    attempt: Attempt
  ): Effect.fn.Return<Outcome, SqlError> {
    while (true) {
      const bindings = new Map<Layout, Binding>()
      const misfits = yield* this.bindAll(session, calls, bindings)
      if (misfits.size > 0) return { _tag: "Blamed", errors: misfits }

      const plan = this.database.planner.plan(calls, bindings, this.keysCollide)
      if (plan === undefined) {
        if (yield* this.anyChanged(session, bindings)) continue
        return unencodable(calls, bindings)
      }

      const [outcome, error] = yield* this.commit(session, plan, calls, attempt)
      const code = error && serverError(error)?.code
      if (code === "25006") yield* this.database.discard(session)
      if (outcome._tag !== "Refused" || error === undefined || code === undefined) return outcome

      if (serverError(error)!.message.includes(staleMarker)) this.confirmed.clear()
      if (mayBeStale.test(code) && (yield* this.anyChanged(session, bindings))) continue
      if (code === "21000" && !this.keysCollide) {
        this.keysCollide = true
        continue
      }
      if (!mayBeStatements(error) || this.cleared.has(code)) return outcome
      if (calls.length === 1 && calls[0].chunk === undefined) return outcome
      const { ledger } = this.database
      const ledgers = ledger && (yield* failureToPlan(session, ledger.blankClaim, error))
      const errors = ledgers ? blameAll(calls, ledgers) : yield* unplannableCalls(session, calls, bindings, error)
      if (errors.size > 0) return { _tag: "Blamed", errors }
      this.cleared.add(code)
      return outcome
    }
  }

  /** Fills `bindings`, and succeeds with the calls whose table cannot be bound. */
  private *bindAll(session: Session, calls: ReadonlyArray<Call>, bindings: Map<Layout, Binding>) {
    const misfits = new Map<Call, ValidationError | SqlError>()
    for (const layout of layoutsOf(calls)) {
      const binding = this.confirmed.get(layout) ?? this.database.tables.cached(layout)
        ?? (yield* this.confirm(session, layout))
      if (!("_tag" in binding)) bindings.set(layout, binding)
      else for (const call of calls) if (call.target === layout) misfits.set(call, binding)
    }
    return misfits
  }

  private confirm(session: Session, layout: Layout): Effect.Effect<Binding | ValidationError | SqlError, SqlError> {
    return this.database.tables.current(session, layout).pipe(
      Effect.catch((error) =>
        error._tag === "ValidationError" || classify(error, [], false)._tag === "Refused"
          ? Effect.succeed(error)
          : Effect.fail(error)
      ),
      Effect.tap((learnt) => Effect.sync(() => this.confirmed.set(layout, learnt)))
    )
  }

  private *anyChanged(session: Session, bindings: Bindings) {
    let changed = false
    for (const [layout, binding] of bindings) {
      const now = this.confirmed.get(layout) ?? (yield* this.confirm(session, layout))
      if (now !== binding) changed = true
    }
    return changed
  }

  private *commit(
    session: Session,
    plan: Plan,
    calls: ReadonlyArray<Call>,
    attempt: Attempt
  ): Effect.fn.Return<readonly [Outcome, SqlError?]> {
    const { ledger, withSession } = this.database
    // The ledger commits after the other servers do, so its silence would prove nothing of them.
    const entry = plan.distributed ? undefined : ledger?.enter(this.lane)
    const proof = entry && { claim: entry.claim, committed: withSession(entry.resolve) }
    const result = yield* Effect.result(commitPlan(session, plan, attempt, proof, checkpointsOf(calls)))
    if (Result.isSuccess(result)) {
      entry?.settle()
      return [{ _tag: "Committed", written: result.success }]
    }
    const { failure } = result
    const error = failure._tag === "SqlError" ? failure : failure.error
    if (attempt.inDoubt && (plan.distributed || failedRemoteCommit(error))) {
      attempt.resolve = undefined
      return [{ _tag: "Lost", error: anonymous(error) }]
    }
    const sentCommit = attempt.inDoubt && endsWithCommit(session, plan, proof !== undefined, checkpointsOf(calls))
    if (sentCommit && mayFollowCommit(error)) return [{ _tag: "Lost", error: anonymous(error) }]
    const outcome = classify(error, calls, attempt.inDoubt)
    if (outcome._tag === "Lost") return [outcome]
    attempt.inDoubt = false
    entry?.settle()
    const isCheckpoints = failure._tag === "CheckpointFailed" && outcome._tag === "Refused" && calls.length === 1
    return isCheckpoints ? [{ _tag: "Blamed", errors: blameAll(calls, error) }] : [outcome, error]
  }
}

/** postgres_fdw commits on the other servers one by one, so some may have. */
const failedRemoteCommit = (error: SqlError): boolean => /COMMIT TRANSACTION/.test(serverError(error)?.where ?? "")

const layoutsOf = (calls: ReadonlyArray<Call>): ReadonlySet<Layout> => {
  const layouts = new Set<Layout>()
  let last: Call["target"] | undefined
  for (const { target } of calls) {
    if (target !== last && target._tag === "Table") layouts.add(target)
    last = target
  }
  return layouts
}

export const checkpointsOf = (calls: ReadonlyArray<Call>) => {
  const queries = []
  for (const { chunk } of calls) {
    if (chunk?.checkpoint !== undefined) queries.push(commandQuery(chunk.checkpoint.statement, chunk.checkpoint.values))
  }
  return queries
}

const unencodable = (calls: ReadonlyArray<Call>, bindings: Bindings): Outcome => {
  const errors = unencodableCalls(calls, bindings)
  // A refusal tells a stream that the rest of its chunk may pass.
  for (const [{ chunk }, error] of errors) if (chunk !== undefined) return { _tag: "Refused", cause: Cause.fail(error) }
  return { _tag: "Blamed", errors }
}
