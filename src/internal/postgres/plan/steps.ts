/** The statements of a plan, each with the way to read its result. */
import type { Row } from "../../row/value.ts"
import type { Query, QueryResult } from "../connection/session.ts"

export interface Outcomes {
  readonly counts: Array<number>
  readonly returned: Array<object | undefined>
}

export interface Step {
  readonly query: Query
  /** Absent if the statement's result says nothing of the calls. */
  readonly read?: (result: QueryResult, outcomes: Outcomes) => void
  /** For SQL text: its parameters for as many other arrays of values, of the same signature. */
  readonly paramsOf?: (rows: ReadonlyArray<Row>) => Query["params"]
  /** If it succeeds, it has written each of its rows, and returns nothing. */
  readonly isPredictable: boolean
  /** It only checks for a migration. */
  readonly isGuard?: boolean
  /** Its result must be in hand before the commit is sent. */
  readonly needsBlock?: boolean
  /** Set on the first step of a group of upserts. */
  upserts?: { readonly table: number; readonly inKeyOrder: boolean }
}

export const silent = (query: Query): Step => ({ query, isPredictable: true })
