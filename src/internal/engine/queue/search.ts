/** Searches the sequencer's lines for the earlier call that a call must wait for. */
import { type Access, type Conflict, keysOf } from "../model/access.ts"
import { type Call, hasOnlyPlainInserts, mustFollow, Order, ownerOf, type Subject } from "../model/call.ts"
import { isSettled } from "../model/moves.ts"
import type { Line } from "./line.ts"

/** Atomic calls that have reached only plain inserts may pass each other, as those inserts could. */
export type Kind = Order | "inserts"

export const kindOf = (call: Call): Kind =>
  call.order === Order.Keyed && hasOnlyPlainInserts(call) ? "inserts" : call.order

export const follows = (later: Kind, earlier: Kind): boolean =>
  earlier === "inserts"
    ? later !== "inserts" && later !== Order.Free
    : mustFollow(later === "inserts" ? Order.Keyed : later, earlier)

export interface Lines {
  readonly all: Line
  /** The atomic calls of several stages. */
  readonly staged: Line
  /** The operations of all other calls, and of those that have stepped aside. */
  readonly lines: ReadonlyMap<Kind, ReadonlyMap<Subject, Line>>
  readonly access: Access
}

/** What a call of one kind may have to wait for. */
interface Rivals {
  readonly bySubject: Map<Subject, ReadonlyArray<readonly [Line, Conflict]>>
  /** A call's later stages could write anything. One that has stepped aside keeps its place only for those it has reached. */
  readonly mayYetConflict: (earlier: Call) => boolean
}

/** Calls that will be sent together or in turn, and so need not wait for each other. It serves within one step. */
export class Company {
  private readonly members = new Set<Call>()
  private readonly rivals = new Map<Kind, Rivals>()
  /** How far each search of a long line has got, so that a hot key is not searched once for each call. */
  private readonly searched = new Map<object, number>()
  private readonly sequencer: Lines

  constructor(sequencer: Lines) {
    this.sequencer = sequencer
  }

  add(call: Call): void {
    if (call.order !== Order.Free) this.members.add(call)
  }

  /** An earlier call outside this company, which the call conflicts with and must follow. Ask in the calls' order. */
  blockerOf(call: Call): Call | undefined {
    const { all, staged } = this.sequencer
    if (this.firstOutsider(all, call) === undefined) return undefined
    const kind = kindOf(call)
    const rivals = this.rivals.get(kind) ?? this.rivals.set(kind, makeRivals(kind)).get(kind)!
    let blocker = call.atomic === undefined ? this.blockerOfOperation(call, call, kind, rivals) : undefined
    for (const operation of call.atomic?.operations ?? none) {
      blocker ??= this.blockerOfOperation(operation, call, kind, rivals)
    }
    return blocker ?? this.firstOutsider(staged, call, rivals.mayYetConflict)
  }

  firstOutsider(line: Line | undefined, { number }: Call, counts?: (call: Call) => boolean): Call | undefined {
    if (line === undefined) return undefined
    const { operations } = line
    const search = operations.length > 4 ? counts ?? line : undefined
    let place = (search && this.searched.get(search)) ?? line.start
    const from = place
    let found: Call | undefined
    for (; place < operations.length && found === undefined; place++) {
      const call = ownerOf(operations[place])
      if (call.number >= number) break
      if (!isSettled(call) && !this.members.has(call) && counts?.(call) !== false) found = call
    }
    if (found !== undefined) place--
    if (search !== undefined && place > from) this.searched.set(search, place)
    return found
  }

  private blockerOfOperation(operation: Call, call: Call, kind: Kind, { bySubject }: Rivals): Call | undefined {
    const { subject } = operation
    const lines = bySubject.get(subject) ?? bySubject.set(subject, this.linesAgainst(kind, subject)).get(subject)!
    for (const [line, conflict] of lines) {
      const first = this.firstOutsider(line, call)
      if (first === undefined) continue
      if (conflict === "always") return first
      for (const { earlier, later } of conflict) {
        const keys = keysOf(operation, later)
        if (keys === undefined) return first
        if (keys.length === 0) continue
        const { byKey, keyless } = line.indexBy(earlier, call.number)
        let blocker = this.firstOutsider(keyless, call)
        for (const key of keys) blocker ??= this.firstOutsider(byKey.get(key), call)
        if (blocker !== undefined) return blocker
      }
    }
    return undefined
  }

  private linesAgainst(later: Kind, subject: Subject): ReadonlyArray<readonly [Line, Conflict]> {
    const { access, lines } = this.sequencer
    return [...lines].flatMap(([kind, bySubject]) => follows(later, kind) ? [...bySubject] : [])
      .map(([earlier, line]) => [line, access.conflicts(earlier, subject)] as const)
      .filter(([, conflict]) => conflict.length > 0)
  }

  /** A call has stepped aside, so there may be new lines. */
  forget(): void {
    this.rivals.clear()
    this.searched.clear()
  }
}

const none: ReadonlyArray<Call> = []

const makeRivals = (kind: Kind): Rivals => ({
  bySubject: new Map(),
  mayYetConflict: (call) => !call.hasSteppedAside && follows(kind, call.isExpectedPlain ? kindOf(call) : call.order)
})
