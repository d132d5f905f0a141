/** Puts each rival dialect on trial, and refuses a file that one of them may have written. */
import { refuse } from "../../refusal.ts"
import { warn } from "../../terminal.ts"
import type { TextRecord } from "../file/records.ts"
import type { Settings } from "../settings.ts"
import { isPath } from "./lookalikes.ts"
import { type Rival, rivalsOf } from "./rivals.ts"
import { type Layout, Trial } from "./trial.ts"

/** Every rival sees this many records, unless they are long. After them, only those whose telltale has appeared. */
const sampleSize = 100
const longRecord = 5000
const maxOutlines = 2000

export class Doubts {
  /** Those that are not ruled out. */
  private trials: ReadonlyArray<Trial>
  private readonly awake = new Set<Trial>()
  private seen = 0
  private lastLine = 0
  private hasWarned = false
  private readonly outlines = new Set<string>()
  private readonly plainText: RegExp
  private readonly layout: Layout
  private readonly settings: Settings

  constructor(layout: Layout, linesEndInCr: boolean, settings: Settings) {
    const { dialect, names } = layout.header
    this.trials = rivalsOf(dialect, names.length, settings).map((rival) => new Trial(rival, layout, linesEndInCr))
    const delimiter = `\\u${dialect.delimiter.charCodeAt(0).toString(16).padStart(4, "0")}`
    this.plainText = new RegExp(String.raw`(?:(?<!\\)|(?=[a-zA-MO-Z1-9])(?![bfnrtv]))[^\\"'\t\r\n${delimiter}]+`, "g")
    this.layout = layout
    this.settings = settings
  }

  /** Some rival may yet stand. */
  get remain(): boolean {
    return this.trials.some((trial) => this.awake.has(trial))
  }

  /** Wakes the rivals whose telltale is in this part of the file, which is far quicker than reading its records. */
  skim(text: string): void {
    for (const trial of this.trials) {
      if (this.awake.has(trial) || !trial.rival.telltale.test(text)) continue
      this.awake.add(trial)
      this.outlines.clear()
    }
  }

  /** Passes over the records that it has seen before. */
  see(records: ReadonlyArray<TextRecord>): void {
    for (const record of records) {
      if (record.line <= this.lastLine) continue
      this.lastLine = record.line
      const isSample = this.seen++ < sampleSize && record.text.length < longRecord
      if (/[\\"']/.test(record.text)) this.skim(`${record.text}\n`)
      const isNew = this.remain && !this.isFamiliar(record)
      for (const trial of this.trials) {
        if (trial.isRuledOut) continue
        if (isSample || !trial.isBetweenRecords || (isNew && this.awake.has(trial))) trial.see(record)
      }
    }
    this.trials = this.trials.filter(({ isRuledOut }) => !isRuledOut)
  }

  /** The file has ended. */
  end(): void {
    for (const trial of this.trials) trial.end()
  }

  /** Throws if a rival stands. `--format` says nothing of quotes, but a command that has it must go on. */
  raise(): void {
    const [sign, hint] = [this.describe("sign"), this.describe("hint")]
    if (sign !== undefined && this.settings.format === undefined) refuse(sign)
    if (this.hasWarned || (sign ?? hint) === undefined) return
    warn(`${sign ?? hint} It is read in that last way.`)
    this.hasWarned = true
  }

  /**
   * Records that differ only in their plain text get the same verdicts. The exception is a cell with escapes, which the
   * text format judges by its wording, unless it is a path.
   */
  private isFamiliar(record: TextRecord): boolean {
    const { endsInCr, line, text } = record
    if (endsInCr || text.length >= longRecord) return false
    const wordingMatters = /\\(?!N)/.test(text)
      && this.trials.some(({ rival }) => rival.dialect.textLineEnd !== undefined)
      && !text.split(this.layout.header.dialect.delimiter).every((cell) => cell === "\\N" || isPath(cell))
    if (wordingMatters) return false
    const outline = text.replace(this.plainText, "a")
    if (this.outlines.has(outline)) return true
    const isTypical = line !== this.layout.header.line && this.trials.every((trial) => trial.isBetweenRecords)
    if (isTypical && this.outlines.size < maxOutlines && this.layout.rowOf(record)) this.outlines.add(outline)
    return false
  }

  private describe(verdict: "sign" | "hint"): string | undefined {
    const standing = this.trials.filter((trial) => trial.shownBy(verdict))
      .sort((a, b) => Number(a.keepsQuotes) - Number(b.keepsQuotes))
    if (standing.length === 0) return undefined
    const { line, text } = standing[0].shownBy(verdict)!
    const rivals = standing.map(({ rival }) => rival)
    const choices = rivals.filter(({ condition }, i) =>
      rivals.findIndex((other) => other.condition === condition) === i
    )
      .map(({ condition, flags }) => `If ${condition}, give ${flags}.`)
    return `Line ${line} (${text}) shows that the file can be read in more than one way. ${choices.join(" ")} `
      + this.asOrdinary(rivals[0].about)
  }

  private asOrdinary(about: Rival["about"]): string {
    return about === "backslashes"
      ? `If backslashes are just text, give --format ${this.layout.header.dialect.delimiter === "\t" ? "tsv" : "csv"}.`
      : `If it is CSV with the usual double quotes, give --quote '"'.`
  }
}
