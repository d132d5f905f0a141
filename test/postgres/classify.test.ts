import { expect, it } from "@effect/vitest"
import { SqlError } from "effect/sql"
import { classify } from "../../src/internal/postgres/connection/sqlstate.ts"

const server = (severity, code, rest = { routine: "f" }) =>
  new SqlError.UnknownError({
    cause: Object.assign(new Error("message"), { severity, code, ...rest }),
    operation: "query"
  })

const socket = new SqlError.ConnectionError({
  cause: Object.assign(new Error("write"), { code: "EPIPE" }),
  operation: "query"
})

it.each([
  ["a broken socket", socket, "Unavailable", "Lost"],
  ["a FATAL shutdown", server("FATAL", "57P01"), "Unavailable", "Lost"],
  [
    "a FATAL shutdown inside a trigger",
    server("FATAL", "57P01", { routine: "f", where: "g" }),
    "Unavailable",
    "Unavailable"
  ],
  ["a PANIC", server("PANIC", "53100"), "Unavailable", "Lost"],
  ["an idle session's timeout", server("FATAL", "57P05"), "Unavailable", "Unavailable"],
  ["a pooler's own error", server("ERROR", "08P01", {}), "Unavailable", "Lost"],
  ["a wrong number of parameters", server("ERROR", "08P01"), "Refused", "Refused"],
  ["an outcome that the server does not know", server("ERROR", "40003"), "Contended", "Lost"],
  ["a deadlock, in German", server("FEHLER", "40P01", { severityUnlocalized: "ERROR" }), "Contended", "Contended"],
  ["a read-only server", server("ERROR", "25006"), "Unavailable", "Unavailable"],
  ["a full disk", server("ERROR", "53100"), "Unavailable", "Unavailable"],
  ["a unique violation", server("ERROR", "23505"), "Refused", "Refused"]
])("%s, before and after the commit is sent", (_, reason, before, after) => {
  const error = new SqlError.SqlError({ reason })
  expect([false, true].map((sent) => classify(error, [], sent)._tag)).toEqual([before, after])
})
