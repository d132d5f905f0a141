/** Works out how to read a file, and refuses what it can, before anything is written. */
import type { Column, Description } from "../../../internal/toolkit.ts"
import { refuse } from "../../refusal.ts"
import { warn } from "../../terminal.ts"
import { type ReaderFor, readers } from "../cells/cells.ts"
import { Conventions } from "../cells/conventions.ts"
import { splitRecord } from "../file/csv.ts"
import { detectEncoding, type Encoding, makeDecoder } from "../file/decode.ts"
import type { Header } from "../file/header.ts"
import { type Framing, readRecords, type TextRecord } from "../file/records.ts"
import { type Bytes, headBytes, type Source } from "../file/source.ts"
import type { Settings } from "../settings.ts"
import { delimitedEntries, withoutTotal } from "./delimited.ts"
import { detect } from "./detection.ts"
import { badEntry, type Entry, isBlank } from "./entry.ts"
import type { Mapping } from "./mapping.ts"
import { ndjsonEntries, readMembers } from "./ndjson.ts"

export interface Reading {
  readonly encoding: string
  /** `undefined` for NDJSON. */
  readonly header: Header | undefined
  readonly conventions: Conventions
  /** Each header or key, and its column unless it is skipped. */
  readonly fields: ReadonlyArray<readonly [string, Column | null]>
  /** The column for each of an entry's values. */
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
  const decoder = () =>
    makeDecoder(encoding, (word) => {
      if (!western) {
        warn(`Some text is not UTF-8, and is read as Windows-1252, as in "${word}". If that is wrong, give --encoding.`)
      }
      western = true
    })
  const { header, watch } = await detect(source, encoding, relation, mapping, settings)
  if (header?.names.some((name) => !name.isWellFormed())) stopAt(undecodable({ line: header.line, text: "" }, encoding))
  const framing: Framing = {
    maxBytes: settings.maxRecordBytes,
    firstLine: header?.dataLine ?? 1,
    dialect: header?.dialect
  }
  const records = (bytes: Bytes, isLast = false) => {
    const all = readRecords(bytes, decoder(), framing)
    return settings.format === "text" ? upToEndMarker(all, isLast) : all
  }

  const conventions = new Conventions(settings, header?.dialect.delimiter)
  const readerFor = readers(conventions, { ...settings, isValue: relation.isValue })
  const first = await firstRecords(records(source.preview()))
  // A huge record is not worth reading twice more for what its cells may show.
  const sample = first.filter(({ text }) => text.length < headBytes)
  const { columns, fields, read } = header === undefined
    ? planNdjson(first, relation, mapping, readerFor)
    : planDelimited(sample, header, mapping, readerFor, settings)
  const toEntries = (batch: ReadonlyArray<TextRecord>) =>
    batch.map((record) => record.text.isWellFormed() ? read(record) : undecodable(record, encoding))

  /** Reads a batch, first looking as far ahead as it takes to settle any of its cells that could mean two things. */
  const readBatch = async (batch: ReadonlyArray<TextRecord>) => {
    const entries = toEntries(batch)
    if (!entries.some(({ ambiguous }) => ambiguous) && !conventions.isOpen) return entries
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
    for await (const next of records(source.content(), true)) {
      watch(next)
      const batch = await readBatch(next[0]?.line > afterLine ? next : next.filter(({ line }) => line > afterLine))
      const stop = batch.findIndex(({ ambiguous }) => ambiguous)
      yield stop < 0 ? batch : batch.slice(0, stop)
      stopAt(batch[stop])
    }
  }
  const mayHaveTotal = header !== undefined && settings.format !== "text" && !settings.keepTotal
  return {
    encoding: western ? "windows-1252" : encoding.name,
    header,
    conventions,
    fields,
    columns,
    entries: (afterLine) => mayHaveTotal ? withoutTotal(entries(afterLine)) : entries(afterLine)
  }
}

/** COPY reads nothing after a line that holds only its end marker. */
async function* upToEndMarker(batches: AsyncIterable<Array<TextRecord>>, warns: boolean) {
  let marker: TextRecord | undefined
  for await (const batch of batches) {
    const end = marker === undefined ? batch.findIndex(({ text }) => text === "\\.") : -1
    if (marker === undefined) yield end < 0 ? batch : batch.slice(0, end)
    marker ??= batch[end]
    if (marker === undefined || batch.slice(end + 1).every(({ text }) => isBlank(text) || text.startsWith("--"))) {
      continue
    }
    if (warns) warn(`The data ends with \\. on line ${marker.line}, as it does for COPY. What follows is not loaded.`)
    return
  }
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

const planDelimited = (
  sample: ReadonlyArray<TextRecord>,
  header: Header,
  mapping: Mapping,
  readerFor: ReaderFor,
  { skipUnknown }: Settings
) => {
  const { dialect, names } = header
  const unnamed = new Set(names.flatMap((name, i) => name === `#${i + 1}` && mapping.find(name) === undefined ? i : []))
  for (const { text } of unnamed.size === 0 || skipUnknown ? [] : sample) {
    splitRecord(text, dialect)?.forEach((cell, i) => isBlank(cell) || unnamed.delete(i))
  }
  const mapped = mapping.resolveLine(names, unnamed)
  return {
    fields: names.map((name, i) => [name, mapped[i]] as const).filter((_, i) => !unnamed.has(i)),
    columns: mapped.filter((column) => column !== null),
    read: delimitedEntries(header, mapped, skipUnknown ? new Set() : unnamed, readerFor)
  }
}

const planNdjson = (
  sample: ReadonlyArray<TextRecord>,
  relation: Description,
  mapping: Mapping,
  readerFor: ReaderFor
) => {
  const members = sample.map(({ text }) => readMembers(text)).flatMap((found) => typeof found === "string" ? [] : found)
  const keys = new Set(members.map(([key]) => key))
  const columns = relation.columns.filter(({ computed }) => !computed)
  const mapped = mapping.resolve([...keys])
  return {
    fields: [...keys].map((key, i) => [key, mapped[i]] as const),
    columns,
    read: ndjsonEntries(mapping, keys, columns, readerFor)
  }
}

const undecodable = (record: TextRecord, { assumed, name }: Encoding): Entry =>
  assumed
    ? badEntry(
      record,
      "the text is not UTF-8. Name its code page with --encoding, such as windows-1252, windows-1251 or shift_jis. "
        + "If the file is UTF-8 with a few bad bytes, --encoding utf-8 rejects just those rows",
      true
    )
    : badEntry(record, `the text is not valid ${name} (see --encoding)`)

const stopAt = (entry: Entry | undefined): void => entry && refuse(`Line ${entry.line}: ${entry.problem}.`)
