/** Reads the whole file, and reports each row that has a cell which would not parse. Writes nothing. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { bare, type Column, type Description, withSession } from "../../../internal/toolkit.ts"
import { attempt, explain, reasonOf, serverSays } from "../../refusal.ts"
import { excerpt, grouped, say, sayJson, warn } from "../../terminal.ts"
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
  const counts = `${grouped(read)} read: ${grouped(wouldReject)} would be rejected.${blankRows(passedOver)}`
  if (json) sayJson({ status: "dry-run", ...plan, ...findings, problems, error })
  else say(`${counts} Dry run: nothing was written.`)
  process.exitCode = error === undefined ? 0 : 1
})

/** For each entry, what is wrong with it, as far as the loader and the columns' types can tell. */
export const makeCheck = (sql: SqlClient, destination: Destination, relation: Description) => {
  const { columns } = destination
  /** By type, the cells that the server is asked about. One question serves all the columns of a type. */
  const asked = new Map<string, Array<number>>()
  columns.forEach(({ declared }, cell) => {
    if (declared === "text" || declared === "character varying") return
    if (!asked.has(declared)) asked.set(declared, [])
    asked.get(declared)!.push(cell)
  })

  /** Why the type refuses each of the values in these cells that it does. */
  const ask = (type: string, cells: ReadonlyArray<number>, entries: ReadonlyArray<Entry>) => {
    const distinct = new Set<Row[number]>()
    for (const { values } of entries) for (const cell of cells) distinct.add(values?.[cell])
    const column = columns[cells[0]]
    // A domain may refuse NULL.
    const texts = [...distinct].filter((text): text is string | null =>
      text === null ? column.typeSql !== column.type.sql : text !== undefined
    )
    return withSession(sql, (session) =>
      Effect.acquireUseRelease(
        session.query(bare("BEGIN READ ONLY")),
        () => unfitCells(session, destination, cells[0], texts),
        () => Effect.ignore(session.query(bare("ROLLBACK")))
      )).pipe(
        Effect.catchIf((error) => error.reason._tag === "AuthorizationError", (error) =>
          Effect.sync(() => {
            for (const cell of cells) {
              warn(`The server could not check the cells of "${columns[cell].name}": ${serverSays(error)}.`)
            }
            asked.delete(type)
            return []
          })),
        Effect.map((errors) => new Map(errors.map((error) => [texts[error.row], excerpt(reasonOf(error), 300)])))
      )
  }

  return Effect.fnUntraced(function*(entries: ReadonlyArray<Entry>) {
    const unfit = new Map<string, ReadonlyMap<Row[number], string>>()
    for (const [type, cells] of asked) unfit.set(type, yield* ask(type, cells, entries))
    const reasons = entries.map(({ problem }) => problem)
    const add = (i: number, { name }: Column, reason: string) =>
      reasons[i] = `${reasons[i] === undefined ? "" : `${reasons[i]}; `}${name}: ${reason}`
    for (const [cell, column] of columns.entries()) {
      const refused = unfit.get(column.declared)
      const isRequired = column.notNull && !relation.mayFill(column)
      if (!refused?.size && !isRequired) continue
      entries.forEach(({ problem, values }, i) => {
        const reason = refused?.get(values?.[cell])
        if (reason !== undefined) add(i, column, reason)
        const isMissing = problem === undefined && values![cell] === undefined && relation.needsValue(column)
        if (isRequired && (values?.[cell] === null || isMissing)) {
          add(i, column, "it has no value, and the column is NOT NULL")
        }
      })
    }
    return reasons
  })
}
