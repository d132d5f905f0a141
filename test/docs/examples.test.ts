import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { range } from "../support/calls.ts"
import { ownServer } from "../support/database.ts"
import { startProgram } from "../support/programs.ts"
import { freePort } from "../support/server.ts"

const own = ownServer({ fsync: "off" })
const create = "CREATE TABLE signups (id serial PRIMARY KEY, email varchar(100) NOT NULL UNIQUE)"

for (const folder of ["examples", "test/compatibility/0.1.0/examples"]) {
  own.test(`${folder}: plain async code gets each call's own outcome`, function*(db) {
    yield* db.run(create)
    const { status, stdout } = yield* startProgram(db, `${folder}/plain-async.ts`).result
    const [ann, bo] = yield* db.select("SELECT id FROM signups ORDER BY email")
    expect([status, stdout]).toEqual([
      0,
      `ann@example.com id ${ann}\nbo@example.com id ${bo}\nann@example.com UniqueViolation\n`
    ])
  })

  own.test(`${folder}: the HTTP service answers 201, 409, 422 and 503`, function*(db) {
    yield* db.run(create)
    const port = yield* Effect.promise(freePort)
    const service = startProgram(db, `${folder}/http-service.ts`, { PORT: String(port) })
    yield* Effect.addFinalizer(() => Effect.andThen(Effect.sync(() => service.child.kill()), service.result))
    yield* service.printed(/Listening/)
    const post = (email) =>
      Effect.promise(async () => {
        const response = await fetch(`http://127.0.0.1:${port}/signups`, {
          method: "POST",
          body: JSON.stringify({ email })
        })
        return { status: response.status, ...await response.json() }
      })

    const answers = yield* Effect.forEach([...range(50).map((i) => `${i}`), "x".repeat(101), "\0", 7], post, {
      concurrency: 60
    })
    const ids = yield* db.select("SELECT id FROM signups ORDER BY email::int")
    expect(answers).toMatchObject([
      ...ids.map((id) => ({ status: 201, id })),
      { status: 422 },
      { status: 422 },
      { status: 422 }
    ])
    expect(yield* post("0")).toMatchObject({ status: 409 })
    yield* Effect.promise(() => own.server.stop("fast"))
    const duringOutage = yield* post("late")
    yield* Effect.promise(own.server.start)
    expect(duringOutage).toMatchObject({ status: 503 })
  })
}
