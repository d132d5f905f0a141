import { prepareServers, startServer } from "./server.ts"

export default async ({ provide }) => {
  const removeTemplate = await prepareServers()
  const server = process.env.TEST_DATABASE_URL ? undefined : await startServer({ fsync: "off" })
  provide("databaseUrl", server?.url ?? process.env.TEST_DATABASE_URL)
  return async () => {
    await server?.remove()
    await removeTemplate()
  }
}
