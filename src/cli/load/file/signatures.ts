/** Names the formats that the loader cannot read, by their first bytes. */

const compressed = "is compressed, but not with gzip. Unpack it, or pipe it in"
const exportIt = "Export its rows as CSV or NDJSON"

// oxlint-disable no-control-regex
const signatures: ReadonlyArray<readonly [RegExp, string]> = [
  [/^(PK\x03\x04|\xd0\xcf\x11\xe0)/, "is a spreadsheet or a ZIP archive, not text. Export it as CSV"],
  [/^(\xfd7zXZ\0|BZh\d1AY|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a)/, compressed],
  [/^[^]{257}ustar(\x0000| {2}\0)/, "is a tar archive. Unpack it, and name a file in it"],
  [/^PAR[1E][\0-\x08\x15-\x1f]/, `is in the Parquet format. ${exportIt}`],
  [/^(ARROW1\0|FEA1\0|\xff{4}[^]{2}\0\0)/, `is in the Arrow format. ${exportIt}`],
  [/^Obj\x01/, `is in the Avro format. ${exportIt}`],
  [/^ORC(?=[^]{0,64}\0)/, `is in the ORC format. ${exportIt}`],
  [/^SQLite format 3\0/, `is an SQLite database. ${exportIt}`],
  [/^[^]{8}DUCK[^]\0/, `is a DuckDB database. ${exportIt}`],
  [/^PGCOPY\n\xff/, "is in COPY's binary format. Load it with psql's \\copy, or export it as text or CSV"],
  [/^PGDMP[\x01-\x08]/, "is a pg_dump archive. Restore it with pg_restore"],
  [/^--\r?\n-- PostgreSQL database/, "is an SQL dump. Run it with psql"],
  [/^(\/\*M!.*\n)?-- (MySQL|MariaDB) dump/, "is an SQL dump from MySQL. Export its rows with mysqldump --tab"],
  [/^%PDF-\d/, `is a PDF document. ${exportIt}`]
]

/** What the content is and what to do about it, if it is no text file of rows. */
export const foreignFormat = (head: Buffer): string | undefined => {
  const start = head.toString("latin1", 0, 512)
  return signatures.find(([pattern]) => pattern.test(start))?.[1]
}
