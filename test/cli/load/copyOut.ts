import { Effect } from "effect"
import { buffer } from "node:stream/consumers"
import postgres from "postgres"

/** The bytes that the server's COPY TO writes for the table `source`. */
export const copyOut = (db, options) =>
  Effect.promise(async () => {
    const client = postgres(db.url, { max: 1, connection: { TimeZone: "Europe/Amsterdam" } })
    const bytes = await buffer(await client.unsafe(`COPY ${db.schema}.source TO STDOUT (${options})`).readable())
    await client.end()
    return bytes
  })
