/**
 * Spares a guard the sums over a wide set of tables, such as a thousand partitions, while none of them has changed.
 *
 * A prepared statement keeps the value of `'now'` until the server analyses it again, which it does after any change to
 * a table that the statement names as a `regclass`. So once the sums have held, that value goes on a list in the
 * session, and a statement that finds its value there needs no sums. One that is not prepared never finds it.
 */
import { system } from "../connection/names.ts"
import { type Checksum, equals } from "./checksum.ts"

/** The sums cost about as much as the watch at this many tables and triggers. A guess. */
export const leastToWatch = 20

/** A statement that mentions this is much cheaper if it is prepared. */
export const watchSetting = "pg_batcher.checked"

/** Room for about 100 statements. One that drops off the end takes the sums once more. */
const mostCharacters = 4000

/** The sums must all be over the same tables, and the transaction's snapshot must be as new as the statement. */
export const watching = (sums: ReadonlyArray<Checksum>, isSnapshotNew: string): string => {
  const checksum = sums.reduce((total, { value }) => total + value, 0n)
  const entry = system`concat('[${String(checksum)} ', EXTRACT(epoch FROM 'now'::timestamptz), ']')`
  const list = system`current_setting('${watchSetting}', true)`
  const note = system`set_config('${watchSetting}', left(concat(${entry}, ${list}), ${mostCharacters}), false)`
  // In the transaction that analysed it, the statement could be analysed again and get the same value.
  return system`(SELECT CASE WHEN strpos(${list}, ${entry}) > 0 THEN true
    WHEN NOT (${sums.map(({ sumOf, value }) => equals(sumOf("watched.oids"), value)).join(" AND ")}) THEN false
    WHEN 'now'::timestamptz <> now() AND ${isSnapshotNew} THEN ${note} IS NOT NULL ELSE true END
    FROM (SELECT ARRAY['${sums[0].tables.join("','")}']::regclass[]::oid[] AS oids OFFSET 0) watched)`
}
