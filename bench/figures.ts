/** The numbers that the tables, the summary and the chart share, so that they agree. */
import { rate, type Results, type Turn } from "./contest.ts"
import { median } from "./drivers.ts"

/** By kind of work. */
export type AllResults = Readonly<Record<string, Results>>

export type Turns = ReadonlyArray<Turn>

export const medianRate = (turns: Turns): number => median(turns.map(rate))

/** The first writer's rate over this rival's. Round by round, since the machine's speed drifts. */
export const ratioTo = (results: Results, rival: string): number => {
  const [first] = Object.values(results)
  return median(results[rival].map((turn, round) => rate(first[round]) / rate(turn)))
}

export const perCall = (turns: Turns, total: (turn: Turn) => number): number =>
  median(turns.map((turn) => total(turn) / (turn.written + (turn.refused ?? 0))))

/** Empty for what was not measured. */
export const rounded = (value: number, digits = 3): string =>
  Number.isFinite(value) ? value.toLocaleString("en", { maximumSignificantDigits: digits }) : ""

export const times = (ratio: number): string => `${ratio.toFixed(ratio < 10 ? 2 : 1)}×`
