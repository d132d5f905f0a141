/** Cuts a group's rows into as few statements as will give each row the outcome that it would have had alone. */
import { type Call, Order } from "../../engine/model/call.ts"
import { maxParameters } from "../../row/statements.ts"
import type { Row } from "../../row/value.ts"
import { type Binding, changeOf } from "../catalog/binding.ts"
import { canonicalKeysOf, keysOfRows } from "../catalog/canonical.ts"
import { linkOf } from "../catalog/links.ts"
import { wayOf } from "../sharing/ways.ts"
import { encode } from "./encode.ts"
import type { Group } from "./grouping.ts"

/**
 * - `arrays`: as few statements as possible.
 * - `rows`: a statement for each row that updates, since the server may find keys equal that differ here. For the same
 *   reason, `select` looks for stored rows in a statement of its own.
 * - `plain`: for one call, the statement that a person would write, which checks nothing and assumes nothing.
 */
export type Style = "arrays" | "rows" | "plain"

/** The rows of one statement. */
export interface Segment {
  readonly rows: Array<Row>
  /** Each row's number within the flush. */
  readonly slots: Array<number>
}

export interface Segments {
  readonly segments: ReadonlyArray<Segment>
  /** Whether the statements should take their rows in the order of the conflict key. */
  readonly sorted: boolean
}

export const segmentGroup = (group: Group, binding: Binding, style: Style): Segments => {
  const { allOrNoneCells, rowByRow, sortKeys, upsert } = binding
  const updates = upsert?.assignments !== undefined
  const all = flatten(group)
  if (all.rows.length === 1) return { segments: [all], sorted: false }
  // A row that a trigger drops, or that overlaps several, must not find one that a later call inserts.
  const mayFindLater = binding.lookup !== undefined
    && (binding.footprint.changes.insert.drops || upsert!.arbiters.some(({ isExclusion }) => isExclusion))
  if (rowByRow || mayFindLater || style === "plain" || (updates && style === "rows")) {
    // A list of VALUES cannot update a row twice, or tell which rows were skipped.
    const takesList = style === "plain" && !updates
      && (binding.reader === undefined || (upsert === undefined && !binding.footprint.mayBeTakenOver))
    const size = takesList ? Math.floor(maxParameters / Math.max(1, binding.columns.length)) : 1
    return { segments: gather(all, all.slots.map((_, i) => Math.floor(i / size))), sorted: false }
  }
  const callStarts = statementStarts(group, binding)
  const byCall = callStarts.size > 0
  const shapes = allOrNoneCells.length === 0 ? undefined : all.rows.map((row) => shapeOf(row, allOrNoneCells))
  const oneShape = shapes === undefined || shapes.every((shape) => shape === shapes[0])
  const keys = updates ? all.rows.map((row) => keyOf(row, binding)) : undefined

  if (
    oneShape
    && !(group.keepsNumbering && binding.numbersRows)
    && sortKeys?.every(({ cell }) => all.rows.every((row) => row[cell] !== undefined))
  ) {
    const segments = keys === undefined ? [all] : gather(all, occurrences(keys))
    // Two spellings of a key meet in the first statement, which then fails, unless one of them is left out by a partial
    // index or skipped by `setWhere`. The other would then pass the repeats of the first.
    const mayPass = upsert!.setWhere !== undefined || upsert!.arbiters.some(({ isPartial }) => isPartial)
    if (segments.length === 1 || !mayPass) return { segments, sorted: true }
    const canonical = canonicalKeysOf(all.rows, binding)
    if (canonical !== undefined) return { segments: gather(all, occurrences(canonical)), sorted: true }
  }
  if (oneShape && !byCall && keys === undefined) return { segments: [all], sorted: false }
  if (!byCall && keys === undefined && group.order === Order.Free && all.rows.length === group.calls.length) {
    return { segments: gather(all, shapes!), sorted: false }
  }
  const keysOfEach = keys?.map((key) => key === undefined ? [] : [key])
  return { segments: gather(all, runs(all, callStarts, shapes, keysOfEach)), sorted: false }
}

/** The same for a simple write. Each array of values is a statement in SQL, so its rows stay together. */
export const segmentText = (
  group: Group,
  binding: Binding,
  style: Style,
  shapeOf: (values: Row) => string
): Segments => {
  const { rowsMeetOnlyByKey, selfReferenceCells, sharedKeys, text, upsert } = binding
  const all = flatten(group)
  if (all.rows.length === 1) return { segments: [all], sorted: text!.write.tuples.length <= 1 }
  const [isChange, updates] = [changeOf(binding) !== undefined, upsert?.assignments !== undefined]
  // The server chooses the order in which an UPDATE or a DELETE takes its rows.
  const mayReorder = rowsMeetOnlyByKey && !(group.keepsNumbering && binding.numbersRows)
  if (wayOf(binding.limitedBy) !== "statement" || (updates && style === "rows") || (isChange && !mayReorder)) {
    return { segments: gather(all, all.slots), sorted: false }
  }
  const shapes = all.rows.map(shapeOf)
  const oneShape = shapes.every((shape) => shape === shapes[0])
  // Plain inserts that meet at a key fail in either order.
  if (upsert === undefined && mayReorder) return { segments: oneShape ? [all] : gather(all, shapes), sorted: false }

  const keys = upsert && all.rows.map((values) => keysOfRows(binding)(text!.rowsOf(values)))
  const hasOneKeyEach = sharedKeys.length === 1 && text!.write.tuples.length <= 1
  if (mayReorder && keys?.every((own) => own !== undefined) && (updates || (oneShape && hasOneKeyEach))) {
    const levels = updates ? levelsOf(keys) : keys.map(() => 0)
    const order = all.slots.map((_, i) => i).sort((a, b) =>
      levels[a] - levels[b] || compareKeys(keys[a][0], keys[b][0])
    )
    const inOrder = { rows: order.map((i) => all.rows[i]), slots: order.map((i) => all.slots[i]) }
    const labels = order.map((i) => oneShape ? levels[i] : `${levels[i]} ${shapes[i]}`)
    return { segments: gather(inOrder, labels), sorted: oneShape && hasOneKeyEach }
  }
  // An upsert that meets a key twice fails, but an UPDATE would apply only one of the two in silence.
  const endsRun = (i: number) =>
    (isChange && keys![i] === undefined)
    || (selfReferenceCells.length > 0 && text!.rowsOf(all.rows[i]).some((row) => refersToOwnTable(row, binding)))
  const starts = new Set(all.slots.filter((_, i) => i > 0 && (endsRun(i - 1) || (isChange && endsRun(i)))))
  return { segments: gather(all, runs(all, starts, shapes, updates ? keys : undefined)), sorted: false }
}

/** Each array of values goes in the statement after the last one that has any of its keys. */
const levelsOf = (keys: ReadonlyArray<ReadonlyArray<string>>): Array<number> => {
  const next = new Map<string, number>()
  return keys.map((own) => {
    const level = own.reduce((highest, key) => Math.max(highest, next.get(key) ?? 0), 0)
    for (const key of own) next.set(key, level + 1)
    return level
  })
}

/** Every process takes its locks in this order, which for whole numbers is also the one that an app is likely to use. */
const compareKeys = (a = "", b = ""): number => a.length - b.length || (a < b ? -1 : a > b ? 1 : 0)

/** A foreign key is checked when the statement ends, and would accept a child before its parent. */
const refersToOwnTable = (row: Row, { selfReferenceCells }: Binding): boolean =>
  selfReferenceCells === "any" || selfReferenceCells.some((cell) => (row[cell] ?? null) !== null)

/** The slots at which a call must not share a statement with the one before it. */
const statementStarts = ({ calls, offsets, order }: Group, binding: Binding) => {
  const { limitedBy, selfReferenceCells } = binding
  if (wayOf(limitedBy) !== "statement") return new Set(offsets)
  if (selfReferenceCells.length === 0 || (order === Order.Free && !mayReferToLater(calls, binding))) {
    return new Set<number>()
  }
  const refers = (row: Row) => refersToOwnTable(row, binding)
  return new Set(offsets.filter((_, i) => i > 0 && calls[i - 1].rows.some(refers)))
}

/** Only then can calls refer to each other in a ring, which would pass together and fail one by one. */
const mayReferToLater = (calls: ReadonlyArray<Call>, binding: Binding): boolean =>
  binding.footprint.foreignKeys.some((foreignKey) => {
    if (!foreignKey.columns.some((name) => binding.footprint.selfReferences.has(name))) return false
    const link = linkOf(foreignKey, binding, binding)
    if (link === undefined) return true
    const wanted = new Set<string>()
    let wantsAny = false
    return calls.some((call) => {
      const [own, parents] = [link.parentKeys(call), link.childKeys(call)]
      if (own === undefined ? wantsAny || wanted.size > 0 : own.some((key) => wantsAny || wanted.has(key))) return true
      wantsAny ||= parents === undefined
      for (const key of parents ?? []) wanted.add(key)
      return false
    })
  })

const flatten = ({ calls, offsets }: Group): Segment => {
  const all: Segment = { rows: [], slots: [] }
  for (let i = 0; i < calls.length; i++) {
    const { rows } = calls[i]
    for (let j = 0; j < rows.length; j++) {
      all.rows.push(rows[j])
      all.slots.push(offsets[i] + j)
    }
  }
  return all
}

/** One segment for each label, in the order in which the labels first appear. */
const gather = ({ rows, slots }: Segment, labels: ReadonlyArray<string | number>): Array<Segment> => {
  const segments = new Map<string | number, Segment>()
  labels.forEach((label, i) => {
    let segment = segments.get(label)
    if (segment === undefined) segments.set(label, segment = { rows: [], slots: [] })
    segment.rows.push(rows[i])
    segment.slots.push(slots[i])
  })
  return [...segments.values()]
}

/** One statement cannot update a row twice, so the nth row with a key goes in the nth statement. */
const occurrences = (keys: ReadonlyArray<string | undefined>): Array<number> => {
  const seen = new Map<string, number>()
  return keys.map((key) => {
    if (key === undefined) return 0
    const count = seen.get(key) ?? 0
    seen.set(key, count + 1)
    return count
  })
}

/** Keeps arrival order, and starts a new run wherever a row cannot join those before it. */
const runs = (
  { slots }: Segment,
  callStarts: ReadonlySet<number>,
  shapes: ReadonlyArray<string> | undefined,
  keys: ReadonlyArray<ReadonlyArray<string> | undefined> | undefined
): Array<number> => {
  const seen = new Set<string>()
  let run = 0
  return slots.map((slot, i) => {
    const own = keys?.[i] ?? []
    if (callStarts.has(slot) || shapes?.[i] !== shapes?.[i - 1] || own.some((key) => seen.has(key))) {
      run++
      seen.clear()
    }
    for (const key of own) seen.add(key)
    return run
  })
}

export const shapeOf = (row: Row, cells: Iterable<number>): string => {
  let shape = ""
  for (const cell of cells) shape += row[cell] === undefined ? "-" : "x"
  return shape
}

/** Whether two rows spell a key alike. */
export const repeatsKey = (rows: ReadonlyArray<Row>, { columns, upsert }: Binding): boolean => {
  const text = (row: Row) =>
    upsert!.inputCells.map((cell) =>
      row[cell] === undefined || row[cell] === null ? "" : encode(row[cell], columns[cell].type)
    )
      .join("\0")
  return upsert!.inputCells.length > 0 && new Set(rows.map(text)).size < rows.length
}

/** Equal texts mean equal keys, though not the reverse. `undefined` if a part is NULL or left to its default. */
const keyOf = (row: Row, { columns, upsert }: Binding): string | undefined => {
  let key: string | undefined
  for (const cell of upsert!.inputCells) {
    const value = row[cell]
    if (value === undefined || value === null) return undefined
    const text = encode(value, columns[cell].type)
    key = key === undefined ? text : `${key}\0${text}`
  }
  return key
}
