/** Chooses how much a call may share with others. This table is the whole of that choice. */
import type { Way } from "../../engine/model/writer.ts"

/** "Code" is whatever the write runs: defaults, checks, index expressions, policies, triggers, and all that they call. */
const harmless = {
  // One statement treats each row as its own statement would have.
  "a table or a view": "statement",
  "a foreign key": "statement",
  "a key that is checked at the commit": "statement",
  "code that uses no table": "statement",
  "code that reads other tables": "statement",

  // It can tell one statement from several, and the developer has said that it may.
  "an AFTER trigger that may see other calls' rows": "statement",
  "code under batchSafe": "statement",

  // These could tell one statement from several, and are over when the statement is.
  "code that reads the table being written": "transaction",
  "code that writes to tables": "transaction",
  "code that uses a sequence's last value or takes a lock": "transaction",
  "a trigger with a transition table": "transaction",
  "a trigger whose writes a later row could notice": "transaction",
  "an update of a key that a foreign key points to": "transaction",
  "an update under a deferrable unique key": "transaction",
  "a deletion of rows that may refer to each other": "transaction",
  "a function that gives several rows": "transaction",
  "an UPDATE or a DELETE on a table with partitions": "transaction",
  "a statement that is not a simple write": "transaction",
  "an extension that may change the order of its rows": "transaction",
  "a trigger or a partition that may change or repeat a key": "transaction",
  "a right that shared statements need and the role lacks": "transaction"
} as const satisfies Record<string, Way>

/** Nothing is proven of these, so the table leaves them out. They have names so that a log can give the reason. */
type Unproven =
  | "a deferred trigger that uses tables"
  | "a function that is not known to be harmless"
  | "code that sends a notification"
  | "a command other than reading and writing rows"
  | "code that reads a row's transaction id"
  | "a conflict or a condition that the transaction's clock can decide"
  | "an IMMUTABLE function that reads a setting or a table"
  | "code that catches errors or uses lock_timeout"
  | "a setting that is not known to be harmless"
  | "a rule"
  | "a foreign table"
  | "a temporary table"
  | "a catalog that the role may not read"
  | "a snapshot that may be older than the table's definition"

export type Feature = keyof typeof harmless | Unproven

export interface Cause {
  readonly feature: Feature
  /** The triggers, functions and tables that lead to it, from the write on. */
  readonly path: ReadonlyArray<string>
  /** The table that `batchSafe` would have to name to excuse it. */
  readonly table: string | undefined
}

const fastestFirst: ReadonlyArray<Way> = ["statement", "transaction", "alone"]

export const wayOf = (feature: Feature): Way => (harmless as Partial<Record<Feature, Way>>)[feature] ?? "alone"

/** In an AFTER trigger, these do no more than show it other calls' rows, so `afterTriggers: "batch"` excuses them. */
const excusable: ReadonlySet<Feature> = new Set([
  "code that reads the table being written",
  "code that writes to tables",
  "a trigger with a transition table"
])

export const isExcusable = (feature: Feature): boolean => excusable.has(feature)

/** No list of tables says all that it depends on. */
export const isUnbounded = (feature: Feature): boolean =>
  (wayOf(feature) === "alone" && feature !== "code that sends a notification")
  || feature === "code that uses a sequence's last value or takes a lock"

/** The feature that allows the least sharing. */
export const slowest = (features: Iterable<Feature>): Feature => {
  const rank = (feature: Feature) => fastestFirst.indexOf(wayOf(feature))
  return [...features].reduce((worst, feature) => rank(feature) > rank(worst) ? feature : worst, "a table or a view")
}
