import { PgProtocol } from "@effect/sql-pg"
import { expect, it } from "@effect/vitest"
import { SqlError } from "effect/sql"
import { evidenceOfRollback } from "../../../src/internal/postgres/connection/rollback.ts"
import { classify } from "../../../src/internal/postgres/connection/sqlstate.ts"

const server = (severity, code, rest = { routine: "f" }) =>
  new SqlError.UnknownError({
    cause: Object.assign(new Error("message"), { severity, code, ...rest }),
    operation: "query"
  })

const interrupt = (severity, code) => server(severity, code, { routine: "ProcessInterrupts" })

const driver = (Reason, message) => new Reason({ cause: new Error("cause"), message, operation: "query" })

const [proof, ifAlive, none] = ["proof", "proof if the session lives", "none"]

// What each means if nothing was written, and what it proves in answer to an implicit commit and to COMMIT.
it.each([
  ["a broken socket", driver(SqlError.ConnectionError, "PgConnection: Socket error"), "Unavailable", none, none],
  ["an unsent query", driver(SqlError.UnknownError, "PgConnection: Failed to encode query"), "Refused", proof, proof],
  ["an undecodable row", driver(SqlError.UnknownError, "PgConnection: Failed to decode row"), "Refused", none, none],
  [
    "a huge row",
    new SqlError.ConnectionError({ cause: new PgProtocol.ParseError({ message: "too long" }), operation: "query" }),
    "Refused",
    none,
    none
  ],
  ["a FATAL shutdown", interrupt("FATAL", "57P01"), "Unavailable", none, none],
  ["a shutdown inside a trigger", server("FATAL", "57P01", { routine: "f", where: "g" }), "Unavailable", proof, proof],
  ["a PANIC", server("PANIC", "53100", { routine: "f", where: "g" }), "Unavailable", none, none],
  ["an idle session's timeout", interrupt("FATAL", "57P05"), "Unavailable", proof, proof],
  ["an idle transaction's timeout", interrupt("FATAL", "25P03"), "Unavailable", proof, proof],
  ["a transaction's timeout", interrupt("FATAL", "25P04"), "Refused", proof, none],
  ["a cancel or a statement's timeout", interrupt("ERROR", "57014"), "Refused", proof, none],
  ["a lock's timeout", interrupt("ERROR", "55P03"), "Refused", proof, none],
  ["a pooler's own error", server("ERROR", "08P01", {}), "Unavailable", none, none],
  ["a pooler's error under a statement's code", server("ERROR", "42000", {}), "Refused", none, none],
  ["a wrong number of parameters", server("ERROR", "08P01"), "Refused", proof, proof],
  ["an outcome that the server does not know", server("ERROR", "40003"), "Contended", none, none],
  [
    "another server's commit",
    server("ERROR", "23505", { where: "remote SQL command: COMMIT TRANSACTION" }),
    "Refused",
    none,
    none
  ],
  [
    "a deadlock, in German",
    server("FEHLER", "40P01", { severityUnlocalized: "ERROR", routine: "f" }),
    "Contended",
    proof,
    proof
  ],
  ["a read-only server", server("ERROR", "25006"), "Unavailable", proof, proof],
  ["a full disk", server("ERROR", "53100"), "Unavailable", ifAlive, none],
  ["no room for statistics", server("ERROR", "53100", { routine: "f", file: "dsm_impl.c" }), "Unavailable", none, none],
  ["an internal error", server("ERROR", "XX000"), "Refused", ifAlive, none],
  ["a code that no one knows", server("ERROR", "ZZ999"), "Refused", none, none],
  ["a unique violation", server("ERROR", "23505"), "Refused", proof, proof]
])("%s", (_, reason, ...expected) => {
  const error = new SqlError.SqlError({ reason })
  expect([classify(error, [])._tag, evidenceOfRollback(error, "implicit"), evidenceOfRollback(error, "explicit")])
    .toEqual(expected)
})
