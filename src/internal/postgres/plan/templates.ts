/**
 * Remembers the plans that differ from flush to flush only in their parameters: one row of any table, and many rows of
 * a table that takes each as it comes. A template is a plan that `makePlan` made, so both send the same SQL. They gain
 * a quarter with 1 or 8 callers.
 */
import type { Call, Written } from "../../engine/model/call.ts"
import { lockMillis } from "../../engine/model/lockWait.ts"
import type { Attempt } from "../../engine/model/writer.ts"
import { Recent } from "../../row/recent.ts"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { QueryResult } from "../connection/session.ts"
import { wayOf } from "../sharing/ways.ts"
import { columnArray, mayHoldNull } from "./arrays.ts"
import { parametersOf } from "./insert.ts"
import type { Plan } from "./plan.ts"
import { checkAllOrNone } from "./rowSteps.ts"

export type Needs = Pick<Attempt, "lockMillis" | "mustNotStall" | "mayWait" | "passed">

const isUsual = (needs: Needs): boolean => !needs.mustNotStall && needs.lockMillis === lockMillis.usual

/** Some rows of one table that all have the same cells, as parameters. */
export interface Filling {
  /** A bit for each cell that the rows have, then whether they are several, and whether one may be NULL, or a lone one wait. */
  readonly key: number
  readonly params: ReadonlyArray<unknown>
  readonly rowCount: number
}

/** So that a key is an exact number. */
const maxCells = 50
const maxTemplates = 64

/** `undefined` if no template could serve the calls. Throws `Unencodable` if a value does not fit its column. */
export const fillingOf = (calls: ReadonlyArray<Call>, binding: Binding, needs: Needs): Filling | undefined => {
  const { columns, layout } = binding
  const [first] = calls[0].rows
  const isSingle = calls.length === 1 && calls[0].rows.length === 1
  if (
    layout.isStreamed || !isUsual(needs) || columns.length > maxCells
    || (isSingle ? needs.passed.length > 0 : !takesRowsAsTheyCome(binding))
  ) {
    return undefined
  }
  const rows: Array<Row> = []
  for (let i = 0; i < calls.length; i++) {
    const call = calls[i]
    if (call.subject !== layout || call.settings !== undefined) return undefined
    for (let j = 0; j < call.rows.length; j++) {
      const row = call.rows[j]
      for (let cell = 0; cell < row.length; cell++) {
        if ((row[cell] === undefined) !== (first[cell] === undefined)) return undefined
      }
      rows.push(row)
    }
  }
  let shape = 0
  for (let cell = 0; cell < first.length; cell++) shape = shape * 2 + (first[cell] === undefined ? 0 : 1)
  if (isSingle) return { key: shape * 4 + Number(needs.mayWait), params: parametersOf(binding, first), rowCount: 1 }
  if (shape === 0) return undefined
  const params: Array<string> = []
  for (let cell = 0; cell < first.length; cell++) {
    if (first[cell] !== undefined) params.push(columnArray(rows, cell, columns[cell].type))
  }
  return { key: shape * 4 + (params.some(mayHoldNull) ? 3 : 2), params, rowCount: rows.length }
}

const takesRowsAsTheyCome = ({ limitedBy, selfReferenceCells, upsert, writesAll }: Binding): boolean =>
  writesAll && upsert === undefined && selfReferenceCells.length === 0 && wayOf(limitedBy) === "statement"

export class Templates {
  private readonly plans = new WeakMap<Binding, Recent<number, Plan>>()

  has(binding: Binding): boolean {
    return this.plans.has(binding)
  }

  /** Keeps the plan that was made for these very rows, if it is one statement. */
  remember(binding: Binding, { key, params, rowCount }: Filling, plan: Plan): void {
    const [query] = plan.queries
    if (plan.queries.length > 1 || plan.needsBlock || query.mode !== undefined || query.complete !== undefined) return
    if (query.params.length !== params.length) return
    const plans = this.plans.get(binding) ?? this.plans.set(binding, new Recent(maxTemplates)).get(binding)!
    plans.renew(key, { ...plan, queries: [{ sql: query.sql, params: [] }], read: rowCount > 1 ? unread : plan.read })
  }

  fill(binding: Binding, { key, params, rowCount }: Filling): Plan | undefined {
    const plan = this.plans.get(binding)?.get(key)
    if (plan === undefined) return undefined
    const queries = [{ sql: plan.queries[0].sql, params }]
    if (rowCount === 1) return { ...plan, queries }
    const read: Plan["read"] = ([result]) => readAll(binding, rowCount, result)
    return { ...plan, queries, read, predicted: plan.predicted && readAll(binding, rowCount, { rowCount, rows: [] }) }
  }
}

/** A plan's own reader would keep the first flush's rows alive. */
const unread: Plan["read"] = () => ({ counts: [], returned: [] })

const readAll = ({ reader }: Binding, rowCount: number, result: QueryResult): Written => {
  checkAllOrNone(result.rowCount, rowCount)
  return {
    counts: new Array<number>(rowCount).fill(result.rowCount === 0 ? 0 : 1),
    returned: reader === undefined ? [] : result.rows.map((row) => reader.read(row))
  }
}
