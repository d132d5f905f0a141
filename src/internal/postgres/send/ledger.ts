/**
 * The table that makes a lost answer resolvable.
 *
 * Each lane is a writer with one row. An attempt takes the writer's next
 * number, and sets `committed` to it as its last statement. To resolve an
 * attempt, the lane raises `fenced` to its number. The two updates queue on the
 * same row lock, so either the attempt has committed and the row says so, or it
 * finds the fence and fails, however late it arrives.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { ValidationError } from "../../../Errors.ts"
import type { LedgerSettings } from "../../service/options.ts"
import { ensureTable, type OwnTable } from "../connection/bookkeeping.ts"
import { qualified } from "../connection/names.ts"
import { bare, type Query, type Session } from "../connection/session.ts"

const ledgerTable: OwnTable = {
  title: "effect-pg-batcher ledger",
  format: 1,
  columns: {
    writer: "uuid PRIMARY KEY",
    committed: "bigint NOT NULL",
    fenced: "bigint NOT NULL",
    updated_at: "timestamptz NOT NULL"
  }
}

export interface Entry {
  /** The last statement of the attempt's transaction, with its parameters numbered from `first`. */
  readonly claim: (first: number) => Query
  /** Whether the attempt committed. If it has not, it never will. */
  readonly resolve: (session: Session) => Effect.Effect<boolean, SqlError>
  /** The attempt is known to have ended. */
  readonly settle: () => void
}

interface Lane {
  readonly writer: string
  sequence: number
  /** Attempts that may still reach the server. While there is one, the row must stay to stop it. */
  atLarge: number
}

export class Ledger {
  private readonly lanes = new Map<number, Lane>()
  private readonly table: string
  private readonly settings: LedgerSettings

  constructor(settings: LedgerSettings) {
    this.settings = settings
    this.table = qualified(settings.schema, settings.table)
  }

  open(session: Session): Effect.Effect<void, SqlError | ValidationError> {
    return Effect.gen({ self: this }, function*() {
      if (!(yield* ensureTable(session, this.table, ledgerTable, this.settings.create))) {
        return yield* new ValidationError({
          message: `The ledger ${this.table} does not exist, and exactlyOnce.create is false`,
          field: "exactlyOnce"
        })
      }
      // Rows of writers that never closed. With the EXPLAIN, this proves every privilege that the ledger needs.
      yield* session.query(bare(
        `DELETE FROM ${this.table} WHERE writer IN (SELECT writer FROM ${this.table}
         WHERE updated_at < now() - interval '7 days' FOR UPDATE SKIP LOCKED)`
      ))
      yield* session.query({ ...this.blankClaim, sql: `EXPLAIN ${this.blankClaim.sql}` })
    })
  }

  /** Removes the rows that no longer guard against anything. */
  close(session: Session): Effect.Effect<unknown, SqlError> {
    const writers = [...this.lanes.values()].filter(({ atLarge }) => atLarge === 0).map(({ writer }) => writer)
    return session.query({ sql: `DELETE FROM ${this.table} WHERE writer = ANY ($1::uuid[])`, params: [writers] })
  }

  enter(index: number): Entry {
    if (!this.lanes.has(index)) this.lanes.set(index, { writer: crypto.randomUUID(), sequence: 0, atLarge: 0 })
    const lane = this.lanes.get(index)!
    const sequence = String(++lane.sequence)
    const params = [lane.writer, sequence]
    lane.atLarge++
    return {
      claim: (first) => ({ sql: this.claimSql(first), params }),
      resolve: (session) =>
        Effect.map(session.query({ sql: this.fenceSql, params }), ({ rows }) => rows[0].committed === sequence),
      settle: () => void lane.atLarge--
    }
  }

  /** A claim to plan, not to run. */
  get blankClaim(): Query {
    return { sql: this.claimSql(1), params: [null, null] }
  }

  /** Behind the fence, the NULL fails the transaction. */
  private claimSql(first: number): string {
    return `INSERT INTO ${this.table} AS l (writer, committed, fenced, updated_at)
      VALUES ($${first}, $${first + 1}, 0, now())
      ON CONFLICT (writer) DO UPDATE SET updated_at = now(),
        committed = CASE WHEN excluded.committed > greatest(l.committed, l.fenced) THEN excluded.committed END`
  }

  private get fenceSql(): string {
    return `INSERT INTO ${this.table} AS l (writer, committed, fenced, updated_at) VALUES ($1, 0, $2, now())
      ON CONFLICT (writer) DO UPDATE SET updated_at = now(), fenced = greatest(l.fenced, excluded.fenced)
      RETURNING committed::text`
  }
}
