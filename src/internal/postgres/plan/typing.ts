/** The types with which a statement's values are sent. Only arrays of values with the same signature can be merged. */
import * as Predicate from "effect/Predicate"
import type { Command } from "../../row/statements.ts"
import { isFields, parameterId, type Row, Typed, type Value } from "../../row/value.ts"
import type { TextForm } from "../catalog/binding.ts"
import type { Inference, Signature } from "../catalog/inference.ts"
import { encodeUntyped, untypedText } from "./encode.ts"

/** What the server has said of a statement with such values. `undefined` if it has not been asked yet, or refused. */
export type Inferred = (command: Command, signature: Signature) => Inference | undefined

const oids = { bool: 16, bytea: 17, int8: 20, int4: 23, float8: 701, int4Array: 1007, timestamptz: 1184, other: -1 }

const isInt4 = (value: unknown): boolean => typeof value === "number" && (value | 0) === value

/** A value as the driver is given it. Those of a tagged statement stay as they are, for the driver to type. */
export const parameterOf = (value: Value | undefined = null, { isTagged }: Command, needsText: boolean): unknown => {
  if (needsText && (typeof value === "number" || typeof value === "boolean" || typeof value === "bigint")) {
    return untypedText(value)
  }
  if (!isTagged || value === null) return encodeUntyped(value)
  if (Array.isArray(value)) return value.map((item) => item instanceof Typed ? encodeUntyped(item) : item)
  return typeof value !== "object" || value instanceof Date || isFields(value) ? value : encodeUntyped(value)
}

/** As the driver would infer it. */
const oidOf = (value: Value | undefined, { isTagged }: Command): number => {
  if (typeof value === "string" || value === null || value === undefined) return 0
  if (typeof value === "number") {
    return isInt4(value) ? oids.int4 : Number.isSafeInteger(value) ? oids.int8 : isTagged ? oids.float8 : 0
  }
  if (typeof value === "boolean") return oids.bool
  if (typeof value === "bigint") return BigInt.asIntN(64, value) === value ? oids.int8 : isTagged ? oids.other : 0
  if (value instanceof Uint8Array) return oids.bytea
  if (value instanceof Typed) return Predicate.hasProperty(encodeUntyped(value), parameterId) ? value.oid : 0
  if (!isTagged) return 0
  if (value instanceof Date) return oids.timestamptz
  if (!Array.isArray(value)) return isFields(value) ? oids.other : 0
  if (value.every((item) => item === null || typeof item === "string")) return 0
  return value.every((item) => item === null || isInt4(item)) ? oids.int4Array : oids.other
}

/**
 * A value that its column would read alike from text counts as text. So 5, 5.5 and NULL have one signature for a
 * `numeric` column.
 */
const readsAlike = (
  value: Value | undefined,
  oid: number,
  { column: { type }, isStored }: NonNullable<TextForm["sole"][number]>
) => {
  if (oid === type.oid) return true
  if (!type.builtIn) return false
  if (oid === oids.int4 || oid === oids.int8) return /^(int[248]|numeric|float8)$/.test(type.name)
  // The server keeps 15 digits of a float that it stores as `numeric`.
  return oid === oids.float8 && isStored && type.name === "numeric" && typeof value === "number"
    && Number(value.toPrecision(15)) === value && !String(value).includes("e")
}

/** With `text`, for the statement as the batcher spells it, and otherwise for the one that was written. */
export const signatureOf = (values: Row, command: Command, text?: TextForm): Signature =>
  values.map((value, i) => {
    const [oid, sole] = [oidOf(value, command), text?.sole[i]]
    return oid > 0 && sole !== undefined && readsAlike(value, oid, sole) ? 0 : oid
  })

export const isSameSignature = (a: Signature, b: Signature): boolean =>
  a.length === b.length && a.every((oid, i) => oid === b[i])
