import type * as Clock from "effect/Clock"

/** Milliseconds since it was made. Unlike the wall clock, it never steps. */
export type Stopwatch = () => number

export const stopwatch = (clock: Clock.Clock): Stopwatch => {
  const origin = clock.monotonicTimeNanosUnsafe()
  return () => Number(clock.monotonicTimeNanosUnsafe() - origin) / 1e6
}
