/** Checks the names in the option `batchSafe`, since a misspelt one would only make its table slow in silence. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { suggest } from "../../row/nearest.ts"
import type { TableName } from "../../row/tableName.ts"
import type { Session } from "../connection/session.ts"
import { tablesNamedParams, tablesNamedSql } from "../sharing/objects.ts"
import { tableNamesSql } from "./introspection.ts"

/** It only warns: a migration may be about to make the table, or a call's search path may find it. */
export const warnOfUnknownNames = Effect.fnUntraced(function*(
  session: Session,
  tables: ReadonlyArray<TableName>
): Effect.fn.Return<void, SqlError> {
  if (tables.length === 0) return
  const { rows } = yield* session.query({ sql: tablesNamedSql("$1", "$2"), params: tablesNamedParams(tables) })
  for (const [i, { name, schema }] of tables.entries()) {
    if (rows.some(({ place }) => Number(place) === i + 1)) continue
    const known = yield* session.query({ sql: tableNamesSql, params: [schema ?? null] })
    const table = schema === undefined ? name : `${schema}.${name}`
    const hint = suggest(name, known.rows.map((row) => row.name as string))
    yield* Effect.annotateLogs(
      Effect.logWarning(`pg-batcher: batchSafe names "${table}", but there is no such table.${hint}`),
      { table }
    )
  }
})
