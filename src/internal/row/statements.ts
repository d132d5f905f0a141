/** Checks and captures the arguments of `execute`. */
import { ValidationError } from "../../Errors.ts"
import type { Command } from "../engine/call.ts"
import { invalidRow } from "./capture.ts"
import { isName } from "./layout.ts"
import type { Capture, Row } from "./value.ts"

const writeKeywords = ["INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "SELECT", "CALL", "TRUNCATE"]
const maxParameters = 65_535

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

/** The statement's first word in capitals, past any comments, which PostgreSQL lets nest. */
export const firstKeyword = (statement: string): string => {
  const token = /--[^\r\n]*|\/\*|\w+|[^\s(]/g
  const inComment = /\/\*|\*\//g
  for (let match = token.exec(statement); match !== null; match = token.exec(statement)) {
    if (match[0].startsWith("--")) continue
    if (match[0] !== "/*") return match[0].toUpperCase()
    inComment.lastIndex = token.lastIndex
    for (let depth = 1; depth > 0;) {
      const mark = inComment.exec(statement)
      if (mark === null) return ""
      depth += mark[0] === "/*" ? 1 : -1
    }
    token.lastIndex = inComment.lastIndex
  }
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
