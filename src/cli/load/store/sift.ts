/**
 * Loops on the server, so that a refused row costs a savepoint and not a round trip. A DO block takes no parameters
 * and returns nothing, so the values and the outcome travel in settings that end with the transaction.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import {
  arrayElement,
  bare,
  type ErrorFields,
  type Query,
  quoteText,
  type Session,
  system
} from "../../../internal/toolkit.ts"
import { arrayOf, type Destination, insertSql, parsed, type Row, type Runs, type Shape } from "./destination.ts"

export interface RowError {
  /** The row's index. */
  readonly row: number
  readonly code: string
  readonly message: string
  readonly detail?: string | undefined
}

export interface Sifted {
  readonly written: number
  readonly errors: ReadonlyArray<RowError>
  /** How many of the rows were dealt with, if it may be fewer than all. */
  readonly reached?: number
}

export interface Sieve {
  /**
   * The kinds of error that a row has met alone. Any other, bad data apart, fails all the rows: it may be no row's
   * fault, or come of sharing a transaction, as with a key on `now()`.
   */
  readonly kinds: ReadonlySet<string>
  /** Check deferred constraints row by row, since the commit could not say which row broke one. */
  readonly checksDeferred: boolean
  /** The rows need not all be in this transaction. */
  readonly mayStop: boolean
}

/** Past 64 in one transaction, the server's list of them overflows, and a standby's does even if they were undone. */
const maxSubtransactions = 60

/** A policy's refusal and a missing right share this code, and only their messages differ. */
const denied = "42501"

export const kindOf = ({ code, constraint = "", message }: ErrorFields): string =>
  code + (code === denied ? message : constraint)

/**
 * Writes the rows that the table takes, in order, and gives the errors of the others. One subtransaction writes rows
 * until one fails. Those before the failure are then written again outside it, so at most one subtransaction is kept.
 * Rows go one at a time, which shows the row that failed, and far from a failure in spans that grow.
 */
export const sift = (
  session: Session,
  destination: Destination,
  rows: ReadonlyArray<Row>,
  { runs, shapes }: Runs,
  { checksDeferred, kinds, mayStop }: Sieve
): Effect.Effect<Sifted, SqlError> => {
  const insert = (shape: Shape) => {
    const values = shape.map((cell) => parsed(destination, cell, `v${cell}[i]`))
    return insertSql(destination, shape, system`SELECT ${values.join(", ")} FROM generate_series(low, high) i`)
  }
  const cells = [...new Set(shapes.flat())]
  const inputs = {
    ...Object.fromEntries(cells.map((cell) => [`v${cell}`, arrayOf(rows, cell)])),
    kinds: `{${Array.from(kinds, arrayElement)}}`,
    shapes: `{${runs.map(({ shape }) => shape)}}`,
    ends: `{${runs.map(({ end }) => end)}}`
  }
  /** Writes from `at` up to `end`, in spans from `at` to `last`. */
  const write = (end: string | number, last: string) => system`
      WHILE ${end} >= at LOOP
        last := LEAST(${end}, ${last}); low := at;
        ${checksDeferred ? "SET CONSTRAINTS ALL DEFERRED;" : ""}
        WHILE last >= low LOOP
          WHILE low > ends[run]::int4 LOOP run := run + 1; END LOOP;
          high := LEAST(${destination.needsStatementPerRow ? "low" : "last"}, ends[run]::int4);
          CASE shapes[run]::int4 ${shapes.map((shape, i) => `WHEN ${i} THEN ${insert(shape)};`).join("\n")} END CASE;
          GET DIAGNOSTICS added := ROW_COUNT;
          written := written + added; low := high + 1;
        END LOOP;
        ${checksDeferred ? "SET CONSTRAINTS ALL IMMEDIATE;" : ""}
        at := low;
      END LOOP;`
  const growing = system`CASE WHEN (at - start) < 64 THEN at ELSE at + ((at - start) / 2) END`
  // One statement cannot update a row twice, and a deferred check must see what it saw before.
  const keepsSpans = checksDeferred || (destination.conflict?.updates.length ?? 0) > 0
  const body = system`
    DECLARE
      run integer := 1; tries integer := 0; start integer; start_run integer; start_written integer;
      last integer; low integer; high integer; added integer; good integer; is_one boolean; broken ${"pg_catalog.text"};
    BEGIN
      WHILE (${rows.length} >= at) AND (tries < ${mayStop ? maxSubtransactions : 2 * rows.length}) LOOP
        start := at; start_run := run; start_written := written; tries := tries + 1;
        BEGIN
          ${write(rows.length, growing)}
        EXCEPTION WHEN OTHERS OR assert_failure THEN
          IF SQLSTATE ~ '${passing}' THEN RAISE; END IF;
          is_one := last = at;
          IF is_one THEN
            GET STACKED DIAGNOSTICS broken := CONSTRAINT_NAME;
            IF SQLSTATE = '${denied}' THEN broken := SQLERRM; END IF;
            IF SQLSTATE !~ '${badData}' AND NOT concat(SQLSTATE, broken) = ANY (kinds) THEN RAISE; END IF;
          END IF;
          good := at - 1; at := start; run := start_run; written := start_written;
          ${write("good", keepsSpans ? growing : "good")}
          IF is_one THEN ${noteError} END IF;
        END;
      END LOOP;
    END;`
  return runBlock(session, inputs, body)
}

/** The errors of the texts that the type of this cell's column would not take, NULL included. Writes nothing. */
export const unfitCells = (
  session: Session,
  destination: Destination,
  cell: number,
  texts: ReadonlyArray<string | null>
): Effect.Effect<ReadonlyArray<RowError>, SqlError> => {
  const { declared } = destination.columns[cell]
  // Unlike a cast, an assignment refuses a value that is too long.
  const body = system`
    WHILE ${texts.length} >= at LOOP
      BEGIN
        WHILE ${texts.length} >= at LOOP
          DECLARE value ${declared} := ${parsed(destination, cell, "texts[at]")}; BEGIN END;
          at := at + 1;
        END LOOP;
      EXCEPTION WHEN OTHERS THEN
        IF SQLSTATE ~ '${passing}' THEN RAISE; END IF;
        ${noteError}
      END;
    END LOOP;`
  return Effect.map(runBlock(session, { texts: arrayOf(texts.map((text) => [text]), 0) }, body), ({ errors }) => errors)
}

/** Contention, a lock that timed out, or trouble in the server: nothing that fewer rows would explain. */
const passing = "^(40|5[378]|55P03)"

/** A value that does not fit, or a NULL. A sequence that has run out is no row's fault. */
const badData = "^(22(?!00H)|23502)"

const noteError = system`
  GET STACKED DIAGNOSTICS detail := PG_EXCEPTION_DETAIL;
  errors := array_append(errors, json_build_object(
    'row', at - 1, 'code', SQLSTATE, 'message', left(SQLERRM, 1000), 'detail', left(detail, 1000)
  ));
  at := at + 1;`

/** The body has each input as a text array, and `at`, the position of the next row from 1. */
const runBlock = (session: Session, inputs: Readonly<Record<string, string>>, body: string) => {
  const variables = Object.keys(inputs).map((name) =>
    `${name} pg_catalog.text[] := ${system`current_setting('pg_batcher.${name}')::text[]`};`
  )
  const block = `#variable_conflict use_column
    DECLARE
      ${variables.join("\n")}
      at integer := 1; written integer := 0; errors pg_catalog.json[] := '{}'; detail pg_catalog.text;
    BEGIN
      ${body}
      ${system`PERFORM set_config('pg_batcher.outcome', json_build_object('written', written, 'errors', errors, 'reached', at - 1)::text, true);`}
    END`
  const queries = [
    ...Object.entries(inputs).map(([name, text]) => setting(`pg_batcher.${name}`, text)),
    // A plan for one span would copy the arrays into itself.
    setting("plan_cache_mode", "force_generic_plan"),
    bare(`DO ${quoteText(block)}`),
    bare(system`SELECT current_setting('pg_batcher.outcome') AS outcome`)
  ]
  return Effect.map(session.all(queries), (results) => JSON.parse(results.at(-1)!.rows[0].outcome as string) as Sifted)
}

const setting = (name: string, value: string): Query => ({
  sql: system`SELECT set_config($1, $2, true) IS NULL`,
  params: [name, value]
})
