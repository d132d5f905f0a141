/** Pure code throws `ValidationError`; these bring it into the error channel, and anything else out as a defect. */
import * as Effect from "effect/Effect"
import { ValidationError } from "../../Errors.ts"

export const failIfInvalid = (thrown: unknown): Effect.Effect<never, ValidationError> =>
  thrown instanceof ValidationError ? Effect.fail(thrown) : Effect.die(thrown)

export const validating = <A>(evaluate: () => A): Effect.Effect<A, ValidationError> =>
  Effect.suspend(() => {
    try {
      return Effect.succeed(evaluate())
    } catch (thrown) {
      return failIfInvalid(thrown)
    }
  })
