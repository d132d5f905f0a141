/** A process of the benchmark's own, which it talks to by messages. */
import { Effect } from "effect"
import { fork, type Serializable } from "node:child_process"
import { once } from "node:events"

/** The child sends one message when it is ready, and then one for each that it gets. */
export const startChild = Effect.fnUntraced(function*(file: string, argument: string) {
  const child = yield* Effect.acquireRelease(
    Effect.sync(() => fork(file, [argument])),
    (started) => Effect.sync(() => started.kill("SIGKILL"))
  )
  const ended = once(child, "exit").then(([code, signal]) => {
    throw new Error(`${file} ended with ${code ?? signal}`)
  })
  const answer = () => Promise.race([once(child, "message"), ended]).then(([message]): unknown => message)
  return {
    greeting: yield* Effect.promise(answer),
    ask: (message: Serializable) => {
      child.send(message)
      return answer()
    }
  }
})
