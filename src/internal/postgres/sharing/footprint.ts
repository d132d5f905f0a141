/** All that a write may touch and run, as far as the catalog shows. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { bare, type Session } from "../connection/session.ts"
import { mayReadObjectsSql, type Objects, readObjects, type Wanted } from "./objects.ts"
import { anyChange, type RowChanges } from "./scan.ts"
import { type Origin, Walk } from "./walk.ts"
import { type Feature, wayOf } from "./ways.ts"

export interface Footprint {
  readonly features: ReadonlySet<Feature>
  /** OIDs of tables. Neither is complete if `reachesAnything`. */
  readonly reads: ReadonlySet<number>
  readonly writes: ReadonlySet<number>
  readonly reachesAnything: boolean
  /** What BEFORE triggers may do to its rows. */
  readonly changes: { readonly insert: RowChanges; readonly update: RowChanges }
  /** The table has an `UPDATE OF` trigger. */
  readonly watchesColumns: boolean
  /** One of the table's foreign keys points to the table. */
  readonly refersToItself: boolean
  readonly hasKeysOnPartitions: boolean
  /** SQL that is true while all of this is. */
  readonly conditions: ReadonlyArray<string>
}

/** Assumes the worst. */
export const unknownFootprint: Footprint = {
  features: new Set(["a catalog that the role may not read"]),
  reads: new Set(),
  writes: new Set(),
  reachesAnything: true,
  changes: { insert: anyChange, update: anyChange },
  watchesColumns: true,
  refersToItself: true,
  hasKeysOnPartitions: true,
  conditions: []
}

const noObjects: Objects = {
  relations: new Map(),
  functions: new Map(),
  types: new Map(),
  relationsNamed: new Map(),
  functionsNamed: new Map(),
  conditions: []
}

const unbounded: ReadonlyArray<Feature> = [
  "code that may read any table",
  "code that uses a sequence's last value or takes a lock"
]

/** Each round reads everything again, so the last is one consistent picture. */
export const readFootprint = Effect.fnUntraced(
  function*(session: Session, origin: Origin): Effect.fn.Return<Footprint, SqlError> {
    const { rows: [{ allowed }] } = yield* session.query(bare(`SELECT ${mayReadObjectsSql} AS allowed`))
    if (!allowed) return { ...unknownFootprint, conditions: [`NOT (${mayReadObjectsSql})`] }
    for (let { wanted } = new Walk(noObjects, origin);;) {
      const objects = yield* readObjects(session, wanted)
      const walk = new Walk(objects, origin)
      if (keyOf(walk.wanted) === keyOf(wanted)) return summarize(walk, objects)
      wanted = walk.wanted
    }
  }
)

const keyOf = (wanted: Wanted): string => JSON.stringify(Object.values(wanted).map((set) => [...set].sort()))

const summarize = (walk: Walk, { conditions }: Objects): Footprint => {
  const { changes, features, hasKeysOnPartitions, reads, refersToItself, watchesColumns, writes } = walk
  const reachesAnything = [...features].some((feature) => wayOf(feature) === "alone" || unbounded.includes(feature))
  return {
    features,
    reads,
    writes,
    reachesAnything,
    changes,
    watchesColumns,
    refersToItself,
    hasKeysOnPartitions,
    conditions
  }
}

/** Whether the order of two writes could change the outcome of either. */
export const interact = (a: Footprint, b: Footprint): boolean =>
  a.reachesAnything || b.reachesAnything || affects(a, b) || affects(b, a)

const affects = ({ writes }: Footprint, other: Footprint): boolean => {
  for (const oid of writes) if (other.writes.has(oid) || other.reads.has(oid)) return true
  return false
}
