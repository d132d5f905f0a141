/** The types of the in-memory database's controls. `effect-pg-batcher/testing` exports them all. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { ServerError } from "./Errors.ts"
import type * as Table from "./Table.ts"

/** A row as its schema encoded it. The values of `execute` are under `$1`, `$2` and so on. */
export type StoredRow = Readonly<Record<string, unknown>>

/** One try at a transaction. A flush that is split or retried makes several. */
export interface Attempt {
  /** The time on the `Clock` when it began, in milliseconds. */
  readonly at: number
  /** `target` is the table's name, or the statement of `execute` or `query`. An atomic call has an entry for each write. */
  readonly calls: ReadonlyArray<{
    readonly target: string
    readonly rows: ReadonlyArray<StoredRow>
    /** Those of `Batcher.withSettings`, if the call has any. */
    readonly settings?: Readonly<Record<string, string>>
  }>
  readonly outcome: "pending" | "committed" | "refused" | Fault
}

/**
 * - `outage`: no connection; nothing is written.
 * - `deadlock`: rolled back; nothing is written.
 * - `requestLost`: the connection drops with the commit on its way; nothing is written.
 * - `answerLost`: the rows commit, and the connection drops before the answer.
 * - `silence`: the commit is sent and nothing ever comes back; nothing is written.
 */
export type Fault = "outage" | "deadlock" | "requestLost" | "answerLost" | "silence"

/**
 * What `serverErrorOf` is to say of a refusal. Without a `code`, a `constraint` that ends in `_key`, `_pkey` or `_unique`
 * is a duplicate, one that ends in `_fkey` a missing parent, and anything else a broken check.
 */
export type Refusal = Partial<ServerError>

export interface TestDatabaseService {
  /**
   * Every attempt so far, oldest first.
   *
   * @example
   * ```ts
   * const outcomes = (yield* database.attempts).map(({ outcome }) => outcome)
   * ```
   */
  readonly attempts: Effect.Effect<ReadonlyArray<Attempt>>
  /**
   * The attempts whose rows were stored.
   *
   * @example
   * ```ts
   * const sizes = (yield* database.flushes).map(({ calls }) => calls.length)
   * ```
   */
  readonly flushes: Effect.Effect<ReadonlyArray<Attempt>>
  /**
   * The rows stored for a table or a statement, in the order of their commits.
   *
   * @example
   * ```ts
   * const stored = yield* database.rows(Users)
   * ```
   */
  readonly rows: (target: Table.Any | string) => Effect.Effect<ReadonlyArray<StoredRow>>
  /**
   * From now on, refuses any transaction that holds a matching row; by default as a check violation.
   *
   * @example
   * ```ts
   * yield* database.refuse((row) => row.name === "root", { constraint: "users_name_key" })
   * ```
   */
  readonly refuse: (
    matches: (row: StoredRow, target: string) => boolean,
    error?: Refusal | SqlError
  ) => Effect.Effect<void>
  /**
   * Makes calls that have a matching row wait, as for a lock that another session holds. Gives the effect that frees it.
   *
   * @example
   * ```ts
   * const release = yield* database.lock((row) => row.name === "Ann")
   * yield* release
   * ```
   */
  readonly lock: (matches: (row: StoredRow, target: string) => boolean) => Effect.Effect<Effect.Effect<void>>
  /**
   * Makes the next attempts fail, after any faults that are already scripted. `times` may be `Infinity`.
   *
   * @example
   * ```ts
   * yield* database.failNext("outage", 3)
   * ```
   */
  readonly failNext: (fault: Fault, times?: number) => Effect.Effect<void>
  /**
   * Forgets the scripted faults and refusals.
   *
   * @example
   * ```ts
   * yield* database.heal
   * ```
   */
  readonly heal: Effect.Effect<void>
  /**
   * From now on, each attempt takes this long.
   *
   * @example
   * ```ts
   * yield* database.delay("1 second")
   * ```
   */
  readonly delay: (duration: Duration.Input) => Effect.Effect<void>
  /**
   * Decides what the database does with each row of a table or a statement:
   * return what `returning` should decode, or `undefined` to skip the row.
   * For `query`, an array stands for several rows. By default a row returns itself, with `id` counting up from 1
   * as a number, a `bigint`, a string or a UUID, whichever the schema takes.
   * A `Table.Inserted` key is `true` unless you give `false`, which under `select` stores nothing.
   *
   * @example
   * ```ts
   * yield* database.respond(Users, (row, id) => ({ id: id + 100 }))
   * ```
   */
  readonly respond: (
    target: Table.Any | string,
    result: (row: StoredRow, id: number) => object | undefined
  ) => Effect.Effect<void>
}
