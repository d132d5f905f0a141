/** Ends calls: counts how they ended, learns from it, lets go of their claims, and tells their callers. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { WriteError } from "../../../Errors.ts"
import type { Call, Written } from "../model/call.ts"
import type { Telemetry } from "../observe/telemetry.ts"
import type { Backlog } from "../queue/backlog.ts"
import type { Claims } from "../queue/claims.ts"
import type { Expectation } from "./expectation.ts"
import type { Histories } from "./history.ts"

export class Settlement {
  readonly atomics: Expectation
  private readonly backlog: Backlog
  private readonly claims: Claims
  private readonly histories: Histories
  private readonly telemetry: Telemetry

  constructor(backlog: Backlog, claims: Claims, histories: Histories, telemetry: Telemetry, atomics: Expectation) {
    this.atomics = atomics
    this.backlog = backlog
    this.claims = claims
    this.histories = histories
    this.telemetry = telemetry
  }

  committed(calls: ReadonlyArray<Call>, written: Written): void {
    const exits: Array<Exit.Exit<unknown, WriteError>> = []
    let offset = 0
    for (const call of calls) {
      exits.push(call.finish(call, written, offset))
      offset += call.rows.length
    }
    this.atomics.committed(calls)
    this.telemetry.committed(calls, written)
    if (this.histories.size > 0) {
      for (const { screened, subject } of calls) {
        if (screened === undefined) this.histories.get(subject)?.passed(1)
        else if (screened === "suspect") this.histories.get(subject)?.falseAlarm()
      }
    }
    this.settle(calls, exits)
  }

  failed(
    calls: ReadonlyArray<Call>,
    causeOf: (call: Call) => Cause.Cause<WriteError>,
    outcome: "failed" | "unknown" = "failed"
  ): void {
    const causes = calls.map(causeOf)
    calls.forEach((call, i) => this.telemetry.failed(call, outcome, causes[i]))
    this.settle(calls, causes.map(Exit.failCause))
  }

  withdrawn(calls: ReadonlyArray<Call>): void {
    for (const call of calls) this.telemetry.rows("withdrawn", call)
    this.settle(calls, calls.map(() => Exit.failCause(Cause.interrupt())))
  }

  /** The last callers to wake find their flush already in the metrics and traces. */
  settle(calls: ReadonlyArray<Call>, exits: ReadonlyArray<Exit.Exit<unknown, WriteError>>): void {
    for (const call of calls) {
      call.flush?.leave()
      if (call.held !== undefined) this.backlog.putBack(this.claims.drop(call))
      if (call.claim !== undefined) this.backlog.putBack(this.claims.release(call.claim))
    }
    this.backlog.settle(calls, exits)
  }
}
