/** What is known of functions whose code cannot be read: PostgreSQL's own, and those of extensions. */
import type { FunctionFacts } from "./objects.ts"
import { anyChange, noChange, type RowChanges } from "./rowChanges.ts"
import type { Feature } from "./ways.ts"

/** Volatile, but they leave nothing behind except a gap in a sequence. Matched against the name in C. */
const selfContained = new RegExp(`^(${
  [
    "nextval_oid|clock_timestamp|timeofday|pg_sleep",
    "drandom(_normal)?|(int4|int8|numeric_)random|array_(shuffle|sample)",
    "gen_random_uuid|uuidv7(_interval)?|uuid_generate_v(1|1mc|4)",
    "pg_random_(uuid|bytes)|pg_gen_salt(_rounds)?|pgp_(sym|pub)_encrypt_(text|bytea)",
    "suppress_redundant_updates_trigger|tsvector_update_trigger_by(id|column)|moddatetime|insert_username"
  ].join("|")
})$`)

/** What these leave behind, the next call would have found or taken for itself anyway. */
const orderSensitive = /^(currval_oid|lastval|setval3?_oid|pg_advisory_xact_lock(_shared)?_int[48])$/

export const featureOfCompiled = ({ isBuiltIn, name, source, volatility }: FunctionFacts): Feature => {
  if (volatility === "i" || selfContained.test(source)) return "code that uses no table"
  if (volatility === "s") {
    return isBuiltIn && !name.includes("_to_xml") ? "code that uses no table" : "code that may read any table"
  }
  return orderSensitive.test(source)
    ? "code that uses a sequence's last value or takes a lock"
    : "a function that is not known to be harmless"
}

/** These triggers fill in the column that their first argument names. */
const fillsOneColumn = /^(tsvector_update_trigger_by(id|column)|moddatetime|insert_username)$/

export const rowChangesOfCompiled = ({ source }: FunctionFacts, firstArgument: string): RowChanges =>
  source === "suppress_redundant_updates_trigger"
    ? { ...noChange, drops: true }
    : fillsOneColumn.test(source) && /^[ -[\]-~]+$/.test(firstArgument)
    ? { drops: false, assigns: [firstArgument] }
    : anyChange
