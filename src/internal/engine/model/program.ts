/** What a `Write` is at run time, and one run of it, stage by stage. */
import * as Pipeable from "effect/Pipeable"
import { ValidationError } from "../../../Errors.ts"
import type { Operation } from "./call.ts"

type Node =
  | { readonly _tag: "Operation"; readonly operation: Operation }
  /** Its arguments were refused. */
  | { readonly _tag: "Invalid"; readonly thrown: unknown }
  | { readonly _tag: "Succeed"; readonly value: unknown }
  | { readonly _tag: "All"; readonly items: ReadonlyArray<unknown> }
  | { readonly _tag: "Map" | "FlatMap"; readonly source: unknown; readonly f: (value: unknown) => unknown }

export class Program extends Pipeable.Class {
  readonly node: Node

  constructor(node: Node) {
    super()
    this.node = node
  }
}

/** How many `flatMap`s deep a write may go, where each is made by the function of the one before. */
export const maxDepth = 1000

/** Works on the stack of values, once the operations before it have their results. */
type Instruction =
  | Exclude<Node, { readonly _tag: "Invalid" | "All" }>
  | { readonly _tag: "Collect"; readonly count: number }

type Task = { readonly depth: number } & ({ readonly visit: unknown } | { readonly instruction: Instruction })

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
      else if (task.instruction._tag !== "FlatMap") this.pending.push(task.instruction)
      else if (this.stage.length > 0) return void this.tasks.push(task)
      else {
        if (task.depth >= maxDepth) throw tooDeep()
        this.evaluate([])
        const { f } = task.instruction
        this.tasks.push({ visit: f(this.values.pop()), depth: task.depth + 1 })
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
      case "FlatMap":
        return void this.tasks.push({ instruction: node, depth }, { visit: node.source, depth })
      case "Operation":
        this.stage.push(node.operation)
    }
    this.pending.push(node)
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
