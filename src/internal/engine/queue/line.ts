/** Operations in the order of their calls' acceptance, which can be searched by key. Those that have settled are skipped. */
import { type KeysOf, keysOf } from "../model/access.ts"
import { type Call, ownerOf } from "../model/call.ts"
import { isSettled } from "../model/moves.ts"

const isLive = (operation: Call): boolean => !isSettled(ownerOf(operation))

interface Index {
  readonly byKey: Map<string, Line>
  /** The operations that could have any key. */
  readonly keyless: Line
  /** How many of the line's operations it covers. */
  length: number
}

export class Line {
  operations: Array<Call> = []
  private settled = 0
  private indexes: Map<KeysOf, Index> | undefined

  /** All the operations before this place have settled. */
  get start(): number {
    while (this.settled < this.operations.length && !isLive(this.operations[this.settled])) this.settled++
    return this.settled
  }

  add(operation: Call): void {
    const { operations } = this
    const { number } = ownerOf(operation)
    let place = operations.length
    while (place > 0 && ownerOf(operations[place - 1]).number > number) place--
    if (place === operations.length) return void operations.push(operation)
    // A later stage of an early call.
    operations.splice(place, 0, operation)
    this.settled = Math.min(this.settled, place)
    this.indexes = undefined
  }

  /** Lets go of the operations that have settled. */
  compact(): void {
    this.operations = this.operations.filter(isLive)
    this.settled = 0
    this.indexes = undefined
  }

  /** Covers at least the calls that were accepted before `number`. */
  indexBy(of: KeysOf, number: number): Index {
    const indexes = this.indexes ??= new Map<KeysOf, Index>()
    const index = indexes.get(of) ?? indexes.set(of, { byKey: new Map(), keyless: new Line(), length: 0 }).get(of)!
    const { byKey, keyless } = index
    for (; index.length < this.operations.length; index.length++) {
      const operation = this.operations[index.length]
      if (ownerOf(operation).number >= number) break
      if (!isLive(operation)) continue
      const keys = keysOf(operation, of)
      if (keys === undefined) keyless.add(operation)
      else for (const key of keys) (byKey.get(key) ?? byKey.set(key, new Line()).get(key)!).add(operation)
    }
    return index
  }
}
