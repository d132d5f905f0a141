/** Decides which of the drop-in client's statements the batcher takes. Any doubt leaves one to the client beneath. */
import * as Predicate from "effect/Predicate"
import { Recent } from "../row/recent.ts"
import { type Command, firstKeyword, makeCommand } from "../row/statements.ts"
import { isFields, parameterId } from "../row/value.ts"

const isScalar = (value: unknown): boolean =>
  typeof value === "object"
    ? value === null || value instanceof Date || value instanceof Uint8Array
    : /^(string|number|boolean|bigint|undefined)$/.test(typeof value)

const isPlainJson = (value: unknown, depth: number): boolean =>
  typeof value !== "object" || value === null
    ? typeof value !== "bigint"
    : depth < 100 && (value instanceof Date
      || (Array.isArray(value) || (isFields(value) && !("toJSON" in value)))
        && Object.values(value).every((item) => isPlainJson(item, depth + 1)))

/** The batcher reads other values, such as an `Option`, otherwise than the driver does. */
const isReadAlike = (value: unknown): boolean => {
  if (isScalar(value)) return true
  if (Array.isArray(value)) return value.every((item) => typeof item !== "object" || item === null)
  if (!Predicate.hasProperty(value, parameterId)) return false
  const { oid, value: held } = value as unknown as { readonly oid: number; readonly value: unknown }
  // The batcher would send a NULL without its type.
  return (oid === 114 || oid === 3802) && held !== null && held !== undefined && isPlainJson(held, 0)
}

export class Eligibility {
  /** For each text that has been seen: its command, or `null` if it is no simple write. */
  private readonly texts = new Recent<string, Command | null>()

  commandFor(text: string, values: ReadonlyArray<unknown>): Command | undefined {
    const known = this.texts.get(text)
    const command = known === undefined ? this.texts.renew(text, simpleWriteOf(text)) : known
    // A text with a trace id in a comment, or with its values written in, may never come again to repay its lookup.
    if (known === undefined && (values.length === 0 || text.includes("/*"))) return undefined
    return command !== null && values.every(isReadAlike) ? command : undefined
  }
}

const simpleWriteOf = (text: string): Command | null => {
  if (!/^(INSERT|UPDATE|DELETE)$/.test(firstKeyword(text)) || text.includes("\0") || !text.isWellFormed()) return null
  const command = makeCommand(text, false, true, true)
  const { simple } = command
  return simple !== undefined && (simple.event === "insert" || simple.equalities.length > 0) ? command : null
}
