/** Checks and captures the arguments of `execute`. */
import { ValidationError } from "../../Errors.ts"
import { invalidRow } from "./capture.ts"
import type { Outlook } from "./localSettings.ts"
import { Recent } from "./recent.ts"
import { recognise } from "./recognise.ts"
import { isName } from "./refusing.ts"
import { listAsLongAs } from "./shortLived.ts"
import type { SimpleWrite } from "./simple.ts"
import { tokensOf } from "./tokens.ts"
import type { Capture, Row, Value } from "./value.ts"

export interface Command {
  readonly _tag: "Statement"
  readonly statement: string
  /** Its caller wants the rows that it returns, as `query`'s does. */
  readonly keepsRows: boolean
  /** It came from the `sql` tag, so its values have the types that the driver gives them. */
  readonly isTagged: boolean
  /** It may give rows, even if no one wants them. */
  readonly mayReturnRows: boolean
  readonly simple: SimpleWrite | undefined
  /** On a copy: the settings of some calls, under which its names may mean something else. */
  readonly under?: Outlook
}

const writeKeywords = ["INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "SELECT", "CALL", "TRUNCATE"]
export const maxParameters = 65_535

/** For each way of calling. */
const commands = Array.from({ length: 4 }, () => new Recent<string, Command>())

/** The same text gives the same object, so that its calls have one subject. */
export const makeCommand = (statement: string, keepsRows = false, isTagged = false): Command => {
  const member = keepsRows ? "query" : "execute"
  return commands[Number(keepsRows) + 2 * Number(isTagged)].obtain(statement, () => {
    // Anything else, such as ROLLBACK or SET, would reach into the neighbours' writes.
    const keyword = isName(statement) ? firstKeyword(statement) : ""
    if (writeKeywords.includes(keyword)) {
      const mayReturnRows = /\breturning\b/i.test(statement) || ["WITH", "SELECT", "CALL"].includes(keyword)
      return { _tag: "Statement", statement, keepsRows, isTagged, mayReturnRows, simple: recognise(statement) }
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
  const cells = listAsLongAs<Value>(values)
  let i = 0
  try {
    for (; i < values.length; i++) cells[i] = capture.cell(values[i]) ?? null
  } catch (cause) {
    throw invalidRow(undefined, index, `$${i + 1}`, cause)
  }
  return cells
}
