/** Moves each serial or identity column's sequence past the ids that were loaded, so that the app's next is free. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { isSqlError } from "effect/sql/SqlError"
import { quote, quoteText, system } from "../../../internal/toolkit.ts"
import { serverSays } from "../../refusal.ts"
import { warn } from "../../terminal.ts"
import type { Destination, Row } from "./destination.ts"

interface Sequence {
  /** As SQL. */
  readonly name: string
  readonly oid: string
  readonly column: string
  readonly ascends: boolean
  readonly min: string
  readonly max: string
  readonly mayRead: boolean
  readonly mayUse: boolean
  readonly mayMove: boolean
}

interface Tracked extends Sequence {
  readonly cell: number
  /** The furthest id loaded, among those that the sequence could give. */
  furthest: bigint | undefined
}

export interface Move {
  readonly sequence: string
  readonly column: string
  readonly past: string
  /** If the sequence could not be moved, what to run. */
  readonly statement?: string
}

const onlyNextValue = "^[(]?nextval[(].*::regclass[)]([)]::[a-z]+)?$"

/** A column's own sequence, or the one whose next value is its whole default. A partition has its ancestors'. */
const sequencesSql = system`
  SELECT DISTINCT format('%I.%I', n.nspname, c.relname) AS name, c.oid::text AS oid, a.attname::text AS column,
    seqincrement > 0 AS ascends, seqmin::text AS min, seqmax::text AS max,
    has_schema_privilege(n.oid, 'USAGE') AND has_sequence_privilege(c.oid, 'SELECT') AS "mayRead",
    has_sequence_privilege(c.oid, 'SELECT, USAGE') AS "mayUse", has_sequence_privilege(c.oid, 'UPDATE') AS "mayMove"
  FROM pg_attribute a, LATERAL (
    SELECT objid AS id FROM pg_depend
    WHERE (classid = '${"pg_catalog.pg_class"}'::regclass) AND (refclassid = classid) AND (refobjid = a.attrelid)
      AND (refobjsubid = a.attnum) AND (deptype = 'i')
    UNION
    SELECT refobjid FROM pg_depend, pg_attrdef d
    WHERE (classid = '${"pg_catalog.pg_attrdef"}'::regclass) AND (objid = d.oid) AND (adrelid = a.attrelid)
      AND (adnum = a.attnum)
      AND CASE WHEN (adrelid = a.attrelid) AND (adnum = a.attnum) AND (attgenerated = '') THEN pg_get_expr(adbin, 0) END
        ~ '${onlyNextValue}'
  ) used, pg_sequence s, pg_class c, pg_namespace n
  WHERE (a.attrelid = $1::regclass OR a.attrelid IN (SELECT relid FROM pg_partition_ancestors($1::regclass)))
    AND (seqrelid = used.id) AND (c.oid = seqrelid) AND (n.oid = c.relnamespace)`

export class Sequences {
  private readonly sql: SqlClient
  private readonly table: string
  private readonly tracked: ReadonlyArray<Tracked>

  constructor(sql: SqlClient, table: string, tracked: ReadonlyArray<Tracked>) {
    this.sql = sql
    this.table = table
    this.tracked = tracked
  }

  static readonly find = Effect.fnUntraced(function*(sql: SqlClient, { columns, table }: Destination) {
    const found = yield* sql.unsafe<Sequence>(sequencesSql, [table])
    const tracked = found.map((sequence) => ({
      ...sequence,
      cell: columns.findIndex(({ name }) => name === sequence.column),
      furthest: undefined
    }))
    return new Sequences(sql, table, tracked.filter(({ cell }) => cell >= 0))
  })

  /** Call it with the rows that are stored. */
  note(rows: ReadonlyArray<Row>): void {
    for (const sequence of this.tracked) {
      const [min, max] = [BigInt(sequence.min), BigInt(sequence.max)]
      for (const row of rows) {
        const id = wholeNumber(row[sequence.cell])
        if (id === undefined || id < min || id > max) continue
        const { ascends, furthest } = sequence
        if (furthest === undefined || (ascends ? id > furthest : id < furthest)) sequence.furthest = id
      }
    }
  }

  /** An earlier run of a resumed load may have been killed before it moved them, and only the table has its ids. */
  noteStored(loaded: ReadonlyArray<string | undefined>): Effect.Effect<void> {
    return Effect.forEach(
      this.tracked.filter(({ column }) => loaded.includes(column)),
      ({ ascends, cell, column, max, min }) => {
        const id = system`${quote(column)}::numeric`
        const query = system`SELECT ${
          ascends ? "pg_catalog.max" : "pg_catalog.min"
        }(${id})::text AS id FROM ${this.table}
        WHERE ${id} BETWEEN ${min} AND ${max}`
        return Effect.match(this.sql.unsafe<{ id: string | null }>(query), {
          onSuccess: ([{ id }]) => this.note([new Array(cell + 1).with(cell, id)]),
          onFailure: (error) => warn(`Check the sequence of "${column}": its ids cannot be read. ${serverSays(error)}.`)
        })
      },
      { discard: true }
    )
  }

  /** Gives those that it moved, and those that it could not. */
  move(patienceMillis: number): Effect.Effect<ReadonlyArray<Move>> {
    const loaded = this.tracked.filter(({ furthest }) => furthest !== undefined)
    const moveOne = (sequence: Tracked) => {
      const move = { sequence: sequence.name, column: sequence.column, past: String(sequence.furthest) }
      const unmoved = [{ ...move, statement: `${statementFor(sequence)};` }]
      return this.tryToMove(sequence).pipe(
        Effect.timeout(patienceMillis),
        Effect.match({
          onSuccess: (outcome) => outcome === "moved" ? [move] : outcome === "past" ? [] : unmoved,
          onFailure: (error) => {
            if (isSqlError(error)) warn(`Could not move the sequence ${sequence.name}: ${serverSays(error)}.`)
            return unmoved
          }
        })
      )
    }
    return Effect.map(Effect.forEach(loaded, moveOne), (moves) => moves.flat())
  }

  private tryToMove(sequence: Tracked) {
    const { ascends, furthest, mayMove, mayRead, mayUse, name, oid } = sequence
    const gives = (query: string) => Effect.map(this.sql.unsafe(query), (rows) => rows.length > 0)
    const id = system`'${String(furthest)}'::int8`
    const reaches = (a: string, b: string) => ascends ? system`${a} >= ${b}` : system`${b} >= ${a}`
    return Effect.gen(function*() {
      if (mayMove && mayRead) return (yield* gives(statementFor(sequence))) ? "moved" : "past"
      if (mayRead && !(yield* gives(`SELECT FROM ${name} WHERE ${isBehind(sequence)}`))) return "past"
      if (mayUse && (yield* gives(`SELECT WHERE ${reaches(system`pg_sequence_last_value(${oid})`, id)}`))) return "past"
      if (!mayMove) return "denied"
      // A role that may not read the sequence learns where it stands by using up one value.
      const wasBehind = reaches(id, system`nextval(${oid})`)
      return (yield* gives(system`SELECT setval(${oid}, ${id}) WHERE ${wasBehind}`)) ? "moved" : "past"
    })
  }
}

const isBehind = ({ ascends, furthest }: Tracked): string =>
  `last_value ${ascends ? "<" : ">"} ${furthest} OR (last_value = ${furthest} AND NOT is_called)`

/** It never moves the sequence backwards, however late it is run. */
const statementFor = (sequence: Tracked): string => {
  const { furthest, name } = sequence
  const literal = /['\\]/.test(name) ? quoteText(name) : `'${name}'`
  return `SELECT pg_catalog.setval(${literal}, ${furthest}) FROM ${name} WHERE ${isBehind(sequence)}`
}

const wholeNumber = (text: string | null | undefined): bigint | undefined => {
  const digits = /^\s*([-+]?\d+)(?:\.0*)?\s*$/.exec(text ?? "")?.[1]
  return digits === undefined ? undefined : BigInt(digits)
}
