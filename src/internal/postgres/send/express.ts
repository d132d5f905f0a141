/**
 * The short way, for the usual flush: rows of one table whose plan has a template. It is one prepared statement, with no
 * grouping, planning or generator. These hold:
 *
 * - It sends exactly what the general way would, guard included, so a stale template fails before it writes.
 * - It is in doubt from just before the statement is sent until there is proof of rollback.
 * - It decides only what needs no further question. Any other refusal goes to the general way's `secondLook`.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Call } from "../../engine/model/call.ts"
import type { Attempt, Outcome } from "../../engine/model/writer.ts"
import type { Binding } from "../catalog/binding.ts"
import { provesRollback } from "../connection/rollback.ts"
import type { Session } from "../connection/session.ts"
import { anonymous, classify, isLockTimeout, serverError } from "../connection/sqlstate.ts"
import type { Plan } from "../plan/plan.ts"
import { mayBeOurs, mayBeStale } from "./blame.ts"
import type { Database } from "./database.ts"
import { isAlone, noteUse } from "./lookups.ts"
import type { Request } from "./requests.ts"

export interface Express {
  readonly binding: Binding
  readonly plan: Plan
}

export type Refused = Extract<Outcome, { readonly _tag: "Refused" }>

export interface GeneralWay {
  secondLook(
    session: Session,
    request: Request,
    attempt: Attempt,
    error: SqlError,
    refused: Refused
  ): Effect.Effect<Outcome, SqlError>
}

/** `undefined` if the calls cannot go this way. */
export const expressFor = (
  { catalog, ledger, lookahead }: Database,
  calls: ReadonlyArray<Call>,
  attempt: Attempt
): Express | undefined => {
  const { subject } = calls[0]
  if (ledger !== undefined || attempt.onlyScreens || subject._tag !== "Table") return undefined
  if (attempt.passed.some((other) => other !== subject)) return undefined
  const binding = catalog.cached(subject) as Binding | undefined
  const plan = binding && lookahead.known(calls, binding, attempt)
  if (plan === undefined) return undefined
  if (isAlone(binding!)) noteUse(binding!)
  return { binding: binding!, plan }
}

export const sendExpress = (
  database: Database,
  session: Session,
  calls: ReadonlyArray<Call>,
  { binding, plan }: Express,
  attempt: Attempt,
  general: GeneralWay
): Effect.Effect<Outcome, SqlError> => {
  attempt.statements++
  attempt.started = attempt.inDoubt = true
  return Effect.matchEffect(session.query(plan.queries[0]), {
    onSuccess: (result) => Effect.succeed<Outcome>({ _tag: "Committed", written: plan.read([result]) }),
    onFailure: (error) =>
      Effect.flatMap(provesRollback(session, error, "implicit"), (isProven): Effect.Effect<Outcome, SqlError> => {
        const outcome = classify(error, calls)
        const isOurTimeout = plan.limitsLocks && isLockTimeout(error)
        if (!isProven) return Effect.succeed({ _tag: "Lost", error: anonymous(error), ifNotCommitted: outcome })
        attempt.inDoubt = false
        if (serverError(error)?.code === "25006") return Effect.as(database.discard(session), outcome)
        if (outcome._tag !== "Refused") return Effect.succeed(outcome)
        if (calls.length > 1 || isOurTimeout || mayBeStale(error, calls) || mayBeOurs(error, calls[0])) {
          const request = { operations: calls, profiles: new Map([[calls[0].subject, binding]]), plan }
          return general.secondLook(session, request, attempt, error, outcome)
        }
        const isPredictable = database.screens.learn(binding, error)
        return Effect.succeed({ _tag: "Refused", cause: outcome.cause, isPredictable })
      })
  })
}
