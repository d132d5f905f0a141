/** Works out how to read a file, and refuses what it can, before anything is written. */
import type { Column, Description } from "../../../internal/toolkit.ts"
import { refuse } from "../../refusal.ts"
import { warn } from "../../terminal.ts"
import { type ReaderFor, readers } from "../cells/cells.ts"
import { Conventions } from "../cells/conventions.ts"
import { splitRecords } from "../file/csv.ts"
import { detectEncoding, type Encoding, makeDecoder } from "../file/decode.ts"
import { findHeader, type Header } from "../file/header.ts"
import { type Framing, readRecords, type TextRecord } from "../file/records.ts"
import { type Bytes, headBytes, type Source } from "../file/source.ts"
import type { Settings } from "../settings.ts"
import { csvEntries, isBlank, withoutTotal } from "./delimited.ts"
import { badEntry, type Entry, type EntryReader } from "./entry.ts"
import type { Mapping } from "./mapping.ts"
import { ndjsonEntries, readMembers } from "./ndjson.ts"

export interface Reading {
  readonly encoding: string
  /** `undefined` for NDJSON. */
  readonly header: Header | undefined
  readonly conventions: Conventions
  /** Each header or key, and its column unless it is skipped. */
  readonly fields: ReadonlyArray<readonly [string, Column | null]>
  /** The columns that a row may give. */
  readonly columns: ReadonlyArray<Column>
  /** The file's entries after this line. Throws at one that is ambiguous, having given those before it. */
  readonly entries: (afterLine: number) => AsyncIterable<Array<Entry>>
}

export const survey = async (
  source: Source,
  relation: Description,
  mapping: Mapping,
  settings: Settings
): Promise<Reading> => {
  const encoding = detectEncoding(source.head, settings.encoding)
  let western = false
  const headDecoder = makeDecoder(encoding, () => {})
  const decoder = () =>
    makeDecoder(encoding, (word) => {
      if (!western) {
        warn(`Some text is not UTF-8, and is read as Windows-1252, as in "${word}". If that is wrong, give --encoding.`)
      }
      western = true
    })
  const head = headDecoder.write(source.head) + headDecoder.end()
  const header = isNdjson(head, settings)
    ? undefined
    : findHeader(head, settings, (name) => mapping.find(name) !== undefined)
  if (header === undefined && settings.nulls.length > 0) refuse("--null is for CSV and TSV. In NDJSON, write null.")
  if (header?.names.some((name) => !name.isWellFormed())) stopAt(undecodable({ line: header.line, text: "" }, encoding))
  const framing: Framing = {
    maxBytes: settings.maxRecordBytes,
    firstLine: header?.dataLine ?? 1,
    quoting: header?.dialect.quotes ? header.dialect : undefined
  }
  const records = (bytes: Bytes) => readRecords(bytes, decoder(), framing)

  const conventions = new Conventions(settings, header?.dialect.delimiter)
  const readerFor = readers(conventions, settings.trim)
  const sample = await firstRecords(records(source.preview()))
  const { columns, fields, read } = header === undefined
    ? planNdjson(sample, relation, mapping, readerFor)
    : planCsv(sample, header, mapping, readerFor)
  const toEntries = checkingEncoding(read, encoding)

  /** Reads a batch, first looking as far ahead as it takes to settle any of its cells that could mean two things. */
  const readBatch = async (batch: ReadonlyArray<TextRecord>) => {
    const first = toEntries(batch)
    if (!first.some(({ ambiguous }) => ambiguous) && !conventions.isOpen) return first
    if (conventions.isOpen) await lookAhead()
    return toEntries(batch)
  }

  const lookAhead = async () => {
    conventions.looking = true
    for await (const ahead of records(source.preview())) {
      toEntries(ahead)
      if (!conventions.isOpen) break
    }
    conventions.searched = conventions.isOpen
    conventions.looking = false
  }

  // Once through first, so that the sample's cells can contradict each other before any is relied on.
  toEntries(sample)
  conventions.looking = false
  stopAt((await readBatch(sample)).find(({ ambiguous }) => ambiguous))

  const entries = async function*(afterLine: number) {
    for await (const all of records(source.content())) {
      const batch = await readBatch(all[0]?.line > afterLine ? all : all.filter(({ line }) => line > afterLine))
      const stop = batch.findIndex(({ ambiguous }) => ambiguous)
      yield stop < 0 ? batch : batch.slice(0, stop)
      stopAt(batch[stop])
    }
  }
  return {
    encoding: western ? "windows-1252" : encoding.name,
    header,
    conventions,
    fields,
    columns,
    entries: (afterLine) =>
      header === undefined || settings.keepTotal ? entries(afterLine) : withoutTotal(entries(afterLine))
  }
}

const isNdjson = (head: string, { columns, delimiter, file, format }: Settings): boolean => {
  if (!/\S/.test(head)) refuse("The file is empty. Check that the export worked.")
  if (format === undefined ? delimiter !== undefined || columns !== undefined : format !== "ndjson") return false
  if (/^\s*\[\s*[{\]]/.test(head) || /^\s*\{\s*[\r\n]/.test(head)) {
    refuse("The file is one JSON document, not an object on each line. Convert it, for example with jq -c '.[]'.")
  }
  return format === "ndjson" || /^\s*\{/.test(head) || /\.(ndjson|jsonl)(\.gz)?$/i.test(file)
}

const firstRecords = async (batches: AsyncIterable<Array<TextRecord>>): Promise<Array<TextRecord>> => {
  const sample: Array<TextRecord> = []
  let size = 0
  for await (const batch of batches) {
    for (const record of batch) {
      sample.push(record)
      if ((size += record.text.length + 1) >= headBytes / 4) return sample
    }
  }
  return sample
}

const planCsv = (sample: ReadonlyArray<TextRecord>, header: Header, mapping: Mapping, readerFor: ReaderFor) => {
  const { dialect, names } = header
  const isEmpty = (i: number) => splitRecords(sample, dialect).every((cells) => isBlank(cells?.[i]))
  const mapped = mapping.resolveLine(names, isEmpty)
  const unnamed = names.flatMap((name, i) => mapping.find(name) === undefined ? [i] : [])
  return {
    fields: names.map((name, i) => [name, mapped[i]] as const),
    columns: mapped.filter((column) => column !== null),
    read: csvEntries(header, mapped, unnamed, readerFor)
  }
}

const planNdjson = (
  sample: ReadonlyArray<TextRecord>,
  relation: Description,
  mapping: Mapping,
  readerFor: ReaderFor
) => {
  const members = sample.map(({ text }) => readMembers(text)).flatMap((found) => typeof found === "string" ? [] : found)
  const keys = [...new Set(members.map(([key]) => key))]
  const columns = relation.columns.filter(({ generated }) => !generated)
  const mapped = mapping.resolve(keys)
  return {
    fields: keys.map((key, i) => [key, mapped[i]] as const),
    columns,
    read: ndjsonEntries(mapping, keys, columns, readerFor)
  }
}

const undecodable = (record: TextRecord, { assumed, name }: Encoding): Entry =>
  assumed
    ? badEntry(
      record,
      "the text is not UTF-8. Name its code page with --encoding, such as windows-1252, windows-1251 or shift_jis",
      true
    )
    : badEntry(record, `the text is not valid ${name} (see --encoding)`)

const checkingEncoding = (read: EntryReader, encoding: Encoding): EntryReader => (records) =>
  read(records).map((entry) => entry.text.isWellFormed() ? entry : undecodable(entry, encoding))

const stopAt = (entry: Entry | undefined): void => entry && refuse(`Line ${entry.line}: ${entry.problem}.`)
