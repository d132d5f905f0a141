/**
 * The in-memory database, made to do what only PostgreSQL does: it stalls, screens, keeps calls apart, learns of its
 * tables late, and migrates. `onSend` hears of every round that the engine clears for sending.
 */
import { Effect, Exit, Scope } from "effect"
import { operationsIn } from "../../src/internal/engine/model/call.ts"
import { makeMemoryDatabase } from "../../src/internal/memory.ts"
import { resolveOptions } from "../../src/internal/service/options.ts"
import { makeService } from "../../src/internal/service/service.ts"

export const openUnruly = Effect.fnUntraced(function*(options, { chance, pick }, { isBad, onSend, trouble }) {
  const limits = yield* resolveOptions(options)
  const { controls, writer } = makeMemoryDatabase(options.exactlyOnce, limits)
  /** While tied, as by a trigger, any two writes conflict. The writer believes what it last read of each table. */
  const schema = { isTied: false }
  const beliefs = new Map()
  const read = (subjects) => subjects.forEach((subject) => beliefs.set(subject, schema.isTied))
  const some = (calls, test) => new Set(calls.filter(test))
  const suspecting = (calls) => ({
    _tag: "Screened",
    suspects: some(calls, (call) => chance(0.1) || operationsIn(call).some(({ rows }) => rows.some(([n]) => isBad(n)))),
    blocked: new Set(),
    lockTimeout: Infinity
  })

  const write = Effect.fnUntraced(function*(calls, attempt) {
    if (chance(trouble)) yield* Effect.sleep(pick([10, 60, 150]))
    if (attempt.onlyScreens) return suspecting(calls)
    const { isInTurn } = attempt
    attempt.isInTurn = () => {
      read([...attempt.passed, ...calls.flatMap(operationsIn).map(({ subject }) => subject)])
      const isClear = isInTurn()
      if (isClear) onSend(calls.map((call) => operationsIn(call).flatMap(({ rows }) => rows.map(([n]) => n))), schema)
      return isClear
    }
    if (calls.length > 1 && chance(trouble)) {
      const others = some(calls, (_, i) => i === 1 || (i > 1 && chance(0.3)))
      return chance(0.5) ? { _tag: "Regroup", alone: others } : { _tag: "Apart", calls: others }
    }
    const outcome = yield* writer.begin()(calls, attempt)
    return outcome._tag === "Refused" && calls.length > 1 && chance(0.5)
      ? suspecting(calls)
      : { ...outcome, isPredictable: true }
  })

  const scope = yield* Scope.make()
  const service = makeService({
    ...writer,
    poolSize: pick([2, 3, 10, 10]),
    canStall: true,
    begin: () => write,
    knows: (subject) => beliefs.has(subject),
    conflicts: (a, b) => beliefs.get(a) === false && beliefs.get(b) === false ? writer.conflicts(a, b) : "always"
  }, limits)
  return {
    batcher: (yield* Scope.provide(service, scope)).service,
    database: controls,
    schema,
    close: Scope.close(scope, Exit.void)
  }
})
