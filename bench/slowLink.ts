// Adds a millisecond in each direction to a port on loopback, in a process of its own. Ends with its stdin.
import { startProxy } from "../test/support/proxy.ts"

const proxy = await startProxy(Number(process.argv[2]), 1)
console.log(proxy.url)
process.stdin.resume().on("end", proxy.close)
