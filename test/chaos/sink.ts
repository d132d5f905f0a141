/** A kind of work: a stream with a checkpoint, resumed from it after every failure until it is all written. */
import { Effect, Exit, Schedule, Schema, Stream } from "effect"
import { Table } from "effect-pg-batcher"
import { isDeepStrictEqual } from "node:util"
import { range, told } from "../support/calls.ts"
import { isExcusable, judgeCall } from "./audit.ts"

const Streamed = Table.make("streamed", { row: Schema.Struct({ call: Schema.Int, part: Schema.Int }) })

const checkpoint = {
  statement: "UPDATE checkpoints SET next = $2 WHERE call = $1",
  values: ({ call, part }) => [call, part + 1]
}

const ask = (cluster, text, id) =>
  Effect.tryPromise(() => cluster.query(text, [id])).pipe(
    Effect.retry(Schedule.spaced(20).pipe(Schedule.upTo({ duration: "60 seconds" }))),
    Effect.orDie
  )

/** Runs the sink from one place, and notes what it was told beside what is then stored. */
const runFrom = Effect.fnUntraced(function*(batcher, { id, size }, cluster, from) {
  let reported = from
  const onProgress = (_, last) => Effect.sync(() => reported = last.part + 1)
  const exit = yield* Stream.range(from, size - 1).pipe(
    Stream.map((part) => ({ call: id, part })),
    Stream.rechunk(4),
    Stream.tap(({ part }) => part % 4 === 0 ? Effect.sleep(10) : Effect.void),
    Stream.run(batcher.sink(Streamed, { checkpoint, onProgress })),
    Effect.exit
  )
  // A commit whose fate is unknown may still be running, and holds this lock until it ends.
  yield* ask(cluster, "SELECT FROM checkpoints WHERE call = $1 FOR UPDATE", id)
  const [{ next, parts }] = yield* ask(
    cluster,
    "SELECT next, ARRAY(SELECT part FROM streamed WHERE call = $1 ORDER BY id) AS parts FROM checkpoints WHERE call = $1",
    id
  )
  return { from, exit, reported, next, agrees: isDeepStrictEqual(parts, range(next)) }
})

const judgeRun = ({ agrees, exit, from, next, reported }, size) => {
  const isUnknown = told(exit) === "CommitUnknown"
  const isTrue = Exit.isSuccess(exit)
    ? next === size && reported === size && exit.value.written === size - from
    : isUnknown
    ? next >= reported
    : next === reported && isExcusable(exit)
  return { resumed: Exit.isFailure(exit), unknown: isUnknown, misreported: !isTrue, wrongCheckpoint: !agrees }
}

export const sink = {
  tables: `CREATE TABLE streamed (id serial, call int, part int); CREATE INDEX ON streamed (call);
    CREATE TABLE checkpoints (call int PRIMARY KEY, next int)`,
  callers: 1,
  size: 40,
  write: Effect.fnUntraced(function*(batcher, call, cluster) {
    yield* ask(cluster, "INSERT INTO checkpoints VALUES ($1, 0) ON CONFLICT DO NOTHING", call.id)
    call.runs = []
    let next = 0
    while (next < call.size) {
      call.runs.push(yield* runFrom(batcher, call, cluster, next))
      next = call.runs.at(-1).next
    }
    return next
  }),
  stored: "SELECT call, part FROM streamed",
  judge: (call, rows) => [
    ...judgeCall(call, rows, () => call.size),
    ...call.runs.map((run) => judgeRun(run, call.size))
  ]
}
