/** Remembers what the server inferred for each statement, and asks about those that a plan turns out to need. */
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { Recent } from "../../row/recent.ts"
import type { Command } from "../../row/statements.ts"
import type { Profiles } from "../catalog/binding.ts"
import { type Asking, infer, type Inference, type Signature } from "../catalog/inference.ts"
import type { Inferred } from "../plan/typing.ts"

const maxSignatures = 64

export class Inferences {
  /**
   * By profile, so that a migration ends them. Inside a caller's transaction there is none. An answer is then kept only
   * if it leaves the statement as the driver would send it, and only until that fails.
   */
  private readonly known = new WeakMap<Command, WeakMap<object, Recent<string, Inference>>>()

  private of(command: Command, profiles: Profiles): Recent<string, Inference> {
    const byProfile = this.known.get(command) ?? this.known.set(command, new WeakMap()).get(command)!
    const key = profiles.get(command) ?? command
    return byProfile.get(key) ?? byProfile.set(key, new Recent(maxSignatures)).get(key)!
  }

  /** Makes a plan without asking. `undefined` if it would have had to. */
  ifKnown<A>(profiles: Profiles, make: (inferred: Inferred) => A): A | undefined {
    const missing: Missing = new Map()
    const made = make(this.inferred(profiles, missing))
    return missing.size === 0 ? made : undefined
  }

  /** Makes a plan, and once more if it had to ask. A refusal is not remembered, since the cause may pass. */
  *using<A>(
    profiles: Profiles,
    ask: (command: Command) => Asking,
    make: (inferred: Inferred) => A
  ): Effect.fn.Return<A, SqlError> {
    const missing: Missing = new Map()
    const made = make(this.inferred(profiles, missing))
    if (missing.size === 0) return made
    for (const [command, signatures] of missing) {
      for (const [key, signature] of signatures) {
        const inference = yield* infer(ask(command), command, signature)
        if (inference !== undefined) this.of(command, profiles).renew(key, inference)
      }
    }
    const remade = make(this.inferred(profiles, new Map()))
    for (const command of missing.keys()) {
      const answers = this.known.get(command)?.get(command) ?? []
      if ([...answers].some(([, { decodes, needsText }]) => needsText || decodes === "text")) this.forget(command)
    }
    return remade
  }

  /** Forgets the answers that have no profile. */
  forget(command: Command): void {
    this.known.get(command)?.delete(command)
  }

  private inferred(profiles: Profiles, missing: Missing): Inferred {
    return (command, signature) => {
      const key = signature.join()
      const inference = this.of(command, profiles).get(key)
      if (inference === undefined) {
        ;(missing.get(command) ?? missing.set(command, new Map()).get(command)!).set(key, signature)
      }
      return inference
    }
  }
}

type Missing = Map<Command, Map<string, Signature>>
