import type * as Pipeable from "effect/Pipeable"

declare const Result: unique symbol

/** Writes that give an `A`, or are undone and fail with an `E`. Describing them sends nothing. */
export interface Write<out A, out E = never> extends Pipeable.Pipeable {
  readonly [Result]: () => readonly [A, E]
  [Symbol.iterator](): Iterator<Write<A, E>, A>
}
