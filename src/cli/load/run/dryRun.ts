/** Reads the whole file, and reports each row that has a cell which would not parse. Writes nothing. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { bare, type Column, type Description, withSession } from "../../../internal/toolkit.ts"
import { attempt, explain, reasonOf, serverSays } from "../../refusal.ts"
import { excerpt, grouped, say, warn } from "../../terminal.ts"
import { type Entry, holdsNothing } from "../entries/entry.ts"
import type { Settings } from "../settings.ts"
import type { Destination, Row } from "../store/destination.ts"
import { unfitCells } from "../store/sift.ts"
import { maxRows, type ReadAhead } from "./readAhead.ts"
import { blankRows } from "./report.ts"

/** The JSON is one document, held in memory until the end. */
const maxListed = 100_000

export interface Findings {
  read: number
  passedOver: number
  wouldReject: number
  line: number
}

export const dryRun = Effect.fnUntraced(function*(
  check: ReturnType<typeof makeCheck>,
  reader: ReadAhead,
  findings: Findings,
  plan: object,
  { json, maxRejects = Infinity }: Settings
) {
  const problems: Array<{ line: number; reason: string }> = []
  const error = yield* Effect.gen(function*() {
    for (let entries; (entries = yield* attempt(() => reader.take(maxRows, () => true))).length > 0;) {
      const rows = entries.filter((entry) => !holdsNothing(entry))
      const reasons = yield* check(rows)
      rows.forEach(({ line }, i) => {
        if (reasons[i] === undefined) return
        findings.wouldReject++
        if (!json) say(`Line ${line}: ${reasons[i]}`)
        else if (problems.length < maxListed) problems.push({ line, reason: reasons[i] })
      })
      findings.read += rows.length
      findings.passedOver += entries.length - rows.length
      findings.line = entries.at(-1)!.line
    }
    return findings.wouldReject > maxRejects
      ? `More rows would be rejected than --max-rejects ${maxRejects} allows.`
      : undefined
  }).pipe(Effect.catch((failure) => Effect.succeed(explain(failure))))

  const { passedOver, read, wouldReject } = findings
  if (error !== undefined) warn(`pg-batcher: ${error}`)
  say(
    json
      ? JSON.stringify({ status: "dry-run", ...plan, ...findings, problems, error })
      : `${grouped(read)} read: ${grouped(wouldReject)} would be rejected.${blankRows(passedOver)} `
        + "Dry run: nothing was written."
  )
  process.exitCode = error === undefined ? 0 : 1
})

/** For each entry, what is wrong with it, as far as the loader and the columns' types can tell. */
export const makeCheck = (sql: SqlClient, destination: Destination, relation: Description) => {
  const { columns } = destination
  const asked = new Set(columns.filter(({ declared }) => declared !== "text" && declared !== "character varying"))

  const ask = (column: Column, rows: ReadonlyArray<Row>, cell: number) =>
    withSession(sql, (session) =>
      Effect.acquireUseRelease(
        session.query(bare("BEGIN READ ONLY")),
        () => unfitCells(session, destination, rows, cell),
        () => Effect.ignore(session.query(bare("ROLLBACK")))
      )).pipe(
        Effect.catchIf((error) => error.reason._tag === "AuthorizationError", (error) =>
          Effect.sync(() => {
            warn(`The server could not check the cells of "${column.name}": ${serverSays(error)}.`)
            asked.delete(column)
            return []
          }))
      )

  return Effect.fnUntraced(function*(entries: ReadonlyArray<Entry>) {
    const reasons = entries.map(({ problem }) => problem)
    const add = (i: number, reason: string) =>
      reasons[i] = reasons[i] === undefined ? reason : `${reasons[i]}; ${reason}`
    for (const [cell, column] of columns.entries()) {
      // A domain may refuse NULL.
      const isJudged = (value: Row[number]) => value === null ? column.typeSql !== column.type.sql : value !== undefined
      const places = asked.has(column) ? entries.flatMap(({ values }, i) => isJudged(values?.[cell]) ? i : []) : []
      for (const error of places.length > 0 ? yield* ask(column, places.map((i) => entries[i].values!), cell) : []) {
        add(places[error.row], `${column.name}: ${excerpt(reasonOf(error), 300)}`)
      }
      if (!column.notNull || relation.mayFill(column)) continue
      entries.forEach(({ problem, values }, i) => {
        const isMissing = problem === undefined && values![cell] === undefined && relation.needsValue(column)
        if (values?.[cell] === null || isMissing) add(i, `${column.name}: it has no value, and the column is NOT NULL`)
      })
    }
    return reasons
  })
}
