/**
 * Tells when every call made before some moment has settled, at a constant
 * cost for each call however many fibers are asking.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"

export type FlushCause = "idle" | "linger" | "rows" | "bytes" | "full" | "flush" | "sink" | "close"

/** The calls made between two seals. */
export interface Epoch {
  unsettled: number
  /** Why its calls no longer linger; `undefined` until it is sealed. */
  sealedBy: FlushCause | undefined
  next: Epoch | undefined
  /** Done when this epoch and all earlier ones have settled. */
  readonly settled: Deferred.Deferred<void>
}

interface Member {
  epoch: Epoch | undefined
}

const makeEpoch = (): Epoch => ({ unsettled: 0, sealedBy: undefined, next: undefined, settled: Deferred.makeUnsafe() })

export class Epochs {
  private current = makeEpoch()
  private oldest = this.current
  private lastSealed: Epoch | undefined

  enter(member: Member): void {
    member.epoch = this.current
    this.current.unsettled++
  }

  leave(member: Member): void {
    member.epoch!.unsettled--
    // An epoch holds on to all later ones.
    member.epoch = undefined
  }

  /** Ends the linger of every call so far. The effect waits for them all to settle. */
  seal(cause: FlushCause): Effect.Effect<void> {
    if (this.current.unsettled > 0) {
      this.lastSealed = this.current
      this.current.sealedBy = cause
      this.current = this.current.next = makeEpoch()
    }
    return this.lastSealed === undefined ? Effect.void : Deferred.await(this.lastSealed.settled)
  }

  /** Wakes the waiters of every sealed epoch that has nothing left. */
  notify(complete: (deferred: Deferred.Deferred<void>, exit: Exit.Exit<void>) => void): void {
    while (this.oldest.next !== undefined && this.oldest.unsettled === 0) {
      const { settled } = this.oldest
      this.oldest = this.oldest.next
      complete(settled, Exit.void)
    }
  }
}
