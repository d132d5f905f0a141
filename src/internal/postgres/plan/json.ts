/** Serialises a value as JSON, keeping every digit and refusing what JSON would replace. */
import * as BigDecimal from "effect/BigDecimal"
import { isFields, Serialized, Typed, Unencodable, type Value } from "../../row/value.ts"

export const jsonText = (value: Value): string => {
  switch (typeof value) {
    case "string":
      return JSON.stringify(value)
    case "number":
      if (!Number.isFinite(value)) throw new Unencodable("JSON cannot hold NaN or an infinity")
      return String(value)
    case "boolean":
    case "bigint":
      return String(value)
  }
  if (value === null) return "null"
  if (Array.isArray(value)) return `[${value.map(jsonText).join(",")}]`
  if (isFields(value)) {
    return `{${Object.keys(value).map((key) => `${JSON.stringify(key)}:${jsonText(value[key])}`).join(",")}}`
  }
  if (value instanceof Serialized) return JSON.stringify(value.text)
  if (value instanceof Typed) return jsonText(value.value)
  if (value instanceof Date) return `"${value.toISOString()}"`
  if (BigDecimal.isBigDecimal(value)) return decimalText(value)
  throw new Unencodable("JSON cannot hold bytes or a Duration; convert them in the row schema")
}

/** Unlike `BigDecimal.format`, keeps trailing zeros and uses no exponent. */
export const decimalText = ({ scale, value }: BigDecimal.BigDecimal): string => {
  if (scale <= 0) return (value * 10n ** BigInt(-scale)).toString()
  const digits = (value < 0n ? -value : value).toString().padStart(scale + 1, "0")
  return `${value < 0n ? "-" : ""}${digits.slice(0, -scale)}.${digits.slice(-scale)}`
}
