/** What a `Write` is at run time, and one run of it, stage by stage. */
import * as Pipeable from "effect/Pipeable"
import { ValidationError } from "../../../Errors.ts"
import type { Operation } from "./call.ts"

type Node =
  | { readonly _tag: "Operation"; readonly operation: Operation }
  /** Its arguments were refused. */
  | { readonly _tag: "Invalid"; readonly thrown: unknown }
  | { readonly _tag: "Succeed"; readonly value: unknown }
  | { readonly _tag: "Fail"; readonly error: unknown }
  | { readonly _tag: "Gen"; readonly body: () => Iterator<unknown, unknown, never> }
  | { readonly _tag: "All"; readonly items: ReadonlyArray<unknown> }
  | { readonly _tag: "Map"; readonly source: unknown; readonly f: (value: unknown) => unknown }
  | { readonly _tag: "FlatMap"; readonly source: unknown; readonly f: (value: unknown) => unknown }

export class Program extends Pipeable.Class {
  readonly node: Node

  constructor(node: Node) {
    super()
    this.node = node
  }

  *[Symbol.iterator](): Generator<Program, unknown, unknown> {
    return yield this
  }
}

/** How many `flatMap`s deep a write may go, where each is made by the function of the one before. */
export const maxDepth = 1000

/** Works on the stack of values, once the operations before it have their results. */
type Instruction =
  | Extract<Node, { readonly _tag: "Operation" | "Succeed" | "Map" }>
  | { readonly _tag: "Collect"; readonly count: number }

type Task =
  & { readonly depth: number }
  & (
    | { readonly visit: unknown }
    | { readonly instruction: Instruction }
    /** Runs once all that comes before it has a result, and is given the last. */
    | { readonly resume: (value: unknown) => void }
  )

/**
 * A stage is all the operations that are known without a further result. Its methods throw what the write's functions
 * throw, and a `ValidationError` for bad arguments. It uses no recursion, so a long chain cannot overflow the stack.
 */
export class Run {
  /** Empty once the run is over. */
  stage: Array<Operation> = []
  /** What is yet to be visited, last first. */
  private readonly tasks: Array<Task>
  private pending: Array<Instruction> = []
  private readonly values: Array<unknown> = []

  constructor(program: unknown) {
    this.tasks = [{ visit: program, depth: 0 }]
    this.findStage()
  }

  get isLastStage(): boolean {
    return this.tasks.length === 0
  }

  /** Once the run is over. */
  get result(): unknown {
    return this.values[0]
  }

  /** Takes a result for each operation of the stage. */
  advance(results: ReadonlyArray<unknown>): void {
    this.stage = []
    this.evaluate(results)
    this.findStage()
  }

  private findStage(): void {
    for (let task = this.tasks.pop(); task !== undefined; task = this.tasks.pop()) {
      if ("visit" in task) this.visit(task.visit, task.depth)
      else if ("instruction" in task) this.pending.push(task.instruction)
      else if (this.stage.length > 0) return void this.tasks.push(task)
      else {
        this.evaluate([])
        task.resume(this.values.pop())
      }
    }
    if (this.stage.length === 0) this.evaluate([])
  }

  private visit(program: unknown, depth: number): void {
    if (!(program instanceof Program)) throw notAWrite(program)
    const { node } = program
    switch (node._tag) {
      case "Invalid":
        throw new Refusal(node.thrown)
      case "All":
        this.tasks.push({ instruction: { _tag: "Collect", count: node.items.length }, depth })
        for (let i = node.items.length - 1; i >= 0; i--) this.tasks.push({ visit: node.items[i], depth })
        return
      case "Map":
        return void this.tasks.push({ instruction: node, depth }, { visit: node.source, depth })
      case "FlatMap":
        return this.after(node.source, depth, (value) => {
          if (depth >= maxDepth) throw tooDeep()
          this.tasks.push({ visit: (0, node.f)(value), depth: depth + 1 })
        })
      case "Fail":
        return this.after(nothing, depth, () => {
          throw new Refusal(new WriteFailure(node.error))
        })
      case "Gen":
        return this.after(nothing, depth, () => this.iterate(node.body, depth))
      case "Operation":
        this.stage.push(node.operation)
    }
    this.pending.push(node)
  }

  private after(source: unknown, depth: number, resume: (value: unknown) => void): void {
    this.tasks.push({ resume, depth }, { visit: source, depth })
  }

  private iterate(body: () => Iterator<unknown, unknown, never>, depth: number): void {
    if (depth >= maxDepth) throw tooDeep()
    const iterator = typeof body === "function" ? body() : undefined
    if (typeof iterator?.next !== "function" || Symbol.asyncIterator in iterator) {
      throw refusal("Write.gen expected a generator function that is not async")
    }
    const resume = (input: unknown): void => {
      const { done, value } = iterator.next(input as never)
      if (done) this.pending.push({ _tag: "Succeed", value })
      else this.after(value, depth + 1, resume)
    }
    resume(undefined)
  }

  private evaluate(results: ReadonlyArray<unknown>): void {
    const { pending, values } = this
    this.pending = []
    let next = 0
    for (const instruction of pending) {
      if (instruction._tag === "Operation") values.push(results[next++])
      else if (instruction._tag === "Succeed") values.push(instruction.value)
      else if (instruction._tag === "Collect") values.push(values.splice(values.length - instruction.count))
      else values.push((0, instruction.f)(values.pop()))
    }
  }
}

const nothing = new Program({ _tag: "Succeed", value: undefined })

/** Carries the error of `Write.fail` through the engine, which must not mistake it for one of its own. */
export class WriteFailure extends ValidationError {
  readonly error: unknown

  constructor(error: unknown) {
    super({ message: "The call's own write failed it" })
    this.error = error
  }
}

/** Marks an error as the batcher's own, so that one that a function throws stays a defect, whatever its class. */
export class Refusal {
  readonly thrown: unknown

  constructor(thrown: unknown) {
    this.thrown = thrown
  }
}

const refusal = (problem: string) => new Refusal(new ValidationError({ message: `atomic: ${problem}` }))

const tooDeep = () => refusal(`the chain of flatMaps is more than ${maxDepth} deep, so it may never end`)

const notAWrite = (value: unknown) =>
  refusal(
    `expected a Write, not ${
      value instanceof Promise ? "a Promise; its functions must be synchronous" : value === null ? value : typeof value
    }`
  )
