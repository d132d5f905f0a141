/** What is known of functions whose code cannot be read: PostgreSQL's own, and those of extensions. */
import type { FunctionFacts } from "./objects.ts"
import type { Feature } from "./ways.ts"

const anyOf = (...patterns: ReadonlyArray<string>): RegExp => new RegExp(`^(${patterns.join("|")})$`)

/** Volatile, and each value is later than the last. Matched against the name in C, like the next two. */
const counting = anyOf("nextval_oid|clock_timestamp|timeofday|uuidv7(_interval)?|uuid_generate_v1(mc)?")

/** Not IMMUTABLE, but they use no table of the user's and leave nothing behind. */
const selfContained = anyOf(
  "pg_sleep|drandom(_normal)?|(int4|int8|numeric_)random|array_(shuffle|sample)|gen_random_uuid|uuid_generate_v4",
  "pg_random_(uuid|bytes)|pg_gen_salt(_rounds)?|pgp_(sym|pub)_encrypt_(text|bytea)",
  "suppress_redundant_updates_trigger|tsvector_update_trigger_by(id|column)|moddatetime|insert_username",
  "unaccent_dict|(strict_)?(word_)?similarity(_commutator)?_op"
)

/** What these leave behind, the next call would have found or taken for itself anyway. */
const orderSensitive = anyOf("currval_oid|lastval|setval3?_oid|pg_advisory_xact_lock(_shared)?_int[48]")

/**
 * The built-in STABLE functions that cannot tell one transaction from the next, by their names in SQL. The others give
 * the transaction's id, its snapshot, or statistics that the server reads once in a transaction. A built-in view is as
 * harmless as the functions that it calls.
 */
const harmlessStable = anyOf(
  // The clock. `clock.ts` decides where it can be shared.
  "now|(transaction|statement)_timestamp|age",
  // Dates and times, which depend on the time zone.
  "(date|timestamp|timestamptz)_(cmp|eq|ne|lt|le|gt|ge)_(date|timestamp|timestamptz)",
  "timestamptz_(pl|mi)_interval|interval_pl_timestamptz|date_(add|subtract|part|trunc)|extract|make_timestamptz",
  "date|time|timetz|timestamp|timestamptz|timezone|overlaps|in_range|generate_series",
  // Conversions to text and from it.
  "\\w+_(in|out)|reg\\w+|to_reg\\w+|to_(char|date|number|timestamp)|money|numeric|length|convert(_from|_to)?",
  "concat(_ws)?|format|anytextcat|textanycat|quote_(literal|nullable)|array_to_string|enum_(first|last|range)",
  "(text|varchar|bpchar|name|array_|record_|enum_|range_)send|pg_input_(is_valid|error_info)",
  "jsonb?_\\w+|(array_|row_)?to_jsonb?|xml|xml_is_well_formed",
  "(plain|phrase|websearch_)?to_tsquery|to_tsvector|ts_(headline|match_t[qt]|parse|token_type|debug)",
  // The session, and a call's own settings.
  "current_(setting|user|schemas?|database)|session_user|system_user|getpgusername|get_current_ts_config|version",
  "inet_(client|server)_(addr|port)|pg_(backend_pid|client_encoding|trigger_depth|postmaster_start_time)",
  "getdatabaseencoding|pg_timezone_(names|abbrevs\\w*)",
  // The catalog, which no call that shares a transaction can change.
  "has_\\w+_privilege|pg_has_role|row_security_active|pg_\\w+_is_visible|pg_is_other_temp_schema|pg_my_temp_schema",
  "format_type|pg_(typeof|basetype|collation_for|column_size)|(col|obj|shobj)_description",
  "pg_get_(\\w+def|expr|serial_sequence|userbyid)|pg_(column|relation)_is_updatable"
)

/** The age of a transaction id, which shares its name with the age of a date. */
export const isAgeOfXid = ({ source }: FunctionFacts): boolean => source === "xid_age"

export const featureOfCompiled = (facts: FunctionFacts): Feature => {
  const { isBuiltIn, name, source, volatility } = facts
  const isHarmless = volatility === "i" || counting.test(source) || selfContained.test(source)
    || (isBuiltIn && volatility === "s" && harmlessStable.test(name) && !isAgeOfXid(facts))
  if (isHarmless) return "code that uses no table"
  if (source === "pg_notify") return "code that sends a notification"
  return orderSensitive.test(source)
    ? "code that uses a sequence's last value or takes a lock"
    : "a function that is not known to be harmless"
}

/** It may run SQL that the batcher cannot read. */
export const mayRunHiddenCode = (facts: FunctionFacts): boolean =>
  facts.isBuiltIn
    ? /_to_xml|^ts_(stat|rewrite)$/.test(facts.name)
    : featureOfCompiled(facts) === "a function that is not known to be harmless"

export const countsUp = ({ source }: FunctionFacts): boolean => counting.test(source)

/** It gives the time at which the transaction or the statement began. */
export const isClock = ({ isBuiltIn, name, source }: FunctionFacts): boolean =>
  isBuiltIn ? /^(now|(transaction|statement)_timestamp)$/.test(name) : source === "moddatetime"

export const comparesWholeRows = ({ source }: FunctionFacts): boolean => source === "suppress_redundant_updates_trigger"

/** These triggers fill in the column that their first argument names. */
const fillsOneColumn = anyOf("tsvector_update_trigger_by(id|column)|moddatetime|insert_username")

export const columnFilledBy = ({ source }: FunctionFacts, firstArgument: string): string | undefined =>
  fillsOneColumn.test(source) && /^[ -[\]-~]+$/.test(firstArgument) ? firstArgument : undefined
