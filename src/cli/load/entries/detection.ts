/** Settles a file's format and dialect, or refuses it with the flag that it needs. */
import type { Description } from "../../../internal/toolkit.ts"
import { refuse } from "../../refusal.ts"
import { warn } from "../../terminal.ts"
import { splitRecord } from "../file/csv.ts"
import { type Encoding, makeDecoder } from "../file/decode.ts"
import type { Dialect } from "../file/dialect.ts"
import { findHeader, findTextHeader, type Header } from "../file/header.ts"
import { readRecords, type TextRecord } from "../file/records.ts"
import { type Bytes, headOf, type Source } from "../file/source.ts"
import type { Settings } from "../settings.ts"
import type { Mapping } from "./mapping.ts"
import { Marks } from "./marks.ts"

export interface Detection {
  /** `undefined` for NDJSON. */
  readonly header: Header | undefined
  /** Throws if these records, of a pipe, show the marks of a dialect that its start did not. */
  readonly watch: (records: ReadonlyArray<TextRecord>) => void
}

export const detect = async (
  source: Source,
  encoding: Encoding,
  relation: Description,
  mapping: Mapping,
  settings: Settings
): Promise<Detection> => {
  const decoder = makeDecoder(encoding, () => {})
  const head = decoder.write(source.head) + decoder.end()
  const isKnown = (name: string) => mapping.find(name) !== undefined
  if (settings.format === "text") {
    const columns = relation.columns.filter(({ computed }) => !computed).map(({ name }) => name)
    return { header: findTextHeader(head, settings, isKnown, columns), watch: () => {} }
  }
  if (isNdjson(head, settings)) return { header: undefined, watch: () => {} }

  const found = findHeader(head, settings, isKnown)
  // A line that names no column may be the first row of a dump.
  const firstLine = found.names.some(isKnown) ? found.dataLine : 1
  const records: Records = (bytes, dialect) =>
    readRecords(bytes, makeDecoder(encoding, () => {}), {
      maxBytes: settings.maxRecordBytes,
      firstLine,
      dialect,
      isLenient: true
    })
  const header = found.dialect.escape === undefined ? found : await withReachOfEscape(found, source, records)
  const marks = new Marks(header, header.names.map((name) => mapping.find(name)), settings)
  let lastSeen = 0
  const see = (batch: ReadonlyArray<TextRecord>) => {
    for (const record of batch) if (record.line > lastSeen) marks.see(record)
    lastSeen = Math.max(lastSeen, batch.at(-1)?.line ?? 0)
  }
  const object = () => void (marks.objection && refuse(marks.objection))

  const isOpen = settings.format === undefined
  if (await holdsAny(isOpen ? source.preview() : headOf(source), marks.telltales)) {
    for await (const batch of records(isOpen ? source.preview() : headOf(source), header.dialect)) see(batch)
  }
  object()
  if (marks.warning !== undefined) warn(marks.warning)
  return { header, watch: source.isFile || !isOpen ? () => {} : (batch) => (see(batch), object()) }
}

type Records = (bytes: Bytes, dialect: Dialect) => AsyncIterable<Array<TextRecord>>

const isNdjson = (head: string, { columns, delimiter, escape, file, format, nulls, quote }: Settings): boolean => {
  if (!/\S/.test(head)) refuse("The file is empty. Check that the export worked.")
  if (format === undefined ? (delimiter ?? columns ?? quote ?? escape) !== undefined : format !== "ndjson") return false
  const start = head.trimStart()
  if (/^\[\s*[{\]]/.test(start) || /^\{[ \t]*[\r\n]/.test(start)) {
    refuse("The file is one JSON document, not an object on each line. Convert it, for example with jq -c '.[]'.")
  }
  const isSo = format === "ndjson" || start.startsWith("{") || /\.(ndjson|jsonl)(\.gz)?$/i.test(file)
  if (isSo && nulls.length > 0) refuse("--null is for CSV and TSV. In NDJSON, write null.")
  return isSo
}

/** Far quicker than reading the records. Each of the characters is one byte, or has one, in any encoding. */
const holdsAny = async ({ chunks }: Bytes, characters: ReadonlyArray<string>): Promise<boolean> => {
  for await (const chunk of chunks) if (characters.some((char) => chunk.includes(char.charCodeAt(0)))) return true
  return false
}

/**
 * Whether the escape works outside quotes too. It does, unless fewer records then have the right number of cells, or
 * an unquoted cell has an escape that a writer which escapes there would have doubled.
 */
const withReachOfEscape = async (header: Header, source: Source, records: Records): Promise<Header> => {
  const escape = header.dialect.escape!
  const isBare = (cell: string | null) =>
    cell !== null && cell !== `${escape}N`
    && cell.replaceAll(escape + escape, "").split(escape).slice(1).some((rest) => /^[^\r\n"'0]/.test(rest))

  const tryOut = async (dialect: Dialect) => {
    const result = { misfits: 0, hasBareEscape: false }
    for await (const batch of records(headOf(source), dialect)) {
      for (const { text } of batch) {
        const quoted = new Set<number>()
        const cells = splitRecord(text, dialect, quoted)
        if (text !== "" && cells?.length !== header.names.length) result.misfits++
        result.hasBareEscape ||= cells?.some((cell, i) => !quoted.has(i) && isBare(cell)) ?? false
      }
    }
    return result
  }
  const narrow = { ...header.dialect, escapesUnquoted: false }
  const [inside, everywhere] = [await tryOut(narrow), await tryOut(header.dialect)]
  const isNarrow = inside.misfits === everywhere.misfits ? inside.hasBareEscape : inside.misfits < everywhere.misfits
  return isNarrow ? { ...header, dialect: narrow } : header
}
