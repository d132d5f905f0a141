/** Where a call is, and the only moves that it may make. */

/**
 * Why a call waits outside the queue.
 *
 * - `behind`: it must follow an earlier call, which is not in a lane.
 * - `blocked`: it needs a lock that someone else holds.
 * - `alone`: it needs a transaction of its own, or is likely to be refused.
 * - `untried`: it may share with others of its subject. Those are grouped only when a connection is free, so that
 *   they gather while the connections are busy.
 */
export type Parked = "behind" | "blocked" | "alone" | "untried"

export type Settled = "written" | "notWritten" | "unknown"

/** `running`: a flush or a job has it. `inDoubt`: its commit has been sent. */
export type State = "new" | "waitingForRoom" | "queued" | "running" | "inDoubt" | Parked | Settled

const moves: Readonly<Record<State, ReadonlyArray<State>>> = {
  new: ["queued", "waitingForRoom"],
  waitingForRoom: ["queued", "notWritten"],
  queued: ["running", "notWritten"],
  running: ["inDoubt", "notWritten", "behind", "blocked", "alone", "untried"],
  // Back to `running` takes proof of rollback, and there is no other way to `notWritten`.
  inDoubt: ["written", "running", "unknown"],
  behind: ["queued", "notWritten"],
  blocked: ["running", "notWritten"],
  alone: ["running", "notWritten", "untried"],
  untried: ["running", "notWritten"],
  written: [],
  notWritten: [],
  unknown: []
}

/** A broken invariant is a defect, which ends the job that met it. That is better than a false answer. */
export function assert(holds: boolean, invariant: string): asserts holds {
  if (!holds) throw new Error(`pg-batcher has a bug. This should hold, and does not: ${invariant}`)
}

interface Stateful {
  readonly state: State
}

export const move = (call: Stateful, to: State): void => {
  if (!moves[call.state].includes(to)) assert(false, `a call that is ${call.state} may become ${to}`)
  ;(call as { state: State }).state = to
}

export const moveAll = (calls: ReadonlyArray<Stateful>, to: State): void => {
  for (let i = 0; i < calls.length; i++) move(calls[i], to)
}

export const isSettled = ({ state }: Stateful): boolean =>
  state === "written" || state === "notWritten" || state === "unknown"
