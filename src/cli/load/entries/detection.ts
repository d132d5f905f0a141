/** Settles a file's format and dialect, or refuses it with the flag that it needs. */
import type { Description } from "../../../internal/toolkit.ts"
import { refuse } from "../../refusal.ts"
import { shellWord } from "../../terminal.ts"
import { lineEndOf } from "../file/copyText.ts"
import { splitRecord } from "../file/csv.ts"
import { type Decoder, type Encoding, makeDecoder } from "../file/decode.ts"
import type { Dialect } from "../file/dialect.ts"
import { findHeader, findTextHeader, type Header } from "../file/header.ts"
import { readRecords, type TextRecord } from "../file/records.ts"
import { type Bytes, headOf, type Source } from "../file/source.ts"
import type { Settings } from "../settings.ts"
import { Doubts } from "./doubts.ts"
import { isPosition, type Mapping } from "./mapping.ts"
import { textFlags } from "./rivals.ts"
import { Layout } from "./trial.ts"

export interface Detection {
  /** `undefined` for NDJSON. */
  readonly header: Header | undefined
  /** Throws if these records, of a pipe, show a dialect that its start did not. */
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
  if (found.line > 0 && found.names.filter(isKnown).length * 2 < found.names.length) checkNames(found, mapping)
  const records: Records = (bytes, dialect) =>
    readRecords(bytes, makeDecoder(encoding, () => {}), {
      maxBytes: settings.maxRecordBytes,
      firstLine: found.line,
      dialect,
      isLenient: true
    })
  const header = found.dialect.escape === undefined ? found : await withReachOfEscape(found, source, records)
  const names = new Set(header.names)
  const layout = new Layout(header, header.names.map((name) => mapping.forKey(name, names)))
  const doubts = new Doubts(layout, lineEndOf(head) === "\r", settings)

  await skim(source.preview(), makeDecoder(encoding, () => {}), doubts)
  for await (const batch of records(source.preview(), header.dialect)) {
    doubts.see(batch)
    if (source.isFile && !doubts.remain) break
  }
  if (source.isFile || source.isShort) doubts.end()
  doubts.raise()
  return { header, watch: source.isFile ? () => {} : (batch) => (doubts.see(batch), doubts.raise()) }
}

/** Refuses a line that may be the first row of a dump, or whose delimiter is not a usual one, and says so. */
const checkNames = ({ dialect, names }: Header, mapping: Mapping): void => {
  const splitsIntoColumns = (char: string) => names[0].split(char).every((name) => mapping.find(name) !== undefined)
  const marks = names.length === 1 ? new Set(names[0].slice(0, 200).match(/[^\p{L}\p{N}]/gu)) : []
  const delimiter = [...marks].find(splitsIntoColumns)
  const advice = delimiter !== undefined
    ? ` If it is several headers, give --delimiter ${shellWord(delimiter)}.`
    : " If this line is not the header, use --header-line or --columns. For a dump from COPY or MySQL, give "
      + (names.length === 1 ? "--format text, and --delimiter unless it has tabs." : `${textFlags(dialect.delimiter)}.`)
  const named = names.filter((name) => !isPosition(name))
  mapping.resolve(named.length > 0 ? named : names.slice(0, 1), advice)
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

/** A telltale has up to two characters, which may be in different chunks. */
const skim = async ({ chunks }: Bytes, decoder: Decoder, doubts: Doubts): Promise<void> => {
  let text = ""
  for await (const chunk of chunks) doubts.skim(text = text.slice(-1) + decoder.write(chunk))
  doubts.skim(text.slice(-1) + decoder.end())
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
        const raws: Array<string> = []
        const cells = splitRecord(text, dialect, raws)
        if (text !== "" && cells?.length !== header.names.length) result.misfits++
        result.hasBareEscape ||= cells?.some((cell, i) => raws[i][0] !== dialect.quote && isBare(cell)) ?? false
      }
    }
    return result
  }
  const narrow = { ...header.dialect, escapesUnquoted: false }
  const [inside, everywhere] = [await tryOut(narrow), await tryOut(header.dialect)]
  const isNarrow = inside.misfits === everywhere.misfits ? inside.hasBareEscape : inside.misfits < everywhere.misfits
  return isNarrow ? { ...header, dialect: narrow } : header
}
