/** Turns a captured value into the text that PostgreSQL parses as a given type. */
import * as BigDecimal from "effect/BigDecimal"
import * as Duration from "effect/Duration"
import * as Hex from "effect/encoding/Hex"
import {
  type Fields,
  isFields,
  parameterId,
  Serialized,
  storableText,
  Typed,
  Unencodable,
  type Value
} from "../../row/value.ts"
import { isJson, type PgType } from "../catalog/types.ts"
import { decimalText, jsonText } from "./json.ts"

type Present = Exclude<Value, null>

/** Throws `Unencodable` for a value that has no faithful form in the type. */
export const encode = (value: Present, type: PgType): string => {
  if (typeof value === "string") return value
  if (isJson(type)) return jsonText(value)
  if (value instanceof Typed) return inner(meaningOf(value), type)
  if (value instanceof Serialized) return storableText(value.text)
  if (type.kind === "scalar") return scalar(value, type)
  if (type.kind === "range" && isFields(value)) return range(value, type.element)
  if (type.kind === "composite" && isFields(value)) return composite(value, type.fields)
  if (type.kind === "array" && Array.isArray(value)) return array(value, type.element)
  if (type.kind === "multirange" && Array.isArray(value)) {
    return `{${value.map((item) => item === null ? mismatch(item, type) : inner(item, type.element)).join(",")}}`
  }
  return mismatch(value, type)
}

/** Encodes for a parameter of `execute`, whose type only the server knows. */
export const encodeUntyped = (value: Value): unknown => {
  if (value === null || typeof value === "string" || typeof value === "boolean") return value
  if (value instanceof Uint8Array || Number.isSafeInteger(value)) return value
  if (typeof value === "bigint" && BigInt.asIntN(64, value) === value) return value
  if (value instanceof Typed) return typedParameter(value)
  // The driver would send a fraction as float8, which rounds on its way into numeric or integer.
  return untypedText(value)
}

/** The type may choose an operator or a function, so the driver is given it. */
const typedParameter = (typed: Typed): unknown => {
  const { oid } = typed
  const untyped = encodeUntyped(meaningOf(typed))
  const isJsonText = oids.json.includes(oid)
  const value: unknown = isJsonText ? JSON.parse(untyped as string) : typed.value
  // The driver writes JSON with `JSON.stringify`, which cannot keep every digit of a long number.
  const mayLoseDigits = isJsonText ? JSON.stringify(value) !== untyped : oids.jsonArray.includes(oid)
  return mayLoseDigits ? untyped : { [parameterId]: parameterId, oid, value, untyped }
}

/** The built-in types, with their arrays and ranges, whose values the driver reads otherwise than `encode` does. */
const oids = {
  json: [114, 3802],
  jsonArray: [199, 3807],
  time: [1083, 1183],
  timestamp: [1114, 1115, 1184, 1185, 3908, 3909, 3910, 3911, 4533, 4534, 6152, 6153],
  multirange: [4451, 4532, 4533, 4534, 4535, 4536],
  multirangeArray: [6150, 6151, 6152, 6153, 6155, 6157]
}

/** The text of a typed value, or of each element of an array. Bytes and booleans stay as they are, for PGlite. */
const meaningOf = ({ oid, value }: Typed): Present => {
  const each = (items: ReadonlyArray<Value>, as: number) =>
    items.map((item) => item === null ? null : meaningOf(new Typed(as, item)))
  if (oids.json.includes(oid)) return jsonText(value)
  if (Array.isArray(value)) {
    if (oids.jsonArray.includes(oid)) return each(value, oids.json[0])
    if (oids.multirange.includes(oid)) return `{${each(value, oid).join()}}`
    return each(value, oids.multirange[oids.multirangeArray.indexOf(oid)] ?? oid)
  }
  if (isFields(value)) {
    if ("microseconds" in value) return interval(value, anyScalar)
    const [lower, upper] = each([value.lower ?? null, value.upper ?? null], oid)
    return range({ ...value, lower, upper }, anyScalar)
  }
  if (typeof value === "bigint" && oids.time.includes(oid)) return clockTime(value)
  if (typeof value === "number" && oids.timestamp.includes(oid) && Math.abs(value) !== Infinity) {
    const date = new Date(Math.floor(value))
    if (Number.isNaN(date.getTime())) throw new Unencodable("the timestamp is invalid")
    const micros = String(Math.trunc((value - date.getTime()) * 1000)).padStart(3, "0")
    return instant(date).replace("Z", `${micros}Z`)
  }
  if (typeof value === "boolean") return value
  return Object.is(value, -0) ? "-0" : primitive(value) ?? value
}

const anyScalar = { kind: "scalar", name: "its type" } as PgType

export const untypedText = (value: Present): string => {
  if (typeof value === "string") return storableText(value)
  if (value instanceof Typed) return untypedText(meaningOf(value))
  if (isFields(value)) return jsonText(value)
  if (!Array.isArray(value)) return primitive(value) ?? bytes(value as Uint8Array)
  const items = value.map((item) =>
    item === null ? "NULL" : Array.isArray(item) ? untypedText(item) : quoted(untypedText(item))
  )
  return `{${items.join(",")}}`
}

const needsEscape = (text: string): boolean => text.includes(`"`) || text.includes("\\")

/** Quotes text as an element of an array, a field of a composite or a bound of a range. */
export const quoted = (text: string): string => `"${needsEscape(text) ? text.replace(/["\\]/g, "\\$&") : text}"`

/** Only the strings at the top of a row were checked at the call. */
const inner = (value: Present, type: PgType): string =>
  typeof value === "string" ? storableText(value) : encode(value, type)

const scalar = (value: Present, type: PgType): string => {
  switch (type.name) {
    case "bytea":
      return value instanceof Uint8Array ? bytes(value) : mismatch(value, type)
    case "float4":
    case "float8":
      if (Object.is(value, -0)) return "-0"
      break
    case "int8":
      // `String` pads a large double with zeros rather than give its digits.
      if (Number.isInteger(value) && !Number.isSafeInteger(value)) return BigInt(value as number).toString()
      break
    case "time":
    case "timetz":
      if (value instanceof Date) return value.toISOString().split("T")[1]
      if (typeof value === "bigint") return clockTime(value)
      break
    case "interval":
      if (hasOnly(value, ["months", "days", "microseconds"])) return interval(value, type)
      break
    case "point":
      if (hasOnly(value, ["x", "y"])) return `(${numeral(value.x, type)},${numeral(value.y, type)})`
      break
    case "hstore":
      if (isFields(value)) return hstore(value, type)
      break
    case "vector":
    case "halfvec":
      if (Array.isArray(value)) return `[${value.map((item) => numeral(item, type)).join(",")}]`
  }
  return primitive(value) ?? mismatch(value, type)
}

const primitive = (value: Present): string | undefined => {
  if (typeof value !== "object") return String(value)
  if (value instanceof Serialized) return storableText(value.text)
  if (value instanceof Date) return instant(value)
  if (value instanceof Typed) return primitive(meaningOf(value))
  if (BigDecimal.isBigDecimal(value)) return decimalText(value)
  return Duration.isDuration(value) ? duration(value) : undefined
}

const bytes = (value: Uint8Array): string => `\\x${Hex.encode(value)}`

/** `timestamp` and `date` ignore the Z, and so read the same text in UTC. */
const instant = (date: Date): string => {
  const year = date.getUTCFullYear()
  if (year >= 1 && year <= 9999) return date.toISOString()
  const rest = date.toISOString().slice(-20)
  return year > 0 ? `${year}${rest}` : `${String(1 - year).padStart(4, "0")}${rest} BC`
}

const seconds = (amount: bigint, scale: number): string => decimalText(BigDecimal.make(amount, scale))

const duration = (value: Duration.Duration): string =>
  Duration.isFinite(value)
    ? `${seconds(Duration.toNanosUnsafe(value), 9)} seconds`
    : Duration.toMillis(value) > 0
    ? "infinity"
    : "-infinity"

/** Microseconds since midnight, which is how the client returns a `time`. */
const clockTime = (micros: bigint): string =>
  `${micros / 3_600_000_000n}:${micros / 60_000_000n % 60n}:${seconds(micros % 60_000_000n, 6)}`

const interval = (value: Fields, type: PgType): string =>
  ["months", "days", "microseconds"].map((unit) => {
    const amount = numeral(value[unit] ?? 0, type)
    // Every part has its sign, or under IntervalStyle sql_standard the first would govern them all.
    return `${amount.startsWith("-") ? "" : "+"}${amount} ${unit}`
  }).join(" ")

const hstore = (value: Fields, type: PgType): string =>
  Object.entries(value).map(([key, item]) =>
    `${quoted(storableText(key))}=>${
      item === null ? "NULL" : quoted(storableText(primitive(item) ?? mismatch(item, type)))
    }`
  ).join(",")

const array = (items: ReadonlyArray<Value>, element: PgType): string => {
  const takesArrays = isJson(element) || element.kind === "array" || element.kind === "multirange"
    || element.name === "vector" || element.name === "halfvec"
  const texts = items.map((item) =>
    item === null ? "NULL" : Array.isArray(item) && !takesArrays ? array(item, element) : quoted(inner(item, element))
  )
  return `{${texts.join(element.delimiter)}}`
}

const range = (value: Fields, element: PgType): string => {
  if (!hasOnly(value, ["lower", "upper", "lowerInclusive", "upperInclusive", "empty"])) {
    throw new Unencodable("a range takes only lower, upper, lowerInclusive, upperInclusive and empty")
  }
  if (value.empty === true) return "empty"
  const open = value.lowerInclusive === false ? "(" : "["
  const close = value.upperInclusive === true ? "]" : ")"
  return `${open}${optional(value.lower, element)},${optional(value.upper, element)}${close}`
}

const composite = (value: Fields, fields: ReadonlyArray<readonly [string, PgType]>): string => {
  const names = fields.map(([name]) => name)
  if (!hasOnly(value, names)) throw new Unencodable(`the composite type has only the fields ${names.join(", ")}`)
  return `(${fields.map(([name, type]) => optional(Object.hasOwn(value, name) ? value[name] : null, type)).join(",")})`
}

const optional = (value: Value | undefined, type: PgType): string =>
  value === null || value === undefined ? "" : quoted(inner(value, type))

const numeral = (value: Value | undefined, type: PgType): string =>
  typeof value === "number" || typeof value === "bigint" ? String(value) : mismatch(value, type)

const hasOnly = (value: Value, keys: ReadonlyArray<string>): value is Fields =>
  isFields(value) && Object.keys(value).every((key) => keys.includes(key))

const mismatch = (value: Value | undefined, type: PgType): never => {
  const kind = Array.isArray(value)
    ? "an array"
    : value instanceof Uint8Array
    ? "bytes"
    : value === null || value === undefined
    ? "a missing part"
    : `this ${typeof value}`
  const name = type.kind === "array" ? `${type.element.name}[]` : type.name
  throw new Unencodable(`${kind} cannot be stored as ${name}; pass a string for PostgreSQL to parse`)
}
