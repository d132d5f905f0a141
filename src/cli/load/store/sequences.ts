/** Moves each serial or identity column's sequence past the ids that were loaded, so that the app's next is free. */
import * as Effect from "effect/Effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { isSqlError } from "effect/sql/SqlError"
import { quote, system } from "../../../internal/toolkit.ts"
import { serverSays } from "../../refusal.ts"
import { printsAsItIs, warn } from "../../terminal.ts"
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
  private readonly destination: Destination
  private readonly tracked: ReadonlyArray<Tracked>

  constructor(sql: SqlClient, destination: Destination, tracked: ReadonlyArray<Tracked>) {
    this.sql = sql
    this.destination = destination
    this.tracked = tracked
  }

  static readonly find = Effect.fnUntraced(function*(sql: SqlClient, destination: Destination) {
    const { columns, table } = destination
    const found = yield* sql.unsafe<Sequence>(sequencesSql, [table])
    const tracked = found.map((sequence) => ({
      ...sequence,
      cell: columns.findIndex(({ name }) => name === sequence.column),
      furthest: undefined
    }))
    return new Sequences(sql, destination, tracked.filter(({ cell }) => cell >= 0))
  })

  /** Call it with the rows that were not refused. */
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
    const noteOne = (sequence: Tracked) => {
      const check = (reason: string) => warn(`Check the sequence of "${sequence.column}": ${reason}.`)
      return Effect.match(this.furthestStored(sequence, sequence.ascends ? sequence.max : sequence.min), {
        onSuccess: ({ id, mayHide }) => {
          sequence.furthest = wholeNumber(id)
          if (mayHide) check("a policy may hide ids that earlier runs loaded")
        },
        onFailure: (error) => check(`its ids cannot be read. ${serverSays(error)}`)
      })
    }
    return Effect.forEach(this.tracked.filter(({ column }) => loaded.includes(column)), noteOne, { discard: true })
  }

  /** Gives those that it moved, and those that it could not. */
  move(patienceMillis: number): Effect.Effect<ReadonlyArray<Move>> {
    const moveOne = (sequence: Tracked): Effect.Effect<ReadonlyArray<Move>> => {
      if (sequence.furthest === undefined) return Effect.succeed([])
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
    return Effect.forEach(this.tracked, (sequence) => Effect.flatMap(this.confirmed(sequence, patienceMillis), moveOne))
      .pipe(Effect.map((moves) => moves.flat()))
  }

  /** A row that met a conflict may not have stored its id. Where the table cannot say, assume that it did. */
  private confirmed(sequence: Tracked, patienceMillis: number): Effect.Effect<Tracked> {
    if (this.destination.conflict === undefined || sequence.furthest === undefined) return Effect.succeed(sequence)
    return this.furthestStored(sequence, String(sequence.furthest)).pipe(
      Effect.timeout(patienceMillis),
      Effect.match({
        onSuccess: ({ id, mayHide }) => mayHide ? sequence : { ...sequence, furthest: wholeNumber(id) },
        onFailure: () => sequence
      })
    )
  }

  /** The furthest id in the table, up to the limit, that the sequence could give. */
  private furthestStored({ ascends, cell, column, max, min }: Tracked, limit: string) {
    const { columns, table } = this.destination
    // A cast would keep an index from being used.
    const id = /^int[248]$/.test(columns[cell].type.name) ? quote(column) : system`trunc(${quote(column)}::numeric)`
    const furthest = ascends ? system`max(${id})` : system`min(${id})`
    const query = system`SELECT ${furthest}::text AS id, row_security_active($1::regclass) AS "mayHide" FROM ${table}
      WHERE (${id} >= ${ascends ? min : limit}) AND (${ascends ? limit : max} >= ${id})`
    return Effect.map(this.sql.unsafe<{ id: string | null; mayHide: boolean }>(query, [table]), ([found]) => found)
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
  const isPlain = printsAsItIs(name) && !/['\\]/.test(name)
  const literal = isPlain ? `'${name}'` : `E'${inUnicode(name, "\\U00")}'`
  const from = isPlain ? name : name.replace(/"(?:[^"]|"")*"/g, (part) => `U&${inUnicode(part, "\\+")}`)
  return `SELECT pg_catalog.setval(${literal}, ${furthest}) FROM ${from} WHERE ${isBehind(sequence)}`
}

/** Leaves nothing that could end a string, or that printing would change. */
const inUnicode = (text: string, escape: string): string =>
  text.replace(/[^\w ."]/gu, (char) => escape + char.codePointAt(0)!.toString(16).padStart(6, "0"))

const wholeNumber = (text: string | null | undefined): bigint | undefined => {
  const digits = /^\s*([-+]?\d+)(?:\.0*)?\s*$/.exec(text ?? "")?.[1]
  return digits === undefined ? undefined : BigInt(digits)
}
