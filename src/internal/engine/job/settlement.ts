/** Ends calls: counts how they ended, learns from it, and tells their callers. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { WriteError } from "../../../Errors.ts"
import { type Call, hasAtomic, hasOnlyPlainInserts, type Written } from "../model/call.ts"
import type { Settled } from "../model/moves.ts"
import type { Telemetry } from "../observe/telemetry.ts"
import type { Backlog } from "../queue/backlog.ts"
import type { Histories } from "./history.ts"

export class Settlement {
  /** The latest atomic calls to commit held only plain inserts, in all their stages. */
  expectsPlainInserts = false
  private readonly backlog: Backlog
  private readonly histories: Histories
  private readonly telemetry: Telemetry

  constructor(backlog: Backlog, histories: Histories, telemetry: Telemetry) {
    this.backlog = backlog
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
    if (hasAtomic(calls)) this.expectsPlainInserts = calls.every((call) => !call.atomic || hasOnlyPlainInserts(call))
    this.telemetry.committed(calls, written)
    if (this.histories.size > 0) {
      for (const { screened, subject } of calls) {
        if (screened === undefined) this.histories.get(subject)?.passed(1)
        else if (screened === "suspect") this.histories.get(subject)?.falseAlarm()
      }
    }
    this.settle(calls, "written", exits)
  }

  failed(
    calls: ReadonlyArray<Call>,
    causeOf: (call: Call) => Cause.Cause<WriteError>,
    outcome: "failed" | "unknown" = "failed"
  ): void {
    const causes = calls.map(causeOf)
    calls.forEach((call, i) => this.telemetry.failed(call, outcome, causes[i]))
    this.settle(calls, outcome === "failed" ? "notWritten" : outcome, causes.map(Exit.failCause))
  }

  withdrawn(calls: ReadonlyArray<Call>): void {
    for (const call of calls) this.telemetry.rows("withdrawn", call)
    this.settle(calls, "notWritten", calls.map(() => Exit.failCause(Cause.interrupt())))
  }

  /** The last callers to wake find their flush already in the metrics and traces. */
  settle(calls: ReadonlyArray<Call>, state: Settled, exits: ReadonlyArray<Exit.Exit<unknown, WriteError>>): void {
    for (const call of calls) call.flush?.leave()
    this.backlog.settle(calls, state, exits)
  }
}
