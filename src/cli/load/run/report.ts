/** What `load` prints on stdout. */
import { grouped, say, sayJson, warn } from "../../terminal.ts"
import type { Reading } from "../entries/survey.ts"
import type { Source } from "../file/source.ts"
import type { Settings } from "../settings.ts"
import type { Move } from "../store/sequences.ts"
import type { Target } from "./target.ts"

/** The format and the mapping. Printed at once, unless it is to be part of the JSON. */
export const describePlan = (source: Source, reading: Reading, { relation }: Target, settings: Settings): object => {
  const { conventions, encoding, fields, header } = reading
  const dialect = header?.dialect
  const format = {
    format: dialect === undefined
      ? "ndjson"
      : dialect.textLineEnd
      ? "text"
      : dialect.delimiter === "\t"
      ? "tsv"
      : "csv",
    gzip: source.gzip,
    encoding,
    delimiter: dialect?.delimiter,
    quote: settings.quote,
    escape: dialect?.escape,
    headerLine: header?.line || undefined,
    decimal: conventions.decimal,
    dateOrder: conventions.dateOrder
  }
  const mapping = fields.map(([from, column]) => ({ from, column: column?.name ?? null, type: column?.declared }))
  const defaults = relation.columns.filter((column) => !fields.some(([, other]) => other === column)).map(({ name }) =>
    name
  )
  const plan = { ...format, mapping, defaults }
  if (settings.json) return plan

  for (const [name, value] of Object.entries(format)) {
    const label = `${name.replace(/[A-Z]/, (letter) => ` ${letter.toLowerCase()}`)}:`.padEnd(13)
    if (value) say(label + (value === "\t" ? "tab" : value === true ? "yes" : value))
  }
  say("mapping:")
  for (const { column, from, type } of mapping) {
    say(`  ${from} -> ${column === null ? "(skipped)" : `${column} ${type}`}`)
  }
  for (const name of defaults) say(`  (default) -> ${name}`)
  return plan
}

export interface Summary {
  readonly written: number
  readonly skipped: number
  readonly rejected: number
  /** Blank rows, which are not among those read. */
  readonly passedOver: number
  readonly line: number
  readonly resumedAfterLine: number
  readonly rejectedEarlier: number
  readonly seconds: number
  readonly sequences: ReadonlyArray<Move>
  readonly error: string | undefined
  /** The load's one transaction did not commit. */
  readonly rolledBack: true | undefined
}

export const blankRows = (count: number): string =>
  count === 0 ? "" : ` Passed over ${grouped(count)} blank row${count === 1 ? "" : "s"}.`

const howToGoOn = (written: number, { resume }: Settings): string =>
  resume !== undefined
    ? " A run with the same --resume ID goes on from there."
    : written > 0
    ? " Without --resume, another run would write those rows again."
    : ""

/** Returns the exit status. */
export const printSummary = (summary: Summary, settings: Settings): number => {
  const { error, line, rejected, rejectedEarlier, resumedAfterLine, seconds, skipped, written } = summary
  const read = written + skipped + rejected
  if (error !== undefined) warn(`pg-batcher: ${error}`)
  for (const { column, sequence, statement } of summary.sequences) {
    if (statement === undefined) continue
    warn(`The sequence ${sequence} was not moved, so new rows may get a "${column}" that is taken. As its owner, run:`)
    warn(`  ${statement}`)
  }
  if (settings.json) sayJson({ status: error === undefined ? "finished" : "stopped", read, ...summary })
  else {
    if (resumedAfterLine > 0) {
      say(`Resumed after line ${resumedAfterLine}; earlier runs rejected ${grouped(rejectedEarlier)} rows.`)
    }
    say(
      `${grouped(read)} read: ${grouped(written)} written, ${grouped(skipped)} skipped, ${grouped(rejected)} rejected, `
        + `in ${seconds.toFixed(1)} s.${blankRows(summary.passedOver)}`
    )
    for (const { past, sequence, statement } of summary.sequences) {
      if (statement === undefined) say(`Moved the sequence ${sequence} past ${past}.`)
    }
    if (summary.rolledBack) say("The transaction was rolled back, so nothing was written.")
    else if (error !== undefined) say(`Stopped after line ${line}.${howToGoOn(written, settings)}`)
    else if (resumedAfterLine > 0 && read === 0) {
      say("This load had already finished. To load the file again, use a new ID.")
    }
  }
  return error !== undefined ? 1 : rejected + rejectedEarlier > 0 ? 2 : 0
}
