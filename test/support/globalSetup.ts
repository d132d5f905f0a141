import { startServer } from "./server.ts"

export default async ({ provide }) => {
  const server = process.env.TEST_DATABASE_URL ? undefined : await startServer({ fsync: "off" })
  provide("databaseUrl", server?.url ?? process.env.TEST_DATABASE_URL)
  return () => server?.remove()
}
