/**
 * Says whether two operations could end otherwise if they changed places. A writer answers once for a pair of subjects,
 * from the tables that they read and write. Rows are looked at only when someone needs their keys.
 */
import type { Call, Subject } from "./call.ts"

/** A text for each key, equal for keys that may be. `undefined` if the operation could have any. */
export type KeysOf = (operation: Call) => ReadonlyArray<string> | undefined

/** Two operations conflict if these give a key in common, such as a unique key, or a parent's and a foreign key. */
export interface Tie {
  readonly earlier: KeysOf
  readonly later: KeysOf
}

/** The same functions stand for the same definitions of the tables, so keys can be kept under them. */
export type Conflict<T extends Tie = Tie> = "always" | ReadonlyArray<T>

export interface Access {
  /** As far as is known without asking. What is unknown conflicts with everything. */
  readonly conflicts: (earlier: Subject, later: Subject) => Conflict
  /** Whether `conflicts` knows the subject. An attempt reads those that it does not. */
  readonly knows: (subject: Subject) => boolean
}

export const never: Conflict<never> = []

/** An operation is asked about when it leaves the queue, before it is sent, and by each later one. */
export const keysOf = (operation: Call, of: KeysOf): ReadonlyArray<string> | undefined => {
  if (operation.keys?.of !== of) operation.keys = { of, texts: of(operation) }
  return operation.keys.texts
}
