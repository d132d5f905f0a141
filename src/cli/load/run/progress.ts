/** Shows how far a load has got: a bar on a terminal, a plain line now and then otherwise. */
import * as Effect from "effect/Effect"
import { grouped, redraw, warn } from "../../terminal.ts"

export interface Progress {
  readonly rows: number
  /** From 0 to 1; `undefined` if the input's size is not known. */
  readonly fraction: number | undefined
}

const barWidth = 24

const clock = (seconds: number): string =>
  `${Math.floor(Math.ceil(seconds) / 60)}:${String(Math.ceil(seconds) % 60).padStart(2, "0")}`

/** `from` is the fraction that an earlier run had done. */
export const describeProgress = (
  { fraction, rows }: Progress,
  from: number,
  seconds: number,
  withBar: boolean
): string => {
  const rate = `${grouped(rows)} rows, ${grouped(rows / seconds)} rows/s`
  if (fraction === undefined) return rate
  const bar = withBar ? `[${"#".repeat(Math.round(fraction * barWidth)).padEnd(barWidth, "-")}] ` : ""
  const left = rows > 0 && fraction > from ? `, ${clock(seconds * (1 - fraction) / (fraction - from))} left` : ""
  return `${bar}${Math.floor(fraction * 100)}%, ${rate}${left}`
}

/** Runs until it is interrupted. `start` is the fraction at which this run began, once that is known. */
export const showProgress = (
  current: () => Progress & { readonly start: number | undefined }
): Effect.Effect<never> => {
  const onTerminal = process.stderr.isTTY
  const startedAt = performance.now()
  return Effect.sync(() => {
    const progress = current()
    const line = describeProgress(progress, progress.start ?? 1, (performance.now() - startedAt) / 1000, onTerminal)
    return onTerminal ? redraw(line) : warn(line)
  }).pipe(
    Effect.delay(onTerminal ? "100 millis" : "2 seconds"),
    Effect.forever,
    Effect.ensuring(Effect.sync(() => onTerminal && redraw("")))
  )
}
