/** Reports rejected rows: the first few on stderr, and all of them in a file. */
import * as fs from "node:fs"
import { createInterface } from "node:readline"
import { refuse } from "../../refusal.ts"
import { excerpt, warn } from "../../terminal.ts"
import type { Entry } from "../entries/entry.ts"

const shown = 10

export class Rejects {
  count = 0
  private readonly path: string | undefined
  private readonly descriptor: number | undefined
  /** How many of the file's bytes are final. `undefined` for a pipe or a terminal, which can take nothing back. */
  private kept: number | undefined
  private hasDraft = false

  private constructor(path: string | undefined) {
    this.path = path
    this.descriptor = path === undefined ? undefined : fs.openSync(path, "a")
    // Under such a name, even a file has other writers.
    const stats = path === undefined || /^\/(dev\/(std|fd)|proc)/.test(path)
      ? undefined
      : fs.fstatSync(this.descriptor!)
    this.kept = stats?.isFile() ? stats.size : undefined
  }

  /** Keeps what an earlier run reported up to `afterLine`, since the rest will be read again. */
  static async open(path: string | undefined, input: string, afterLine: number): Promise<Rejects> {
    if (path === undefined) return new Rejects(undefined)
    const existing = fs.existsSync(path) ? fs.statSync(path) : undefined
    const source = input === "-" ? fs.fstatSync(0) : fs.statSync(input)
    if (existing?.isFile() && existing.ino === source.ino && existing.dev === source.dev) {
      refuse("--rejects names the file that is being loaded. Give it another path.")
    }
    try {
      if (existing?.isFile()) fs.truncateSync(path, afterLine === 0 ? 0 : await bytesUpTo(path, afterLine))
      return new Rejects(path)
    } catch (error) {
      return cannotWrite(error)
    }
  }

  /** Writes the reports before their batch commits, so that none can be lost, in place of an earlier attempt's. */
  draft(rejected: ReadonlyArray<Entry>): void {
    if (this.kept === undefined || (rejected.length === 0 && !this.hasDraft)) return
    this.hasDraft = true
    this.write(rejected)
  }

  /** The batch has committed, so its rejections count even if the pipe for them is broken. */
  add(rejected: ReadonlyArray<Entry>): void {
    for (const entry of rejected) this.show(entry)
    if (this.kept === undefined) this.write(rejected)
    else if (this.hasDraft) this.kept = fs.fstatSync(this.descriptor!).size
    this.hasDraft = false
  }

  private write(rejected: ReadonlyArray<Entry>): void {
    if (this.descriptor === undefined) return
    try {
      if (this.kept !== undefined) fs.truncateSync(this.path!, this.kept)
      const reports = rejected.map(({ line, problem, text }) => `${toJson({ line, reason: problem, text })}\n`)
      fs.appendFileSync(this.descriptor, reports.join(""))
    } catch (error) {
      cannotWrite(error)
    }
  }

  private show({ line, problem, text }: Entry): void {
    if (++this.count <= shown) warn(`Rejected line ${line}: ${excerpt(problem!, 300)} | ${excerpt(text, 200)}`)
    if (this.count === shown + 1) {
      warn(
        `More rows are rejected; ${
          this.descriptor === undefined ? "--rejects FILE keeps" : "the --rejects file has"
        } them all.`
      )
    }
  }

  /** If a batch may have committed, its draft stays: a resumed load would not meet those rows again. */
  close(isInDoubt: boolean): void {
    if (!isInDoubt) this.draft([])
    if (this.descriptor !== undefined) fs.closeSync(this.descriptor)
  }
}

const cannotWrite = (error: unknown): never =>
  refuse(`Cannot write to the --rejects file: ${(error as Error).message}. Give it another path.`)

/** JSON leaves these raw, but the file may be a terminal, and a reader may end a line at a Unicode separator. */
const toJson = (value: object): string =>
  JSON.stringify(value)
    .replace(/[\x7f-\x9f\u2028\u2029]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`)

const bytesUpTo = async (path: string, lastLine: number): Promise<number> => {
  let bytes = 0
  const input = fs.createReadStream(path)
  for await (const report of createInterface({ input })) {
    if (!(Number(/^\{"line":(\d+),.*\}$/s.exec(report)?.[1]) <= lastLine)) break
    bytes += Buffer.byteLength(report) + 1
  }
  input.destroy()
  return bytes
}
