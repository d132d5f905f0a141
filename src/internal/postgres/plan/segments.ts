/** Cuts a group's rows into as few statements as will give each row the outcome that it would have had alone. */
import { Order } from "../../engine/call.ts"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import { encode } from "./encode.ts"
import type { Group } from "./grouping.ts"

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

/** `keysCollide`: the server may find keys equal that differ here, so an upsert trusts no two rows together. */
export const segmentGroup = (group: Group, binding: Binding, keysCollide: boolean): Segments => {
  const updates = binding.upsert?.assignments !== undefined
  const all = flatten(group)
  if (all.rows.length === 1 || binding.rowByRow || (updates && keysCollide)) {
    return { segments: all.rows.map((row, i) => ({ rows: [row], slots: [all.slots[i]] })), sorted: false }
  }
  const byCall = binding.callByCall || (binding.selfReferring && group.order !== Order.Free)
  const shapes = binding.rigidCells.length === 0 ? undefined : all.rows.map((row) => shapeOf(row, binding.rigidCells))
  const oneShape = shapes === undefined || shapes.every((shape) => shape === shapes[0])
  const keys = updates ? all.rows.map((row) => keyOf(row, binding)) : undefined

  const sorted = oneShape && group.calls.every(({ chunk }) => chunk === undefined)
    && binding.upsert?.sortKeys?.every(({ cell }) => all.rows.every((row) => row[cell] !== undefined)) === true
  if (sorted && keys !== undefined) return { segments: gather(all, occurrences(keys)), sorted }
  if (oneShape && !byCall && keys === undefined) return { segments: [all], sorted }
  if (!byCall && group.order === Order.Free && all.rows.length === group.calls.length) {
    return { segments: gather(all, shapes!), sorted }
  }
  const callStarts = new Set(byCall ? group.offsets : [])
  return { segments: gather(all, runs(all, callStarts, shapes, keys)), sorted }
}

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
  keys: ReadonlyArray<string | undefined> | undefined
): Array<number> => {
  const seen = new Set<string>()
  let run = 0
  return slots.map((slot, i) => {
    const key = keys?.[i]
    if (callStarts.has(slot) || shapes?.[i] !== shapes?.[i - 1] || (key !== undefined && seen.has(key))) {
      run++
      seen.clear()
    }
    if (key !== undefined) seen.add(key)
    return run
  })
}

export const shapeOf = (row: Row, cells: Iterable<number>): string => {
  let shape = ""
  for (const cell of cells) shape += row[cell] === undefined ? "-" : "x"
  return shape
}

/** Equal texts mean equal keys, though not the reverse. `undefined` if a part is NULL or left to its default. */
const keyOf = (row: Row, { columns, upsert }: Binding): string | undefined => {
  let key: string | undefined
  for (const cell of upsert!.keyCells) {
    const value = row[cell]
    if (value === undefined || value === null) return undefined
    const text = encode(value, columns[cell].type)
    key = key === undefined ? text : `${key}\0${text}`
  }
  return key
}
