import type * as Pipeable from "effect/Pipeable"

declare const Result: unique symbol

/** Writes that give an `A`. Describing them sends nothing. */
export interface Write<out A> extends Pipeable.Pipeable {
  readonly [Result]: () => A
}
