/** The flags of `pg-batcher load`. */
import * as Argument from "effect/cli/Argument"
import type * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Option from "effect/Option"
import { urlFlag } from "../connect/client.ts"

const optional = <A>(flag: Flag.Flag<A>, description: string) =>
  flag.pipe(Flag.withDescription(description), Flag.optional, Flag.map(Option.getOrUndefined))

const toggle = (name: string, description: string) =>
  Flag.Boolean(name).pipe(Flag.withDescription(description), Flag.withDefault(false))

const repeated = (name: string, description: string) =>
  Flag.String(name).pipe(Flag.withDescription(description), Flag.atLeast(0))

const list = (name: string) => Flag.map(Flag.String(name), (text) => text.split(",").map((item) => item.trim()))

const atLeast = (name: string, least: number) =>
  Flag.filter(Flag.Int(name), (value) => value >= least, () => `a whole number from ${least} up`)

export const parameters = {
  file: Argument.String("file").pipe(
    Argument.withDescription("A CSV, TSV, COPY text or NDJSON file, perhaps gzipped; - for stdin")
  ),
  table: Flag.String("table").pipe(Flag.withDescription("The table to load into, as NAME or SCHEMA.NAME")),
  url: urlFlag,
  map: repeated("map", "Load a header into a column of another name, as HEADER=COLUMN; repeatable"),
  skip: repeated("skip", "Leave out the file's column with this header; repeatable"),
  skipUnknown: toggle("skip-unknown", "Leave out each header that names no column"),
  columns: optional(list("columns"), "The file has no header line, and these are its columns, separated by commas"),
  headerLine: optional(atLeast("header-line", 1), "The number of the header's line. Default: detected"),
  onConflict: optional(Flag.Literals("on-conflict", ["ignore", "update"]), "Skip or update rows whose key is taken"),
  key: optional(list("key"), "The columns that decide a conflict. Default for update: the table's key"),
  rejects: optional(Flag.String("rejects"), "Write every rejected row to this file, as NDJSON"),
  maxRejects: optional(atLeast("max-rejects", 0), "Stop when more rows than this have been rejected"),
  resume: optional(Flag.String("resume"), "Record progress under this ID; the same command then finishes the load"),
  dryRun: toggle("dry-run", "Show the format, the mapping and each cell that would not parse, and write nothing"),
  singleTransaction: toggle("single-transaction", "Load everything, or nothing if any row is rejected"),
  keepSequences: toggle("keep-sequences", "Do not move sequences past the ids that were loaded"),
  json: toggle("json", "Print the summary as JSON"),
  format: optional(
    Flag.Literals("format", ["csv", "tsv", "text", "ndjson"]),
    "text is the format of COPY and of MySQL's INTO OUTFILE. Default: detected"
  ),
  encoding: optional(Flag.String("encoding"), "Such as utf-8, utf-16le, windows-1251 or shift_jis. Default: detected"),
  delimiter: optional(Flag.String("delimiter"), "One character, or tab. Default: detected"),
  quote: optional(Flag.String("quote"), "The character that quotes a cell. Default: the double quote"),
  escape: optional(Flag.String("escape"), "The character that escapes a quote or a delimiter. Default: none"),
  decimal: optional(Flag.Literals("decimal", ["point", "comma"]), "The decimal mark. Default: detected"),
  dateOrder: optional(Flag.Literals("date-order", ["dmy", "mdy", "ymd"]), "How to read 03/04/25. Default: detected"),
  nulls: repeated("null", "Read a cell with this text as NULL, unless it is quoted text; repeatable"),
  trim: toggle("trim", "Trim spaces around the cells of text columns too"),
  literalQuotes: toggle("literal-quotes", "Read quotation marks as ordinary text"),
  keepTotal: toggle("keep-total", `Load a last row that starts with "Total" as data`),
  maxRecordBytes: atLeast("max-record-bytes", 1).pipe(
    Flag.withDescription("Stop at a record larger than this. Default: 16 MiB"),
    Flag.withDefault(16 * 1024 * 1024)
  )
}

export type Settings = Command.Command.Config.Infer<typeof parameters>
