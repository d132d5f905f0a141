/** Calls of `query`. Every value comes back as text, and rows are sorted, so that both drivers give the same. */
import { Effect, Schema } from "effect"
import { Write } from "effect-pg-batcher"
import { currentOrg } from "./features.ts"

const Text = Schema.Struct({ value: Schema.NullOr(Schema.String) })
const Unfit = Schema.Struct({ value: Schema.Int })

const valuesOf = (rows) => rows.map(({ value }) => value).sort()

/** No row fits the schema of a call that `isUnfit`. */
export const asQuery = (text, values, isUnfit = false) => {
  const schema = isUnfit ? Unfit : Text
  return {
    label: `query(${JSON.stringify(text)}, ${JSON.stringify(values)}${isUnfit ? ", Unfit" : ""})`,
    plain: async (query) => {
      const { rows } = await query(text, values)
      return [isUnfit && rows.length > 0 ? "ResultUnavailable" : valuesOf(rows)]
    },
    batched: (batcher) => Effect.map(batcher.query(text, values, schema), valuesOf),
    write: () => Write.map(Write.query(text, values, schema), valuesOf)
  }
}

export const queryCall = ({ chance, faults, int, pick }, { table }) => {
  const { name } = table
  const [known, fresh, n] = [() => int(table.nextId + 1), () => table.nextId++, () => int(8)]
  const [text, ...values] = pick([
    [`INSERT INTO ${name} (id, n) VALUES ($1, $2) RETURNING n::text AS value`, fresh, n],
    [`UPDATE ${name} SET n = n WHERE id = $1 RETURNING n::text AS value`, known],
    [`DELETE FROM ${name} WHERE id = $1 RETURNING n::text AS value`, known],
    [`SELECT id::text AS value FROM ${name} WHERE n >= $1`, n],
    [`SELECT concat_ws(' ', count(*), current_user, ${currentOrg}, current_setting('TimeZone')) AS value FROM ${name}`]
  ])
  return asQuery(text, values.map((value) => value()), chance(faults))
}
