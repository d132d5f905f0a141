/** Records how far a load has got, in the same transactions as its rows. */
import * as Effect from "effect/Effect"
import { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import { createHash } from "node:crypto"
import { createReadStream } from "node:fs"
import { openOwnTable, type OwnTable, qualified, serverError } from "../../../internal/toolkit.ts"
import { attempt, Refusal } from "../../refusal.ts"
import type { Target } from "./target.ts"

const tableName = "batcher_loads"

const loadsTable: OwnTable = {
  title: "effect-pg-batcher load log",
  format: 1,
  columns: {
    id: "text PRIMARY KEY",
    target: "text NOT NULL",
    file_sha256: "text NOT NULL",
    line: "bigint NOT NULL",
    rejected: "bigint NOT NULL",
    owner: "uuid NOT NULL",
    updated_at: "timestamptz NOT NULL"
  }
}

export interface Resume {
  /** Every record that starts on or before this line is dealt with. */
  readonly line: number
  /** How many of those were rejected. */
  readonly rejected: number
  /** Fails if another run has taken the load over. */
  readonly statement: string
  readonly values: (line: number, rejected: number) => ReadonlyArray<unknown>
}

const sha256 = async (file: string): Promise<string> => {
  const hash = createHash("sha256")
  for await (const chunk of createReadStream(file)) hash.update(chunk as Buffer)
  return hash.digest("hex")
}

/**
 * Takes the load over. A killed run's last transaction may still be at work on
 * the server: either it holds the row, and this waits to see its progress, or
 * it will find a new owner there and fail.
 */
export const takeOver = Effect.fnUntraced(function*(id: string, file: string, target: Target) {
  const table = qualified(target.relation.schema, tableName)
  const [hash, owner] = [yield* attempt(() => sha256(file)), crypto.randomUUID()]
  const sql = yield* SqlClient
  yield* openOwnTable(sql, table, loadsTable)
  const [state] = yield* sql.unsafe<Record<string, unknown>>(
    `INSERT INTO ${table} AS l (id, target, file_sha256, line, rejected, owner, updated_at)
     VALUES ($1, $2, $3, 0, 0, $4, now())
     ON CONFLICT (id) DO UPDATE SET updated_at = now(),
       owner = CASE WHEN (l.target, l.file_sha256) = ($2, $3) THEN excluded.owner ELSE l.owner END
     RETURNING target, file_sha256, line::float8, rejected::float8`,
    [id, target.name, hash, owner]
  )
  if (state.target !== target.name) {
    return yield* new Refusal({
      message: `The load "${id}" was into the table "${state.target}". Use a new --resume ID.`
    })
  }
  if (state.file_sha256 !== hash) {
    return yield* new Refusal({
      message: `The file has changed since the load "${id}" began. Restore it, or start again under a new --resume ID.`
    })
  }
  return {
    line: state.line as number,
    rejected: state.rejected as number,
    // An upsert, so that a row that was deleted meanwhile does not let the rows go unrecorded.
    statement: `INSERT INTO ${table} AS l (id, target, file_sha256, owner, line, rejected, updated_at)
      VALUES ($1, $2, $3, $4, $5, $6, now())
      ON CONFLICT (id) DO UPDATE SET updated_at = now(), rejected = excluded.rejected,
        line = CASE WHEN l.owner = excluded.owner THEN excluded.line END`,
    values: (line, rejected) => [id, target.name, hash, owner, line, rejected]
  } satisfies Resume
})

export const wasTakenOver = (error: SqlError): boolean => {
  const server = serverError(error)
  return server?.code === "23502" && server.table === tableName
}
