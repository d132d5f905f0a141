/** Turns any failure into a sentence with its cause and, where there is one, its remedy. */
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import { type ErrorFields, serverError } from "../internal/toolkit.ts"

/** The command cannot go on. */
export class Refusal extends Data.TaggedError("Refusal")<{ readonly message: string }> {}

export const refuse = (message: string): never => {
  throw new Refusal({ message })
}

export const toRefusal = (thrown: unknown): Refusal =>
  thrown instanceof Refusal ? thrown : new Refusal({ message: explain(thrown) })

/** Runs code that reads files, and that throws when it cannot go on. */
export const attempt = <A>(run: () => A | Promise<A>): Effect.Effect<A, Refusal> =>
  Effect.tryPromise({ try: async () => run(), catch: toRefusal })

export const sentence = (text: string): string => /[.?!]$/.test(text) ? text : `${text}.`

/** What the server said, rather than the driver's "Query failed". */
export const serverSays = (error: SqlError): string => {
  const server = serverError(error)
  if (server !== undefined) return `${server.message} (SQLSTATE ${server.code})`
  const { cause } = error.reason
  const inner = cause instanceof AggregateError ? cause.errors[0] : cause
  return inner instanceof Error ? inner.message : error.message
}

export const explain = (error: unknown): string => {
  if (!isSqlError(error)) return sentence(error instanceof Error ? error.message : String(error))
  if (error.reason.operation === "connect") {
    return `Could not connect to PostgreSQL: ${serverSays(error)}. Check --url, DATABASE_URL or the PG* variables.`
  }
  const remedy = error.reason._tag === "AuthorizationError" ? " Grant the privilege, or connect as another role." : ""
  return `PostgreSQL: ${serverSays(error)}.${remedy}`
}

/** Why the server refused a row. */
export const reasonOf = ({ code, detail, message }: Pick<ErrorFields, "code" | "detail" | "message">): string =>
  `${message} (SQLSTATE ${code})${!detail || detail.startsWith("Failing row") ? "" : `: ${detail}`}`
