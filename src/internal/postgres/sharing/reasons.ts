/** Says in words why a write's calls cannot share a statement, and what would help. */
import type { Explanation } from "../../../Api.ts"
import type { Footprint } from "./footprint.ts"
import { type Cause, type Feature, slowest, wayOf } from "./ways.ts"

const nothing = "Nothing in the batcher can change that"

/** For a cause that `batchSafe` cannot excuse. */
const remedies: Partial<Record<Feature, string>> = {
  "a rule": "A trigger in its place could be shared",
  "a foreign table": "It commits on another server, so write to it there",
  "a temporary table": "It belongs to one connection, so write to it inside a transaction",
  "a catalog that the role may not read": "Grant the role SELECT on the tables of pg_catalog",
  "a snapshot that may be older than the table's definition": "READ COMMITTED would allow sharing",
  "a right that shared statements need and the role lacks":
    "Grant it set_config and USAGE on the schemas of the columns' types, and leave array_nulls on",
  "an IMMUTABLE function that reads a setting or a table": "Declare it STABLE",
  "a conflict or a condition that the transaction's clock can decide": "Use clock_timestamp() in place of now() there",
  "a setting that is not known to be harmless": "Set it for the role or the connection, and not with withSettings",
  "an update of a key that a foreign key points to": "Leave that key out of the update, and out of BEFORE triggers",
  "an update under a deferrable unique key": "A key that is NOT DEFERRABLE would allow sharing",
  "an extension that may change the order of its rows": "Inserts and unconditional upserts without results are merged",
  "a trigger or a partition that may change or repeat a key":
    "Have BEFORE triggers assign only named columns that are in no key, and keep unique indexes on the parent table",
  "an UPDATE or a DELETE on a table with partitions":
    "Merged, it would lock and visit them all. Name the partition to have it merged",
  "a function that gives several rows": "Pass each row's values instead",
  "a statement that is not a simple write": "Only INSERT … VALUES, and UPDATE or DELETE by a unique key, are merged"
}

/** A trigger on a thousand partitions is one reason. */
const mostForEachFeature = 3

const sentenceOf = ({ feature, path, table }: Cause): string => {
  const remedy = table === undefined
    ? remedies[feature] ?? nothing
    : `If that code does not mind other calls in its statement and transaction, add ${
      JSON.stringify(table)
    } to batchSafe`
  return `It has ${feature}${path.length === 0 ? "" : `: ${path.join(", then ")}`}. ${remedy}.`
}

/** `others` are causes that the footprint does not show. The slowest reasons come first. */
export const explanationOf = ({ causes, features }: Footprint, others: ReadonlyArray<Cause> = []): Explanation => {
  const all = [...others, ...causes]
  const limiting = [...new Set([...others.map(({ feature }) => feature), ...features])]
    .filter((feature) => wayOf(feature) !== "statement")
    .sort((a, b) => Number(wayOf(b) === "alone") - Number(wayOf(a) === "alone"))
  const reasons = limiting.flatMap((feature) => {
    const own = all.filter((cause) => cause.feature === feature)
    // A statement's own target is no news.
    if (feature === "code that writes to tables" && own.every(({ path }) => path.length === 1)) return []
    const placed = own.filter(({ path }) => path.length > 0)
    const shown = placed.length > 0 ? placed : [own[0] ?? { feature, path: [], table: undefined }]
    return [...new Set(shown.map(sentenceOf))].slice(0, mostForEachFeature)
  })
  return { sharing: wayOf(slowest(limiting)), reasons }
}
