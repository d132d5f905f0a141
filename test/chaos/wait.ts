/** Waits that cannot go on for ever. */
import { setTimeout as sleep } from "node:timers/promises"

export { sleep }

/** Whether the condition came to hold in time. */
export const holdsWithin = async (millis, condition) => {
  const deadline = performance.now() + millis
  while (!(await condition())) {
    if (performance.now() > deadline) return false
    await sleep(2)
  }
  return true
}

/** Longer than a flush may take, or go on retrying. */
const patience = 90_000

export const waitFor = async (what, condition) => {
  if (!(await holdsWithin(patience, condition))) throw new Error(`Gave up waiting for ${what}`)
}
