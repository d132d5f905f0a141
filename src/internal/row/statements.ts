/** Checks and captures the arguments of `execute`. */
import { ValidationError } from "../../Errors.ts"
import { invalidRow } from "./capture.ts"
import { isName } from "./layout.ts"
import { tokensOf } from "./tokens.ts"
import type { Capture, Row } from "./value.ts"

export interface Command {
  readonly _tag: "Statement"
  readonly statement: string
}

const writeKeywords = ["INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "SELECT", "CALL", "TRUNCATE"]
export const maxParameters = 65_535

/** Anything else, such as ROLLBACK or SET, would reach into the neighbours' writes. */
export const makeCommand = (statement: string): Command => {
  if (!isName(statement) || !writeKeywords.includes(firstKeyword(statement))) {
    throw new ValidationError({
      message: `execute: the statement must be text that starts with one of ${writeKeywords.join(", ")}`,
      field: "statement"
    })
  }
  return { _tag: "Statement", statement }
}

/** The statement's first word, in capitals. */
export const firstKeyword = (statement: string): string => {
  for (const { kind, text } of tokensOf(statement)) if (text !== "(") return kind === "word" ? text.toUpperCase() : ""
  return ""
}

export const captureValues = (values: unknown, index: number, capture: Capture): Row => {
  if (!Array.isArray(values) || values.length > maxParameters) {
    throw invalidRow(undefined, index, undefined, `expected an array of at most ${maxParameters} values`)
  }
  return Array.from(values, (value, i) => {
    try {
      return capture.cell(value) ?? null
    } catch (cause) {
      throw invalidRow(undefined, index, `$${i + 1}`, cause)
    }
  })
}
