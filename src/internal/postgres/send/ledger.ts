/**
 * The table that makes a lost answer resolvable.
 *
 * Each slot is a writer with one row. An attempt takes the writer's next
 * number, and sets `committed` to it in its own transaction. To resolve an
 * attempt, the slot raises `fenced` to its number. The two updates queue on the
 * same row lock, so either the attempt has committed and the row says so, or it
 * finds the fence and fails, however late it arrives.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { ValidationError } from "../../../Errors.ts"
import type { LedgerSettings } from "../../service/options.ts"
import { ensureTable, type OwnTable } from "../connection/bookkeeping.ts"
import { labelled, onPurpose, qualified, system } from "../connection/names.ts"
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
  /** A statement for the attempt's transaction, with its parameters numbered from `first`. It runs the guard too. */
  readonly claim: (first: number, guard?: string) => Query
  /** Whether the attempt committed. If it has not, it never will. */
  readonly resolve: (session: Session) => Effect.Effect<boolean, SqlError>
  /** The attempt is known to have ended. */
  readonly settle: () => void
}

interface Slot {
  readonly writer: string
  sequence: number
  /** Attempts that may still reach the server. While there is one, the row must stay to stop it. */
  atLarge: number
}

export class Ledger {
  private readonly slots = new Map<number, Slot>()
  /** Once it is open, qualified by the schema in which it was found: every connection must mean the same table. */
  private table: string
  private readonly settings: LedgerSettings
  isOpen = false

  constructor(settings: LedgerSettings) {
    this.settings = settings
    this.table = qualified(settings.schema, settings.table)
  }

  open(session: Session): Effect.Effect<void, SqlError | ValidationError> {
    return Effect.gen({ self: this }, function*() {
      const { create, table } = this.settings
      const schema = yield* ensureTable(session, this.table, ledgerTable, create)
      if (schema === undefined) return yield* this.missing()
      this.table = qualified(schema, table)
      // Rows of writers that never closed. With the EXPLAIN, this proves every privilege that the ledger needs.
      yield* session.query(bare(
        system`DELETE FROM ${this.table} WHERE writer = ANY (SELECT writer FROM ${this.table}
         WHERE updated_at < (now() - '7 days'::interval) FOR UPDATE SKIP LOCKED)`
      ))
      yield* session.query({ ...this.blankClaim, sql: `EXPLAIN ${this.blankClaim.sql}` })
      this.isOpen = true
    })
  }

  /** What can be checked inside a caller's transaction, which may yet roll back. The first flush opens the ledger. */
  check(session: Session): Effect.Effect<void, SqlError | ValidationError> {
    return Effect.flatMap(
      ensureTable(session, this.table, ledgerTable, false),
      (schema) => schema === undefined && !this.settings.create ? this.missing() : Effect.void
    )
  }

  private missing(): Effect.Effect<never, ValidationError> {
    const message = `The ledger ${this.table} does not exist, and exactlyOnce.create is false`
    return Effect.fail(new ValidationError({ message, field: "exactlyOnce" }))
  }

  /** Removes the rows that no longer guard against anything. */
  close(session: Session): Effect.Effect<unknown, SqlError> {
    const writers = [...this.slots.values()].filter(({ atLarge }) => atLarge === 0).map(({ writer }) => writer)
    return session.query({ sql: system`DELETE FROM ${this.table} WHERE writer = ANY ($1::uuid[])`, params: [writers] })
  }

  enter(index: number): Entry {
    if (!this.slots.has(index)) this.slots.set(index, { writer: crypto.randomUUID(), sequence: 0, atLarge: 0 })
    const slot = this.slots.get(index)!
    const sequence = String(++slot.sequence)
    const params = [slot.writer, sequence]
    slot.atLarge++
    return {
      claim: (first, guard) => ({ sql: this.claimSql(first, guard), params }),
      resolve: (session) =>
        Effect.map(session.query({ sql: this.fenceSql, params }), ({ rows }) => rows[0].committed === sequence),
      settle: () => void slot.atLarge--
    }
  }

  /** A claim to plan, not to run. */
  get blankClaim(): Query {
    return { sql: this.claimSql(1), params: [null, null] }
  }

  /** Behind the fence, the cast fails the transaction. */
  private claimSql(first: number, guard?: string): string {
    return this.upsertSql(
      `$${first}, $${first + 1}, ${guard === undefined ? 0 : `CASE WHEN ${guard} THEN 0 END`}`,
      `committed = ${system`(CASE WHEN excluded.committed > GREATEST(l.committed, l.fenced) THEN excluded.committed::text
        ELSE '${onPurpose}: this attempt was given up' END)::int8`}`
    )
  }

  private get fenceSql(): string {
    const upsert = this.upsertSql("$1, 0, $2", "fenced = GREATEST(l.fenced, excluded.fenced)")
    return system`${upsert} RETURNING committed::text`
  }

  private upsertSql(values: string, assignment: string): string {
    return labelled(
      "ledger",
      `INSERT INTO ${this.table} AS l (writer, committed, fenced, updated_at) VALUES (${values}, pg_catalog.now())
        ON CONFLICT (writer) DO UPDATE SET updated_at = pg_catalog.now(), ${assignment}`
    )
  }
}
