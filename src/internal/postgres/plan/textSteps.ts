/** The steps for a group of calls of one simple write. */
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import type { QueryResult } from "../connection/session.ts"
import { wayOf } from "../sharing/ways.ts"
import { fetching, keptOf, type TextOptions, writtenStep } from "./executes.ts"
import type { Group } from "./grouping.ts"
import type { Guards } from "./guard.ts"
import { checkAllOrNone } from "./rowSteps.ts"
import { type Segment, segmentText } from "./segments.ts"
import { ordinalName, spellingOf } from "./spelling.ts"
import type { Outcomes, Step } from "./steps.ts"
import { isSameSignature, signatureOf } from "./typing.ts"

/**
 * One run of a text without values is likely to be its only one, and so not worth asking the server about. An extension
 * is quickest with one row as VALUES.
 */
export const runsAsWritten = ({ binding, calls }: Group): boolean =>
  binding === undefined
  || (binding.text !== undefined && (binding.rowByRow || wayOf(binding.limitedBy) !== "statement"
    || ((binding.text.write.uses.length === 0 || binding.isTakenOver) && calls.length === 1
      && calls[0].rows.length === 1)))

export const textSteps = (
  group: Group,
  binding: Binding,
  guards: Guards,
  watches: boolean,
  options: TextOptions
): Array<Step> => {
  const { segments, sorted } = segmentText(group, binding, options.style, shapeReader(binding))
  const steps = segments.flatMap((segment) => {
    const step = spelledStep(binding, segment, guards, watches, options)
    if (step !== undefined) return [step]
    guards.ofTable(binding, watches ? ["behaviour"] : [], false)
    return segment.rows.map((values, i) =>
      writtenStep(binding.text!.command, binding, values, segment.slots[i], options)
    )
  })
  if (binding.text!.write.onConflict !== undefined) {
    steps[0].upserts = { table: binding.relation.oid, inKeyOrder: sorted }
  }
  return steps
}

/** Gives equal texts for arrays of values with equal signatures. */
const shapeReader = ({ text }: Binding): (values: Row) => string => {
  let [latest, shape]: [ReadonlyArray<number>, string] = [[], ""]
  return (values) => {
    const signature = signatureOf(values, text!.command, text)
    if (!isSameSignature(signature, latest)) [latest, shape] = [signature, signature.join()]
    return shape
  }
}

const spelledStep = (
  binding: Binding,
  segment: Segment,
  guards: Guards,
  watches: boolean,
  options: TextOptions
): Step | undefined => {
  const { command, write } = binding.text!
  const { rows } = segment
  const signature = signatureOf(rows[0], command, binding.text)
  const fits = signature.length === write.uses.length && !write.uses.includes(0) && !signature.includes(-1)
  const inference = fits ? options.inferred(command, signature) : undefined
  const spelling = inference?.parameters && spellingOf(binding, inference.parameters, rows.length === 1)
  if (spelling === undefined) return undefined
  const guard = guards.ofTable(
    binding,
    watches || binding.footprint.callsUserFunction ? ["behaviour", ...spelling.reliances] : spelling.reliances
  )
  return {
    ...fetching({ sql: spelling.sqlUnder(guard), params: spelling.paramsOf(rows) }, command, inference, options),
    paramsOf: spelling.paramsOf,
    read: reading(binding, segment.slots, spelling.tracedRows, options),
    isPredictable: binding.writesAll && write.tuples.length === 1 && write.returning === undefined
      && wayOf(binding.limitedBy) === "statement"
  }
}

const reading =
  (
    { text }: Binding,
    slots: ReadonlyArray<number>,
    tracedRows: number | undefined,
    options: TextOptions
  ) =>
  ({ fields, rowCount, rows, values }: QueryResult, { counts, returned }: Outcomes): void => {
    const { command, write: { tuples } } = text!
    const { keepsRows } = command
    if (tracedRows === undefined) {
      // Every source row is written, in order, unless there is only one array of values.
      const each = slots.length === 1 ? rowCount : Math.min(rowCount, tuples.length)
      if (slots.length > 1) checkAllOrNone(rowCount, slots.length * tuples.length)
      for (let i = 0; i < slots.length; i++) {
        counts[slots[i]] = each
        if (keepsRows) returned[slots[i]] = keptOf(command, options, rows.slice(i * each, (i + 1) * each), fields)
      }
      return
    }
    const results = keepsRows ? slots.map((): Array<object> => []) : undefined
    for (let i = 0; i < rowCount; i++) {
      const place = Math.floor((Number(values?.[i].at(-1) ?? rows[i][ordinalName]) - 1) / tracedRows)
      if (slots[place] === undefined) throw new Error("A returned row does not belong to one source row")
      counts[slots[place]]++
      if (results === undefined || text!.write.returning === undefined) continue
      const { [ordinalName]: _, ...row } = rows[i]
      results[place].push(row)
    }
    const ownFields = fields?.slice(0, -1)
    results?.forEach((own, i) => returned[slots[i]] = keptOf(command, options, own, ownFields))
  }
