/**
 * Lets a flush of upserts start while earlier ones are still in the lanes. Their ordered calls must all be of one
 * subject, and no key may be in two of the flushes, so no outcome can tell which commits first.
 *
 * The proof holds for one definition of the table. Each call that is admitted is marked as having passed others, so its
 * statement checks that definition. If it has changed, the call's next attempt looks for earlier calls afresh.
 */
import { type Call, Order, type Subject } from "../model/call.ts"
import type { Writer } from "../model/writer.ts"

type KeySource = Pick<Writer, "keyedDefinition" | "keysOf">

export interface Ahead {
  readonly calls: ReadonlyArray<Call>
  /** Set once they have been needed. */
  keys: FlushKeys | undefined
}

/** The keys of a flush. They are read only as far as a question needs, which is not far if a few keys keep recurring. */
export class FlushKeys {
  readonly texts = new Set<string>()
  readonly definition: object
  private next = 0
  private readonly calls: ReadonlyArray<Call>

  constructor(definition: object, calls: ReadonlyArray<Call>) {
    this.definition = definition
    this.calls = calls
  }

  mayHave(key: string, keysOf: Writer["keysOf"]): boolean {
    if (this.texts.has(key)) return true
    for (; this.next < this.calls.length; this.next++) {
      const call = this.calls[this.next]
      const keys = call.order === Order.Free ? [] : keysOf(call)
      if (keys === undefined) return true
      for (const text of keys) this.texts.add(text)
      if (keys.includes(key)) return true
    }
    return false
  }
}

export class Disjoint {
  /** Those of the admitted calls. */
  readonly keys: FlushKeys
  private readonly passed: NonNullable<Call["passed"]>
  private readonly subject: Subject
  private readonly ahead: ReadonlyArray<FlushKeys>
  private readonly writer: KeySource

  private constructor(subject: Subject, definition: object, ahead: Disjoint["ahead"], writer: KeySource) {
    this.keys = new FlushKeys(definition, [])
    this.passed = new Map([[subject, "byKey"]])
    this.subject = subject
    this.ahead = ahead
    this.writer = writer
  }

  /** `undefined` if no call of the subject may pass these flushes. */
  static from(flushes: ReadonlyArray<Ahead>, subject: Subject, writer: KeySource): Disjoint | undefined {
    const definition = writer.keyedDefinition(subject)
    if (definition === undefined) return undefined
    const ahead: Array<FlushKeys> = []
    for (const flush of flushes) {
      if (!flush.calls.every((call) => call.order === Order.Free || isUpsertOf(call, subject))) return undefined
      if (flush.keys?.definition !== definition) flush.keys = new FlushKeys(definition, flush.calls)
      ahead.push(flush.keys)
    }
    return new Disjoint(subject, definition, ahead, writer)
  }

  /** If so, the call must go in the new flush. */
  admits(call: Call): boolean {
    const { keysOf } = this.writer
    // Calls with settings take several statements, which cannot take their keys in one order.
    const keys = isUpsertOf(call, this.subject) && call.settings === undefined ? keysOf(call) : undefined
    if (keys === undefined) return false
    for (const key of keys) for (const flush of this.ahead) if (flush.mayHave(key, keysOf)) return false
    for (const key of keys) this.keys.texts.add(key)
    call.passed = this.passed
    return true
  }

  /** Whether the table is still as it was when the calls were admitted. */
  get holds(): boolean {
    return this.writer.keyedDefinition(this.subject) === this.keys.definition
  }
}

const isUpsertOf = (call: Call, subject: Subject): boolean =>
  call.subject === subject && call.order === Order.Keyed && call.sinkPart === undefined
