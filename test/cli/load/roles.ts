import { Effect } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { runCli, tempFile } from "../../support/cli.ts"
import { asRole } from "../../support/database.ts"

/** Loads the content into the table `t`, as a new role with these grants. */
export const loadAs = Effect.fnUntraced(function*(db, grants, content, ...flags) {
  const withRole = yield* asRole(db, ...grants)
  const [{ role }] = yield* withRole(SqlClient.use((sql) => sql`SELECT current_user::text AS role`))
  const args = ["load", yield* tempFile(content), "--table", `${db.schema}.t`, "--url", db.url, ...flags]
  return yield* runCli(args, { PGOPTIONS: `-c role=${role}` })
})
