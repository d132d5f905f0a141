/** The steps that write a plan's groups, with their guards and the switches between their settings. */
import type { Command } from "../../row/statements.ts"
import type { Profiles } from "../catalog/binding.ts"
import { areSame, switchSettings } from "../connection/switching.ts"
import { wayOf } from "../sharing/ways.ts"
import { type TextOptions, writtenStep } from "./executes.ts"
import type { Group } from "./grouping.ts"
import { guardIfSlow, guardQuery, Guards, wholeConditionsOf } from "./guard.ts"
import type { SettingsMode } from "./inStage.ts"
import { tableSteps } from "./rowSteps.ts"
import { silent, type Step } from "./steps.ts"
import { runsAsWritten, textSteps } from "./textSteps.ts"

interface BodyOptions extends TextOptions {
  /** SQL for the first guard to evaluate as well. */
  readonly firstTest: string | undefined
  /** Even one row, or one statement, relies on what is known of its behaviour. */
  readonly watchesTables: boolean
  readonly watchesStatements: boolean
  /** The guard matters only if the transaction takes this many milliseconds. */
  readonly onlyAfter: number | undefined
  readonly settings: SettingsMode
  /** The transaction's calls differ in their settings. */
  readonly isMixed: boolean
}

/** `locks` are the tables to lock before the transaction takes its snapshot. */
export const bodyOf = (
  groups: ReadonlyArray<Group>,
  profiles: Profiles,
  options: BodyOptions
): { readonly steps: Array<Step>; readonly locks: ReadonlySet<string> } => {
  const { isMixed, onlyAfter, settings, style } = options
  const steps: Array<Step> = []
  const locks = new Set<string>()
  let guards = new Guards((groups.length === 1 && !isSeries(groups[0])) || options.preparesEach, options.firstTest)
  const endGuards = () => {
    const { last } = guards
    if (last !== undefined) {
      steps.push(
        onlyAfter === undefined ? { ...silent(guardQuery(last)), isGuard: true } : silent(guardIfSlow(last, onlyAfter))
      )
    }
    for (const table of guards.locks) locks.add(table)
  }
  let inForce = settings === "held" ? groups[0].settings : undefined
  for (const [i, group] of groups.entries()) {
    if (i > 0 && group.settings?.outlook !== inForce?.outlook) {
      // A guard names its table, and so must run under the same role and search path.
      endGuards()
      guards = new Guards(false, undefined)
    }
    if (!areSame(group.settings, inForce)) steps.push(silent(switchSettings(inForce, group.settings, isMixed)))
    inForce = group.settings
    const { binding } = group
    const isAsWritten = runsAsWritten(group) || (style === "plain" && binding?.text !== undefined)
    const own = isAsWritten
      ? writtenSteps(group, profiles, options)
      : binding!.text !== undefined
      ? textSteps(group, binding!, guards, options.watchesTables, options)
      : tableSteps(group, binding!, guards, style, options.watchesTables)
    for (const step of own) steps.push(step)
    if (isAsWritten && options.watchesStatements) guardCommands(group, profiles, guards)
  }
  endGuards()
  if (settings === "restores" && inForce !== undefined) steps.push(silent(switchSettings(inForce, undefined, false)))
  return { steps, locks }
}

/** Its calls have a statement each. */
const isSeries = ({ binding, calls }: Group): boolean =>
  calls.length > 1 && binding !== undefined && wayOf(binding.limitedBy) !== "statement"

const writtenSteps = ({ calls, offsets }: Group, profiles: Profiles, options: TextOptions): Array<Step> =>
  calls.flatMap(({ rows, subject }, i) =>
    rows.map((values, j) => writtenStep(subject as Command, profiles.get(subject), values, offsets[i] + j, options))
  )

const guardCommands = ({ calls }: Group, profiles: Profiles, guards: Guards): void => {
  for (const profile of new Set(calls.map(({ subject }) => profiles.get(subject)!))) {
    guards.postpone(wholeConditionsOf(profile))
    for (const table of profile.footprint.locks) if (table !== "") guards.locks.add(table)
  }
}
