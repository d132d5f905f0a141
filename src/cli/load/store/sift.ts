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
}

export interface Sieve {
  /**
   * The kinds of error that a row has met alone. Any other, bad data apart, fails all the rows: it may be no row's
   * fault, or come of sharing a transaction, as with a key on `now()`.
   */
  readonly kinds: ReadonlySet<string>
  /** Check deferred constraints row by row, since the commit could not say which row broke one. */
  readonly checksDeferred: boolean
}

/** A policy's refusal and a missing right share this code, and only their messages differ. */
const denied = "42501"

export const kindOf = ({ code, constraint = "", message }: ErrorFields): string =>
  code + (code === denied ? message : constraint)

/**
 * Writes the rows that the table takes, in order, and gives the errors of the others. Rows go one at a time after a
 * failure, and then in spans that grow with the distance from it, so that a few bad rows take few savepoints.
 */
export const sift = (
  session: Session,
  destination: Destination,
  rows: ReadonlyArray<Row>,
  { runs, shapes }: Runs,
  { checksDeferred, kinds }: Sieve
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
  const body = system`
    DECLARE
      run integer := 1; next_run integer; streak integer := 0;
      last integer; low integer; high integer; added integer; in_span integer; broken ${"pg_catalog.text"};
    BEGIN
      WHILE ${rows.length} >= at LOOP
        last := LEAST(${rows.length}, CASE WHEN streak < 8 THEN at ELSE at + (streak / 2) END);
        low := at; next_run := run; in_span := 0;
        BEGIN
          ${checksDeferred ? "SET CONSTRAINTS ALL DEFERRED;" : ""}
          WHILE last >= low LOOP
            WHILE low > ends[next_run]::int4 LOOP next_run := next_run + 1; END LOOP;
            high := LEAST(${destination.needsStatementPerRow ? "low" : "last"}, ends[next_run]::int4);
            CASE shapes[next_run]::int4 ${
              shapes.map((shape, i) => `WHEN ${i} THEN ${insert(shape)};`).join("\n")
            } END CASE;
            GET DIAGNOSTICS added := ROW_COUNT;
            in_span := in_span + added; low := high + 1;
          END LOOP;
          ${checksDeferred ? "SET CONSTRAINTS ALL IMMEDIATE;" : ""}
          written := written + in_span; streak := streak + (low - at); at := low; run := next_run;
        EXCEPTION WHEN OTHERS OR assert_failure THEN
          IF SQLSTATE ~ '${passing}' THEN RAISE; END IF;
          IF last = at THEN
            GET STACKED DIAGNOSTICS broken := CONSTRAINT_NAME;
            IF SQLSTATE = '${denied}' THEN broken := SQLERRM; END IF;
            IF SQLSTATE !~ '${badData}' AND NOT concat(SQLSTATE, broken) = ANY (kinds) THEN RAISE; END IF;
            ${noteError}
          END IF;
          streak := 0;
        END;
      END LOOP;
    END;`
  return runBlock(session, inputs, body)
}

/** The errors of the cells that the column's type would not take, NULL included. Writes nothing. */
export const unfitCells = (
  session: Session,
  destination: Destination,
  rows: ReadonlyArray<Row>,
  cell: number
): Effect.Effect<ReadonlyArray<RowError>, SqlError> => {
  const { declared } = destination.columns[cell]
  // Unlike a cast, an assignment refuses a value that is too long.
  const body = system`
    WHILE ${rows.length} >= at LOOP
      BEGIN
        WHILE ${rows.length} >= at LOOP
          DECLARE value ${declared} := ${parsed(destination, cell, "texts[at]")}; BEGIN END;
          at := at + 1;
        END LOOP;
      EXCEPTION WHEN OTHERS THEN
        IF SQLSTATE ~ '${passing}' THEN RAISE; END IF;
        ${noteError}
      END;
    END LOOP;`
  return Effect.map(runBlock(session, { texts: arrayOf(rows, cell) }, body), ({ errors }) => errors)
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
      ${system`PERFORM set_config('pg_batcher.outcome', json_build_object('written', written, 'errors', errors)::text, true);`}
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
