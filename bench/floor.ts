/** The least that a batcher on fibers can cost, and what each of the product's duties adds. It is not fit for use. */
import { Deferred, Effect, Exit, MutableList, Queue, SchemaAST, SchemaParser } from "effect"
import { SchemaJITCompiler } from "effect/schema"
import type { SqlClient } from "effect/sql"
import type { Row, Workload } from "./workloads.ts"

/** Each has the duties of those before it too. */
export const duties = ["bare", "+ schema", "+ Deferred and Queue", "+ interruption"] as const

type Resume = (exit: Effect.Effect<unknown, unknown>) => void

const lanes = 2
const one = Exit.succeed(1)

export const makeFloor = Effect.fnUntraced(
  function*(sql: SqlClient.SqlClient, { columns, schema, table }: Workload, duty: typeof duties[number]) {
    const level = duties.indexOf(duty)
    const text = `INSERT INTO ${table} (${columns.map(([name]) => name)})
      SELECT ${columns.map(([, type], i) => `unnest($${i + 1}::${type}[])`)}`
    SchemaJITCompiler.enable(SchemaAST.flip(schema.ast))
    const encode = SchemaParser.encodeUnknownSync(schema)
    const idle = [...yield* Effect.replicateEffect(sql.reserve, lanes)]
    const queue = yield* Queue.unbounded<Deferred.Deferred<unknown, unknown>>()
    const cells = columns.map((): Array<unknown> => [])
    const resumes: Array<Resume> = []
    let isScheduled = false

    const flush = () => {
      isScheduled = false
      while (idle.length > 0 && cells[0].length > 0) {
        const size = cells[0].length < 128 ? cells[0].length : Math.ceil(cells[0].length / idle.length)
        const params = cells.map((column) => `{"${column.splice(0, size).join(`","`)}"}`)
        const [waiting, deferreds] = [resumes.splice(0, size), MutableList.takeN(queue.messages, size)]
        const connection = idle.pop()!
        Effect.runFork(Effect.onExit(connection.executeRaw(text, params), (exit) =>
          Effect.sync(() => {
            idle.push(connection)
            flush()
            const told = Exit.isSuccess(exit) ? one : exit
            for (const resume of waiting) resume(told)
            for (const deferred of deferreds) Deferred.doneUnsafe(deferred, told)
          })))
      }
    }

    return (input: Row) => {
      const row = level >= 1 ? encode(input) : input
      return Effect.callback<unknown, unknown>((resume) => {
        for (let i = 0; i < columns.length; i++) cells[i].push(row[columns[i][0]])
        if (!isScheduled) setImmediate(flush)
        isScheduled = true
        if (level < 2) return void resumes.push(resume)
        const deferred = Deferred.makeUnsafe<unknown, unknown>()
        deferred.resumes = [resume]
        Queue.offerUnsafe(queue, deferred)
        return level < 3 ? undefined : Effect.sync(() => void (deferred.resumes = undefined))
      })
    }
  }
)
