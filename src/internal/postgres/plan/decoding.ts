/** Fetches as text the rows that the driver could not decode, and turns them into what a table's `returning` would give. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { readTypes } from "../catalog/relation.ts"
import { isDecodable, makeReader } from "../catalog/returning.ts"
import { resolveType } from "../catalog/types.ts"
import { asWritten, system } from "../connection/names.ts"
import type { Query, QueryResult, Session } from "../connection/session.ts"
import { isUndecodable } from "../connection/sqlstate.ts"
import { arrayLiteral } from "./arrays.ts"

export const throughText = (query: Query, keepsRows: boolean): Query => ({
  ...query,
  mode: "text",
  ...keepsRows && { complete: decode }
})

const decode = Effect.fnUntraced(
  function*(result: QueryResult, session: Session): Effect.fn.Return<QueryResult, SqlError> {
    const { fields = [], rowCount, values } = result
    if (values === undefined || values.length === 0) return result
    const types = yield* readTypes(session, fields.map(({ dataTypeId }) => dataTypeId))
    const columns: Array<ReadonlyArray<unknown>> = []
    for (const [i, { dataTypeId }] of fields.entries()) {
      const [type, texts] = [resolveType(dataTypeId, types), values.map((row) => row[i])]
      const { isPseudo, sendsBinary } = types.get(dataTypeId)!
      const select = (list: string) =>
        Effect.map(
          session.query({
            sql: system`SELECT ${list} FROM (SELECT unnest($1::text[])::${type.sql} AS c) texts`,
            params: [arrayLiteral(texts)],
            mode: "unprepared"
          }),
          ({ rows }) => rows
        )
      // The client may have a codec of its own for the type. Without one, the driver gives a string or fails.
      const own = isPseudo || !sendsBinary || isDecodable(type)
        ? []
        : yield* Effect.catchIf(select("c"), isUndecodable, () => Effect.succeed([]))
      if (own.some(({ c }) => c !== null && typeof c !== "string")) columns.push(own.map(({ c }) => c))
      else if (isPseudo || !(isDecodable(type) || type.kind === "array")) columns.push(texts)
      else {
        const reader = makeReader({ keys: ["c"], insertedKeys: [] }, [{ name: "c", type }], asWritten)
        columns.push((yield* select(reader.sql)).map((row) => (reader.read(row) as { readonly c: unknown }).c))
      }
    }
    return {
      rowCount,
      rows: values.map((_, row) => Object.fromEntries(fields.map(({ name }, i) => [name, columns[i][row]])))
    }
  }
)
