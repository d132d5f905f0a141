// One of the production scene's processes. It answers each task with its latencies, and ends with its parent.
import { Effect } from "effect"
import { openLoop } from "./drivers.ts"
import type { Task } from "./production.ts"
import { effectClient, makeBatcher, tableOf } from "./rivals.ts"
import { type Row, users } from "./workloads.ts"

process.on("disconnect", () => process.exit())

await Effect.gen(function*() {
  const sql = yield* effectClient(process.argv[2])
  const [eager, lingering] = [yield* makeBatcher({ sql }), yield* makeBatcher({ sql }, { linger: "5 millis" })]
  const table = tableOf(users)
  const writers: Record<Task["writer"], (row: Row) => Effect.Effect<unknown, unknown>> = {
    "direct": ({ balance, created_date, name }) =>
      sql`INSERT INTO users (name, balance, created_date) VALUES (${name}, ${balance}, ${created_date})`,
    "batcher": (row) => eager.insert(table, row),
    "batcher, linger 5 ms": (row) => lingering.insert(table, row)
  }
  // A write that fails is left unhandled, which ends this process and so the benchmark.
  process.on("message", async ({ millis, perSecond, writer }: Task) => {
    process.send!(await openLoop(writers[writer], users, perSecond, millis))
  })
  process.send!("ready")
  return yield* Effect.never
}).pipe(Effect.scoped, Effect.runPromise)
