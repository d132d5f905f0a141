/**
 * The steps for `select`, which gives each row a result whether it was inserted or was there. There are three forms:
 *
 * - One statement inserts and looks up. It fails if it misses a row, and the attempt is made again in the next form.
 *   It gains a quarter with 8 callers, a third with 1,024, and more than threefold with one.
 * - What a person would write: INSERT, SELECT the rows that were skipped, and INSERT again any that have gone meanwhile.
 * - If only the INSERT knows the key, `hiddenKey.ts` learns it for the SELECT.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { Query, QueryResult, Session } from "../connection/session.ts"
import { Guards, type Reliance } from "./guard.ts"
import { doUpdateQueries, mayUseDoUpdate, slowQuery } from "./hiddenKey.ts"
import { guardedInsert, insertMany, plainInsert } from "./insert.ts"
import { repeatsKey, type Segment, type Style } from "./segments.ts"
import { silent, type Step } from "./steps.ts"
import { hidesKey, lookupQuery, withLookup } from "./stored.ts"

interface Options {
  /** `undefined` for the plain statement. */
  readonly guards: Guards | undefined
  readonly sorted: boolean
  readonly style: Style
}

/** Tables whose latest rows were all there already. One statement can then risk a repeated key, which fails it if new. */
const foundAll = new WeakSet<Binding>()

export const getOrCreateSteps = (binding: Binding, { rows, slots }: Segment, options: Options): Array<Step> => {
  const { guards, sorted, style } = options
  if (hidesKey(binding, rows[0])) {
    guards?.ofTable(binding, reliancesOf(binding, rows[0]), false)
    return rows.flatMap((row, i) => hiddenKeySteps(binding, row, slots[i], style))
  }
  const isOneStatement = style === "arrays" && guards !== undefined && !binding.footprint.skippingHasEffects
    && (rows.length === 1 || foundAll.has(binding) || !repeatsKey(rows, binding))
  // A plan of one statement for one row is reused with other parameters, which `complete` would not have. So such a
  // statement's guard comes after it.
  const isGuardedLater = !isOneStatement && rows.length === 1
  if (isGuardedLater) guards?.ofTable(binding, reliancesOf(binding, rows[0]), false)
  const insert = insertQuery(binding, rows, isGuardedLater ? undefined : guards, sorted)
  const query: Query = isOneStatement
    ? withLookup(binding, rows, insert)
    : { ...insert, complete: (result, { query }) => answerSkipped(binding, rows, result, query, guards === undefined) }
  return [{ query, read: reading(binding, slots), isPredictable: false }]
}

/** The lookup takes the key from the row's values and the defaults, trusting that no trigger changes it. */
const reliancesOf = ({ lookup }: Binding, row: Row): ReadonlyArray<Reliance> => [
  "behaviour",
  "columns",
  ...lookup!.inputs.some(({ cell }) => row[cell] === undefined) ? ["defaults" as const] : []
]

const insertQuery = (
  binding: Binding,
  rows: ReadonlyArray<Row>,
  guards: Guards | undefined,
  sorted: boolean
): Query => {
  const reliances = reliancesOf(binding, rows[0])
  if (rows.length > 1) {
    return insertMany(binding, rows, { guards: guards!, reliances, returning: true, sorted, traced: true })
  }
  const guard = guards?.ofTable(binding, reliances)
  return guard === undefined ? plainInsert(binding, rows, true) : guardedInsert(binding, rows[0], true, guard)
}

/** The first INSERT has locked out migrations, so what follows it needs no guard. */
const answerSkipped = Effect.fnUntraced(function*(
  binding: Binding,
  rows: ReadonlyArray<Row>,
  inserted: QueryResult,
  send: Session["query"],
  isPlain: boolean
): Effect.fn.Return<QueryResult, SqlError> {
  const answers: Array<Record<string, unknown>> = []
  let waiting = rows.map((_, i) => i)
  /** Gives the rows that still have no answer. */
  const take = (result: QueryResult): ReadonlyArray<Row> => {
    const answered = new Set<number>()
    for (const row of result.rows) {
      answered.add(waiting[indexOf(row)])
      answers.push({ ...row, ordinal: waiting[indexOf(row)] + 1 })
    }
    waiting = waiting.filter((i) => !answered.has(i))
    return waiting.map((i) => rows[i])
  }
  for (let tries = 1, rest = take(inserted); rest.length > 0; tries++) {
    rest = take(yield* send({ ...lookupQuery(binding, rest), ...isPlain && { mode: "unprepared" } }))
    if (rest.length === 0 || tries === binding.lookup!.tries) break
    rest = take(yield* send(insertQuery(binding, rest, new Guards(false, undefined), false)))
  }
  return { rows: answers, rowCount: answers.length }
})

/** If the server refuses DO UPDATE, the call is sent again in the plain style. */
const hiddenKeySteps = (binding: Binding, row: Row, slot: number, style: Style): Array<Step> => {
  const step = (query: Query): Step => ({ query, read: reading(binding, [slot]), isPredictable: false })
  if (style === "plain" || !mayUseDoUpdate(binding)) return [step(slowQuery(binding, row))]
  const [forget, ...rest] = doUpdateQueries(binding, row)
  return [silent(forget), ...rest.map(step)]
}

/** The INSERT of one row returns no ordinal. */
const indexOf = (row: Record<string, unknown>): number => (row.ordinal as number | undefined ?? 1) - 1

const reading = (binding: Binding, slots: ReadonlyArray<number>): Step["read"] => (result, { counts, returned }) => {
  for (const row of result.rows) {
    const slot = slots[indexOf(row)]
    if (returned[slot] !== undefined) throw new Error("A returned row does not belong to one source row")
    counts[slot] = row.existed === true ? 0 : 1
    returned[slot] = binding.reader!.read(row)
  }
  if (result.rows.every(({ existed }) => existed === true)) foundAll.add(binding)
  else foundAll.delete(binding)
}
