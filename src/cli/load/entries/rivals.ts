/** The dialects that ordinary CSV could be mistaken for, and what each makes of a cell. */
import { shellWord } from "../../terminal.ts"
import { isValidJson } from "../cells/cells.ts"
import { closingQuote } from "../file/csv.ts"
import type { Dialect } from "../file/dialect.ts"
import type { Settings } from "../settings.ts"
import { isPath, isPathOrCode } from "./lookalikes.ts"

/** What a column can hold. A `number` or another `plain` value has no quote or backslash in it. */
export type Kind = "name" | "text" | "json" | "number" | "plain" | "other"

/** A cell, as a rival reads it. */
export interface Cell {
  /** As it stands in the file. */
  readonly raw: string
  readonly value: string | null
  readonly kind: Kind
  /** Whether ordinary CSV reads the same lines as this one row, as other rows, or as something that does not fit. */
  readonly asCsv: "same row" | "other rows" | "misfit"
}

/**
 * - `impossible`: the rival would never write this cell.
 * - `sign`: it would, and ordinary text does not explain it.
 * - `hint`: it would, but a path or a line of code is likelier.
 * - `ordinary`: the ordinary reading explains it fully.
 */
export type Verdict = "impossible" | "sign" | "hint" | "ordinary" | undefined

export interface Rival {
  readonly dialect: Dialect
  /** What it reads otherwise than CSV does. */
  readonly about: "backslashes" | "quotes"
  /** Completes "If …, give …". */
  readonly condition: string
  readonly flags: string
  /** A file without this has no sign of it. */
  readonly telltale: RegExp
  readonly judge: (cell: Cell) => Verdict
  /** How many signs it takes, if more than one. */
  readonly signsNeeded?: number
}

/** The likeliest come first. `width` is the number of cells in a row. */
export const rivalsOf = (csv: Dialect, width: number, { escape, format, literalQuotes, quote }: Settings) => {
  // Few programs write commas and never quote, so there a quote that starts a cell is taken for CSV's own.
  const expectsQuotes = width === 1 || ",;".includes(csv.delimiter)
  // One column does not show its delimiter.
  const textDelimiters = new Set([width === 1 ? "\t" : csv.delimiter, csv.delimiter])
  return [
    ...(escape ?? format) !== undefined ? [] : [
      ...[...textDelimiters].flatMap((delimiter) => textFormats(csv, delimiter, expectsQuotes)),
      ...escapedCsv(csv),
      ...csvWithNulls(csv)
    ],
    ...quote !== undefined || literalQuotes ? [] : [neverQuoted(csv, expectsQuotes), ...singleQuoted(csv)]
  ]
}

const nullMark = "\\N"

const judgeNullMark = (csv: Dialect): Verdict => csv.nulls.includes(nullMark) ? undefined : "sign"

/** A writer that has a mark for NULL leaves no number or date empty. */
const isEmptyNull = ({ kind, raw }: Cell): boolean => raw === "" && /number|plain|json/.test(kind)

/** Whether each backslash stands before one of these characters. */
const escapesOnly = (raw: string, characters: string): boolean => {
  for (let at = raw.indexOf("\\"); at >= 0; at = raw.indexOf("\\", at + 2)) {
    if (!characters.includes(raw[at + 1] ?? "end")) return false
  }
  return true
}

/** Whether the cell is one quoted text, as CSV writes it. */
export const isQuoted = (raw: string, dialect: Dialect): boolean =>
  raw[0] === dialect.quote && raw[0] !== undefined && closingQuote(raw, 0, dialect) === raw.trimEnd().length - 1

/** With `\N` for NULL; with the empty cell; and with both, as when a column of text is loaded into one of numbers. */
const textFormats = (csv: Dialect, delimiter: string, expectsQuotes: boolean): Array<Rival> => {
  const [ofCopy, ofMySql] = [`\\bfnrtv0${delimiter === "\t" ? "" : delimiter}`, `\\0\r\n${delimiter}`]
  const judgeEscapes = ({ asCsv, kind, raw, value }: Cell): Verdict => {
    if (!escapesOnly(raw, ofCopy) && !escapesOnly(raw, ofMySql)) return "impossible"
    const mayBeOrdinary = asCsv === "same row"
    const hasQuotes = isQuoted(raw, csv)
    if (mayBeOrdinary && hasQuotes && (expectsQuotes || raw.includes(`""`))) return "ordinary"
    // No column can store a zero byte, so `\0` is likelier to be anything else.
    if (escapesOnly(raw, "0")) return undefined
    if (!mayBeOrdinary) return "sign"
    if (/^[[{]/.test(raw) && isValidJson(raw)) {
      if (!isValidJson(value ?? "")) return "ordinary"
      // JSON doubles a path's backslashes, just as a dump does.
      if (isPath(value ?? "")) return "hint"
    }
    if (kind !== "text") return "sign"
    // Few texts hold a backspace or a form feed, and many a `\begin` or a `\frac`.
    return escapesOnly(raw, "bfv0") || isPathOrCode(hasQuotes ? raw.slice(1, -1) : raw) ? "hint" : "sign"
  }
  const common = {
    about: "backslashes",
    condition: "it is in the text format of COPY or MySQL",
    telltale: /\\/
  } as const
  const dialect: Dialect = { delimiter, textLineEnd: "\n", quote: undefined, padded: false, nulls: csv.nulls }
  return [{
    ...common,
    dialect,
    flags: textFlags(delimiter),
    judge: (cell) => cell.raw === nullMark ? judgeNullMark(csv) : isEmptyNull(cell) ? "impossible" : judgeEscapes(cell)
  }, {
    ...common,
    dialect: { ...dialect, nulls: [...csv.nulls, ""] },
    flags: `${textFlags(delimiter)} --null ''`,
    judge: judgeEscapes
  }, {
    ...common,
    dialect,
    flags: textFlags(delimiter),
    judge: (cell) => cell.raw === nullMark ? undefined : judgeEscapes(cell)
  }]
}

export const textFlags = (delimiter: string): string =>
  `--format text${delimiter === "\t" ? "" : ` --delimiter ${shellWord(delimiter)}`}`

/** MySQL and Python escape everywhere. PostgreSQL and Spark do so only within quotes. */
const escapedCsv = (csv: Dialect): Array<Rival> => {
  const common = {
    about: "backslashes",
    condition: "it is CSV with a backslash for its escape",
    flags: "--escape '\\'",
    telltale: /\\[N\W]/
  } as const
  const isNeeded = ({ asCsv, raw }: Cell) => asCsv !== "same row" && raw.includes("\\")
  return [{
    ...common,
    dialect: { ...csv, escape: "\\", escapesUnquoted: true },
    judge: (cell) => {
      if (cell.raw === nullMark) return judgeNullMark(csv)
      if (!escapesOnly(cell.raw, `\\0\r\n${csv.delimiter}${csv.quote ?? ""}`)) return "impossible"
      return isNeeded(cell) ? "sign" : undefined
    }
  }, {
    ...common,
    dialect: { ...csv, escape: "\\", escapesUnquoted: false },
    judge: (cell) => isNeeded(cell) && cell.raw[0] === csv.quote ? "sign" : undefined
  }]
}

/** `\N` in a column of text may be text. In any other it is NULL, even beside empty cells. */
const csvWithNulls = (csv: Dialect): Array<Rival> => {
  const common = {
    dialect: { ...csv, nulls: [...csv.nulls, nullMark] },
    about: "backslashes",
    condition: "\\N means NULL and nothing is escaped",
    flags: "--null '\\N'",
    telltale: /\\N/
  } as const
  return [
    { ...common, judge: (cell) => isEmptyNull(cell) ? "impossible" : cell.raw === nullMark ? "sign" : undefined },
    { ...common, judge: ({ kind, raw }) => raw === nullMark && kind !== "text" ? "sign" : undefined }
  ]
}

const neverQuoted = (csv: Dialect, expectsQuotes: boolean): Rival => ({
  dialect: { ...csv, quote: undefined },
  about: "quotes",
  condition: "its quotes are part of the text",
  flags: `--literal-quotes (for a dump from COPY or MySQL, ${textFlags(csv.delimiter)})`,
  telltale: /"/,
  judge: ({ asCsv, raw }) => {
    if (!raw.includes(`"`)) return undefined
    const mayBeCsv = expectsQuotes
      ? raw.trimStart().startsWith(`"`) || asCsv === "other rows" || (asCsv === "misfit" && raw.endsWith(`"`))
      : asCsv === "same row" && isQuoted(raw.trimStart(), csv)
    return mayBeCsv ? undefined : "sign"
  }
})

/** Some writers quote only the cells that need it. Others quote every text, which one cell alone does not show. */
const singleQuoted = (csv: Dialect): Array<Rival> => {
  const common = {
    dialect: { ...csv, quote: "'" },
    about: "quotes",
    condition: "its cells are in single quotes",
    flags: `--quote "'"`,
    telltale: /'(?<!\w')/
  } as const
  const judge = (ofQuoted: (cell: Cell) => boolean, mayBeBare: (cell: Cell) => boolean) => (cell: Cell): Verdict => {
    if (cell.raw.startsWith("'")) return cell.kind !== "other" && ofQuoted(cell) ? "sign" : undefined
    return mayBeBare(cell) && !cell.raw.includes("'") && !isQuoted(cell.raw, csv) ? undefined : "impossible"
  }
  return [{
    ...common,
    judge: judge(({ asCsv, value }) => asCsv === "same row" ? value!.includes("'") : asCsv === "misfit", () => true)
  }, {
    ...common,
    judge: judge(
      ({ asCsv }) => asCsv !== "other rows",
      ({ kind, raw, value }) => kind !== "text" || value === null || raw === "NULL"
    ),
    signsNeeded: 2
  }]
}
