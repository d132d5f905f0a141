/** Sends operations as a person would: one at a time, each as the plain statement, on a table that has just been looked up. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { ValidationError, WriteError } from "../../../Errors.ts"
import { Rounds } from "../../engine/job/rounds.ts"
import { type Call, operationsIn, type Subject, type Written } from "../../engine/model/call.ts"
import type { Profile } from "../catalog/binding.ts"
import { bare, type Session } from "../connection/session.ts"
import { switchSettings } from "../connection/switching.ts"
import { makePlan, type Plan } from "../plan/plan.ts"
import { unencodableCalls } from "./blame.ts"
import type { Sending, Sequel } from "./commit.ts"
import type { Database } from "./database.ts"
import type { Request } from "./requests.ts"
import { Setback } from "./staging.ts"

/** The session must have the call's settings. */
export const planPlainly = Effect.fnUntraced(function*(
  { inferences, privateCatalog }: Database,
  session: Session,
  call: Call
): Effect.fn.Return<Plan, SqlError | ValidationError> {
  const { subject } = call
  const profiles = new Map<Subject, Profile>()
  if (subject._tag === "Table") {
    profiles.set(subject, yield* privateCatalog.currentShape(session, subject, call.rows.length))
  }
  const invalid = unencodableCalls([call], profiles).get(call)
  if (invalid !== undefined) return yield* invalid
  return yield* inferences.using(
    profiles,
    () => ({ session, isInBlock: true, lockMillis: undefined }),
    (inferred) => makePlan([call], profiles, {
      inferred,
      naming: privateCatalog.naming,
      stage: undefined,
      ownsTransaction: false,
      style: "plain",
      predicts: false,
      watches: false,
      lockMillis: undefined,
      mustNotStall: false,
      mayWait: false
    })
  )
})

export const sendPlainly = (session: Session, { queries, read }: Plan): Effect.Effect<Written, SqlError> =>
  Effect.map(session.all(queries), read)

/** The call has failed, perhaps because its statements' types have changed. */
export const forgetTypes = ({ inferences }: Database, call: Call): void => {
  for (const { subject } of operationsIn(call)) if (subject._tag === "Statement") inferences.forget(subject)
}

/** All the stages of an atomic call, in a transaction that is open. */
export const writeStagesPlainly = Effect.fnUntraced(function*(
  database: Database,
  session: Effect.Effect<Session, SqlError>,
  call: Call
): Effect.fn.Return<Written, WriteError> {
  const rounds = new Rounds([call], database.limits)
  while (true) {
    if (rounds.failed.size > 0) return yield* Effect.failCause(call.atomic!.failure!)
    const round = rounds.next(() => false)
    if (round.length === 0) return rounds.written
    const results: Array<Written> = []
    for (const { operation } of round) {
      const plan = yield* planPlainly(database, yield* session, operation)
      results.push(yield* sendPlainly(yield* session, plan))
    }
    rounds.take(round, {
      counts: results.flatMap(({ counts }) => counts),
      returned: results.flatMap(({ counts, returned }) => Array.from(counts, (_, i) => returned[i]))
    })
  }
})

/** The same in a transaction of the batcher's own, whose plan holds only the call's settings. */
export const oneByOne = (
  { calls: [call], database, session }: Sending
): { readonly request: Request; readonly sequel: Sequel<Setback> } => {
  const plan: Plan = {
    queries: call.settings === undefined ? [] : [switchSettings(undefined, call.settings, false)],
    read: () => ({ counts: [], returned: [] }),
    predicted: undefined,
    premise: undefined,
    preamble: [],
    closing: [],
    guardIfLate: undefined,
    isBare: false,
    writes: call.atomic!.operations.length,
    limitsLocks: false,
    takesTurns: false,
    needsBlock: true,
    hasSettings: true,
    distributed: false,
    commitsEarly: false
  }
  forgetTypes(database, call)
  let isDistributed = true
  const stages = Effect.tap(
    writeStagesPlainly(database, Effect.succeed(session), call),
    () => Effect.map(mayBeDistributed(database, session, call), (may) => isDistributed = may)
  )
  const send = () =>
    Effect.catchCause(stages, (cause) => {
      const error = Cause.squash(cause)
      return Effect.fail(Cause.hasFails(cause) && isSqlError(error) ? error : new Setback({ _tag: "Refused", cause }))
    })
  return {
    request: { operations: [], profiles: new Map(), plan },
    sequel: { send, isDistributed: () => isDistributed, limitsLocks: () => false }
  }
}

/** A subject that was never read, or has been forgotten, may reach a foreign table only if there is one. */
const mayBeDistributed = (
  { catalog }: Database,
  session: Session,
  { atomic }: Call
): Effect.Effect<boolean, SqlError> => {
  const known = atomic!.operations.map(({ subject }) =>
    catalog.cached(subject)?.footprint.features.has("a foreign table")
  )
  if (!known.includes(undefined)) return Effect.succeed(known.includes(true))
  const anyForeignTable = bare("SELECT FROM pg_catalog.pg_class WHERE relkind OPERATOR(pg_catalog.=) 'f' LIMIT 1")
  return Effect.map(session.query(anyForeignTable), ({ rows }) => rows.length > 0)
}
