/** Turns however an attempt ends into an outcome. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { Call } from "../model/call.ts"
import { timedOut, unexpected } from "../model/failures.ts"
import { type Attempt, blameAll, type Outcome } from "../model/writer.ts"

/** `exit` is `undefined` if the attempt was abandoned after `millis`. */
export const outcomeOf = (
  exit: Exit.Exit<Outcome> | undefined,
  calls: ReadonlyArray<Call>,
  attempt: Attempt,
  millis: number
): Outcome => {
  if (exit === undefined) return { _tag: attempt.started ? "Slow" : "Unavailable", error: timedOut(millis) }
  if (Exit.isSuccess(exit)) return exit.value
  // After a defect, what the writer expected to have written cannot be trusted.
  if (calls[0].state === "inDoubt") return { _tag: "Lost", error: unexpected(), ifNotCommitted: undefined }
  // A pool that has shut down interrupts its borrowers.
  if (Cause.hasInterruptsOnly(exit.cause)) return { _tag: "Blamed", errors: blameAll(calls, unexpected()) }
  return { _tag: "Refused", cause: exit.cause }
}
