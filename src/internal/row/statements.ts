/** Checks and captures the arguments of `execute`. */
import { ValidationError } from "../../Errors.ts"
import { invalidRow } from "./capture.ts"
import type { Outlook } from "./localSettings.ts"
import { Recent } from "./recent.ts"
import { isName } from "./refusing.ts"
import { tokensOf } from "./tokens.ts"
import type { Capture, Row } from "./value.ts"

export interface Command {
  readonly _tag: "Statement"
  readonly statement: string
  /** Its caller wants the rows that it returns, as `query`'s does. */
  readonly keepsRows: boolean
  /** On a copy: the settings of some calls, under which its names may mean something else. */
  readonly under?: Outlook
}

const writeKeywords = ["INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "SELECT", "CALL", "TRUNCATE"]
export const maxParameters = 65_535

const commands = { execute: new Recent<string, Command>(), query: new Recent<string, Command>() }

/** The same text gives the same object, so that its calls have one subject. */
export const makeCommand = (statement: string, keepsRows = false): Command => {
  const member = keepsRows ? "query" : "execute"
  return commands[member].obtain(statement, () => {
    // Anything else, such as ROLLBACK or SET, would reach into the neighbours' writes.
    if (isName(statement) && writeKeywords.includes(firstKeyword(statement))) {
      return { _tag: "Statement", statement, keepsRows }
    }
    throw new ValidationError({
      message: `${member}: the statement must be text that starts with one of ${writeKeywords.join(", ")}`,
      field: "statement"
    })
  })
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
