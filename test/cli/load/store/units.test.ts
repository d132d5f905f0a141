import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { readNdjson, runLoad, tempFile } from "../../../support/cli.ts"
import { ownServer } from "../../../support/database.ts"
import { startProxy } from "../../../support/proxy.ts"

const own = ownServer({ fsync: "off" })

for (const [sabotage, stored] of [["dropAnswer", [1]], ["dropRequest", []]]) {
  own.test(`a commit that meets ${sabotage} is in doubt, and --resume settles it`, function*(db) {
    yield* db.run("CREATE TABLE t (n int)")
    const proxy = yield* Effect.acquireRelease(
      Effect.promise(() => startProxy(own.server.port)),
      ({ close }) => Effect.sync(close)
    )
    let hasRows = false
    proxy.sabotage((request) => {
      hasRows ||= request.includes("OVERRIDING")
      return hasRows && request.includes("COMMIT") ? sabotage : undefined
    })
    const [file, rejects] = [yield* tempFile("n\n1\nx\n"), yield* tempFile("")]
    const run = (url) => runLoad({ ...db, url }, file, "--resume", "job", "--rejects", rejects)
    expect([yield* run(proxy.url), yield* db.select("SELECT n FROM t")])
      .toMatchObject([{ status: 1, stderr: expect.stringContaining("may or may not be written") }, stored])
    expect([(yield* run(db.url)).status, yield* db.select("SELECT n FROM t"), readNdjson(rejects).length])
      .toEqual([2, [1], 1])
  })
}
