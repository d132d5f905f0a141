/**
 * The short way for a call of one row whose plan is known, on a connection that is at hand. When most rows are bad,
 * or each table has just one, every call comes this way, and must cost no more than a direct INSERT.
 *
 * It sends exactly what the general way would. Any failure that needs a second look is left to that way.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Call } from "../../engine/model/call.ts"
import type { Attempt, Outcome } from "../../engine/model/writer.ts"
import type { Binding } from "../catalog/binding.ts"
import { provesRollback } from "../connection/rollback.ts"
import type { Session } from "../connection/session.ts"
import { classify, isLockTimeout, serverError } from "../connection/sqlstate.ts"
import type { Plan } from "../plan/plan.ts"
import { mayBeOurs, mayBeStale } from "./blame.ts"
import type { Database } from "./database.ts"
import { isAlone, noteUse } from "./lookups.ts"

/** `undefined` if the call cannot go this way. */
export const expressPlan = ({ catalog, ledger, lookahead }: Database, call: Call, attempt: Attempt) => {
  if (ledger !== undefined || attempt.onlyScreens || call.target._tag !== "Table") return undefined
  const binding = catalog.cached(call.target) as Binding | undefined
  const plan = binding && lookahead.known(call, binding, attempt)
  if (plan === undefined || plan.needsBlock) return undefined
  if (isAlone(binding!)) noteUse(binding!)
  return { binding: binding!, plan }
}

/** `generalWay` is taken once the statement is known to have written nothing. */
export const sendExpress = (
  { lockTimeout, screens }: Database,
  session: Session,
  calls: ReadonlyArray<Call>,
  { binding, plan }: { readonly binding: Binding; readonly plan: Plan },
  attempt: Attempt,
  generalWay: (session: Session) => Effect.Effect<Outcome, SqlError>
): Effect.Effect<Outcome, SqlError> => {
  if (!session.pipelines || !attempt.isStillWanted() || !attempt.isInTurn()) return generalWay(session)
  attempt.statements++
  attempt.started = attempt.inDoubt = true
  return Effect.matchEffect(session.query(plan.queries[0]), {
    onSuccess: (result) => Effect.succeed<Outcome>({ _tag: "Committed", written: plan.read([result]) }),
    onFailure: (error) =>
      Effect.flatMap(provesRollback(session, error, "implicit"), (isProven): Effect.Effect<Outcome, SqlError> => {
        const outcome = classify(error, calls)
        if (!isProven) return Effect.succeed({ _tag: "Lost", error, ifNotCommitted: outcome })
        attempt.inDoubt = false
        if (serverError(error)?.code === "25006") return generalWay(session)
        if (outcome._tag !== "Refused") return Effect.succeed(outcome)
        if (plan.limitsLocks && isLockTimeout(error)) {
          return Effect.map(lockTimeout(session), (millis) => ({
            _tag: "Locked",
            error,
            blocked: new Set(calls),
            lockTimeout: millis
          }))
        }
        return mayBeStale(error, calls) || mayBeOurs(error, calls[0])
          ? generalWay(session)
          : Effect.succeed({ _tag: "Refused", cause: outcome.cause, isPredictable: screens.learn(binding, error) })
      })
  })
}
