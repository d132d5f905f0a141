/** Runs a `Write` for a call of `atomic`, and turns what each stage wrote into the results that the next one needs. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import { BatcherError, ResultUnavailable, ValidationError, type WriteError } from "../../../Errors.ts"
import type { Call, Operation, Stages, Written } from "./call.ts"
import { tooLarge } from "./failures.ts"
import { Refusal, Run } from "./program.ts"

export class Atomic implements Stages {
  readonly operations: Array<Call> = []
  rows = 0
  bytes = 0
  counts: Array<ReadonlyArray<number>> = []
  hasOneStage = false
  failure: Stages["failure"]
  private stage: ReadonlyArray<Call> = []
  private run: Run | undefined
  private isFresh = false
  private readonly program: unknown
  private readonly toCall: (operation: Operation) => Call
  private readonly capacityBytes: number

  constructor(program: unknown, toCall: Atomic["toCall"], capacityBytes: number) {
    this.program = program
    this.toCall = toCall
    this.capacityBytes = capacityBytes
  }

  /** Catches what `start` and `advance` throw. */
  static attempt<A>(step: () => A): Exit.Exit<A, WriteError> {
    try {
      return Exit.succeed(step())
    } catch (caught) {
      if (!(caught instanceof Refusal)) return Exit.die(caught)
      const { thrown } = caught
      return thrown instanceof ValidationError || thrown instanceof BatcherError ? Exit.fail(thrown) : Exit.die(thrown)
    }
  }

  get isLastStage(): boolean {
    return this.run!.isLastStage
  }

  get result(): unknown {
    return this.run!.result
  }

  start(): ReadonlyArray<Call> {
    if (this.isFresh) return this.stage
    this.rows = this.bytes = 0
    this.counts = []
    this.failure = undefined
    this.run = new Run(this.program)
    this.hasOneStage = this.run.isLastStage
    this.enter()
    this.isFresh = true
    return this.stage
  }

  advance(shares: ReadonlyArray<readonly [Written, offset: number]>): ReadonlyArray<Call> {
    this.isFresh = false
    this.run!.advance(this.stage.map((operation, i) => {
      const [written, offset] = shares[i]
      this.counts.push(written.counts.slice(offset, offset + operation.rows.length))
      const exit = operation.finish(operation, written, offset)
      if (Exit.isSuccess(exit)) return exit.value
      throw new Refusal(rolledBack(Cause.squash(exit.cause) as WriteError))
    }))
    this.enter()
    return this.stage
  }

  private enter(): void {
    this.stage = this.run!.stage.map(this.toCall)
    for (const [i, operation] of this.stage.entries()) {
      this.operations[this.counts.length + i] = operation
      this.rows += operation.rows.length
      this.bytes += operation.bytes
    }
    if (this.bytes > this.capacityBytes) throw new Refusal(tooLarge(undefined, this.bytes, this.capacityBytes))
  }
}

/** An operation's error speaks of a commit, which inside `atomic` has not happened, and now will not. */
const rolledBack = (error: WriteError) => {
  const problem = error.message.replace(/^The call committed[^.]*\. /, "")
  const message = `The call was rolled back, since one of its writes has no result. ${problem}`
  return new BatcherError({ reason: new ResultUnavailable({ message, rowsWritten: 0 }) })
}
