/** The steps that write a plan's groups, with their guards and the switches between their settings. */
import type { Profiles } from "../catalog/binding.ts"
import type { Naming } from "../connection/names.ts"
import { bare } from "../connection/session.ts"
import { areSame, switchSettings } from "../connection/switching.ts"
import { commandSteps } from "./executes.ts"
import type { Group } from "./grouping.ts"
import { guardIfSlow, Guards } from "./guard.ts"
import type { SettingsMode } from "./inStage.ts"
import { tableSteps } from "./rowSteps.ts"
import type { Style } from "./segments.ts"
import { silent, type Step } from "./steps.ts"

interface BodyOptions {
  readonly naming: Naming
  readonly style: Style
  /** SQL for the first guard to evaluate as well. */
  readonly firstTest: string | undefined
  /** Even one row, or one statement, relies on what is known of its behaviour. */
  readonly watchesTables: boolean
  readonly watchesStatements: boolean
  /** The guard matters only if the transaction takes this many milliseconds. */
  readonly onlyAfter: number | undefined
  /** Each statement is to have a round trip of its own, and so can be prepared. */
  readonly preparesEach: boolean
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
  let guards = new Guards(groups.length === 1 || options.preparesEach, options.firstTest)
  const endGuards = () => {
    const { last } = guards
    if (last !== undefined) {
      steps.push(silent(onlyAfter === undefined ? bare(`SELECT ${last}`) : guardIfSlow(last, onlyAfter)))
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
    const own = group.binding === undefined
      ? commandSteps(group, profiles, style === "plain", options.preparesEach, options.naming)
      : tableSteps(group, group.binding, guards, style, options.watchesTables)
    for (const step of own) steps.push(step)
    if (group.binding === undefined && options.watchesStatements) guardCommands(group, profiles, guards)
  }
  endGuards()
  if (settings === "restores" && inForce !== undefined) steps.push(silent(switchSettings(inForce, undefined, false)))
  return { steps, locks }
}

const guardCommands = ({ calls }: Group, profiles: Profiles, guards: Guards): void => {
  for (const { footprint } of new Set(calls.map(({ subject }) => profiles.get(subject)!))) {
    guards.postpone(footprint.conditions)
    for (const table of footprint.locks) if (table !== "") guards.locks.add(table)
  }
}
