/**
 * Copies a caller's values, so that changing them later changes nothing, and
 * weighs them. No column type is known yet: that is applied at the flush.
 */
import * as BigDecimal from "effect/BigDecimal"
import * as DateTime from "effect/DateTime"
import * as Duration from "effect/Duration"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Statement from "effect/sql/Statement"

export type Value =
  | null
  | string
  | number
  | boolean
  | bigint
  | Serialized
  | Typed
  | Date
  | Uint8Array
  | BigDecimal.BigDecimal
  | Duration.Duration
  | ReadonlyArray<Value>
  | Fields

export interface Fields {
  readonly [key: string]: Value
}

/** A string that an object's `toJSON` gave. In a JSON column it is a JSON string, where a bare string is JSON text. */
export class Serialized {
  readonly text: string

  constructor(text: string) {
    this.text = text
  }
}

/** A value that names its type, from `sql.json` or the driver's `PgTypes`. */
export class Typed {
  readonly oid: number
  readonly value: Exclude<Value, null>

  constructor(oid: number, value: Typed["value"]) {
    this.oid = oid
    this.value = value
  }
}

/** `PgTypes.ParameterTypeId`, spelt out so that the library need not load the driver. */
export const parameterId = "~@effect/sql-pg/PgTypes/Parameter"

export const jsonbOid = 3802

/** Objects with lower OIDs are PostgreSQL's own. */
export const firstUserOid = 16384

const isSqlJson = Statement.isCustom<Statement.Custom<"PgJson", unknown>>("PgJson")

/** One cell for each key of the table; `undefined` takes the column's default. */
export type Row = ReadonlyArray<Value | undefined>

/** Thrown for a value that cannot be stored as it is. Its message never quotes the value. */
export class Unencodable extends Error {}

const maxDepth = 1000
const cellBytes = 4
// oxlint-disable-next-line no-control-regex
const plainAscii = /^[\x01-\x7f]*$/

/** Captures values one by one, and adds up about how many bytes they take on the wire. */
export class Capture {
  bytes = 0

  cell(value: unknown): Value | undefined {
    if (typeof value === "string" && plainAscii.test(value)) {
      this.bytes += value.length + cellBytes
      return value
    }
    if (typeof value === "number") {
      this.bytes += 8 + cellBytes
      return value
    }
    if (value === undefined) return undefined
    const copy = this.copy(value, 0)
    if (copy instanceof Serialized) storableText(copy.text)
    return typeof copy === "string" ? storableText(copy) : copy
  }

  private copy(value: unknown, depth: number): Value {
    this.bytes += cellBytes
    switch (typeof value) {
      case "string":
        this.bytes += utf8Length(value)
        return value
      case "number":
      case "boolean":
        this.bytes += 8
        return value
      case "bigint":
        this.bytes += value.toString().length
        return value
      case "object":
        if (depth > maxDepth) throw new Unencodable(`the value is circular, or nested over ${maxDepth} levels deep`)
        return value === null ? null : this.copyObject(value, depth + 1)
      default:
        throw new Unencodable(`a value of type ${typeof value} cannot be stored`)
    }
  }

  private copyObject(value: object, depth: number): Value {
    if (Array.isArray(value)) return Array.from(value, (item) => this.copy(item, depth))
    if (parameterId in value) {
      const { oid, value: held } = value as unknown as Typed
      return this.copyTyped(oid, held, depth)
    }
    if (Statement.FragmentTypeId in value || Statement.SegmentTypeId in value) {
      const segments: ReadonlyArray<unknown> = Statement.isFragment(value) ? value.segments : [value]
      if (segments.length === 1 && isSqlJson(segments[0])) return this.copyTyped(jsonbOid, segments[0].paramA, depth)
      throw new Unencodable("a piece of SQL from the sql tag is not a value; only sql.json(…) is")
    }
    if (isFields(value)) return this.copyFields(value, depth)
    if (value instanceof Date) {
      if (Number.isNaN(value.getTime())) throw new Unencodable("the Date is invalid")
      this.bytes += 24
      return new Date(value.getTime())
    }
    if (value instanceof Uint8Array || value instanceof Int8Array) {
      this.bytes += value.length * 2
      return new Uint8Array(value)
    }
    if (ArrayBuffer.isView(value) && Symbol.iterator in value) {
      return Array.from(value as Iterable<number | bigint>, (item) => this.copy(item, depth))
    }
    if (BigDecimal.isBigDecimal(value)) {
      this.bytes += value.value.toString().length + Math.abs(value.scale)
      return value
    }
    if (Duration.isDuration(value)) return value
    if (DateTime.isDateTime(value)) return this.copy(DateTime.toDateUtc(value), depth)
    if (Option.isOption(value)) return this.copy(Option.getOrNull(value), depth)
    if (Redacted.isRedacted(value)) return this.copy(Redacted.value(value), depth)
    // A Map, a Set or an Effect collection would serialise as something other than its contents.
    if (!(Symbol.iterator in value)) {
      if ("toJSON" in value && Predicate.isFunction(value.toJSON)) return this.copySerialized(value.toJSON(), depth)
      if (Object.prototype.toString.call(value) === "[object Object]") return this.copyFields(value, depth)
    }
    throw new Unencodable(`a ${value.constructor?.name ?? "collection"} cannot be stored; convert it in the row schema`)
  }

  private copyTyped(oid: number, value: unknown, depth: number): Value {
    if (oid >= firstUserOid) throw new Unencodable("a value for a custom codec cannot be stored; pass its text")
    const copy = this.copy(value, depth)
    return copy === null ? null : new Typed(oid, copy)
  }

  private copySerialized(json: unknown, depth: number): Value {
    const copy = this.copy(json, depth)
    return typeof copy === "string" ? new Serialized(copy) : copy
  }

  private copyFields(value: object, depth: number): Value {
    if ("toJSON" in value && Predicate.isFunction(value.toJSON)) return this.copySerialized(value.toJSON(), depth)
    const entries: Array<[string, Value]> = []
    for (const [key, item] of Object.entries(value)) {
      if (item === undefined) continue
      this.bytes += key.length
      entries.push([key, this.copy(item, depth)])
    }
    return Object.fromEntries(entries)
  }
}

export const isFields = (value: unknown): value is Fields => {
  if (typeof value !== "object" || value === null) return false
  const prototype = Object.getPrototypeOf(value)
  return prototype === Object.prototype || prototype === null
}

/** Returns the text if PostgreSQL can hold it unchanged. */
export const storableText = (text: string): string => {
  if (text.includes("\0")) throw new Unencodable("PostgreSQL text cannot hold the character U+0000")
  if (!text.isWellFormed()) throw new Unencodable("the text holds half of a surrogate pair, which UTF-8 cannot encode")
  return text
}

const utf8Length = (text: string): number => {
  if (plainAscii.test(text)) return text.length
  let bytes = text.length
  for (let i = 0; i < text.length; i++) {
    const unit = text.charCodeAt(i)
    if (unit > 0x7f) bytes += unit <= 0x7ff || (unit >= 0xd800 && unit <= 0xdfff) ? 1 : 2
  }
  return bytes
}
