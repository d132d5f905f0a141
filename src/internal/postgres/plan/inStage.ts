/** What a plan needs to know when it is one round of several in a transaction block. */
import type { Call } from "../../engine/model/call.ts"

/** Whether a plan `sets` its calls' settings, finds them `held` already, or sets them and then `restores` the session's. */
export type SettingsMode = "sets" | "held" | "restores"

/** The plan's calls are operations, in a proven order. */
export interface Stage {
  /** They belong to several callers. */
  readonly hasCompany: boolean
  /** Some of those callers conflict, so a lock would have made one wait for the other. */
  readonly hasConflicts: boolean
  /** The same number for operations of one call, or of calls that conflict. */
  readonly threadOf: (operation: Call) => number
  readonly isFirst: boolean
  readonly settings: SettingsMode
  /** No earlier round ran code that could notice a limit on locks, or set its own. */
  readonly mayLimitLocks: boolean
}
