/** Creates a table of this package's own, and checks the format of one that exists. */
import * as Effect from "effect/Effect"
import { ValidationError } from "../../../Errors.ts"
import { system } from "./names.ts"
import { advisoryLock, bare, type Session } from "./session.ts"
import { inBlock } from "./transaction.ts"

export interface OwnTable {
  /** The table's comment is its title, then ", format " and the number. */
  readonly title: string
  readonly format: number
  readonly columns: Readonly<Record<string, string>>
}

const find = (session: Session, table: string) =>
  Effect.map(
    session.query({
      sql: system`SELECT obj_description(oid, '${"pg_class"}') AS comment,
          (SELECT nspname::text FROM pg_namespace WHERE oid = relnamespace) AS schema,
          ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid) AS columns
        FROM pg_class c WHERE oid = to_regclass($1::text)::oid`,
      params: [table]
    }),
    ({ rows }) => rows.at(0)
  )

/** Succeeds with the schema of the table, given as quoted SQL, if it exists now. Needs no DDL rights if it did before. */
export const ensureTable = Effect.fnUntraced(
  function*(session: Session, table: string, own: OwnTable, create: boolean) {
    let found = yield* find(session, table)
    if (found === undefined && create) {
      const columns = Object.entries(own.columns).map((column) => column.join(" ")).join(", ")
      // Processes that start together would collide in the catalog, IF NOT EXISTS or not.
      yield* inBlock(session, [
        advisoryLock(0),
        bare(`CREATE TABLE IF NOT EXISTS ${table} (${columns})`),
        bare(`COMMENT ON TABLE ${table} IS '${own.title}, format ${own.format}'`)
      ], () => Effect.void)
      found = yield* find(session, table)
    }
    if (found === undefined) return undefined
    const format = /, format (\d+)$/.exec(found.comment as string ?? "")?.[1] ?? String(own.format)
    const missing = Object.keys(own.columns).find((name) => !(found.columns as Array<string>).includes(name))
    if (format === String(own.format) && missing === undefined) return found.schema as string
    const problem = missing === undefined ? `it has format ${format}` : `it has no column "${missing}"`
    return yield* new ValidationError({
      message: `The table ${table} is not an ${own.title} in format ${own.format}: ${problem}`,
      table
    })
  }
)
