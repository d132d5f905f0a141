/** The types of the batcher's options and members. `Batcher` exports them all. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Option from "effect/Option"
import type * as Schedule from "effect/Schedule"
import type * as Sink from "effect/Sink"
import type { SqlError } from "effect/sql/SqlError"
import type { Statement } from "effect/sql/Statement"
import type { ValidationError, WriteError } from "./Errors.ts"
import type { Write } from "./internal/row/description.ts"
import type * as Table from "./Table.ts"

/** Rows are validated and copied when a member is called, before its effect runs. */
export interface Service {
  /**
   * Queues one row and waits for its commit. Interrupting it withdraws the
   * row, unless it is on its way to the server and commits.
   *
   * @example
   * ```ts
   * const { id } = yield* batcher.insert(Users, { name: "Ann" })
   * ```
   */
  readonly insert: <Row, One>(
    table: Table.Table<Row, One, unknown>,
    row: NoInfer<Row>
  ) => Effect.Effect<One, WriteError>

  /**
   * As `insert`, for several rows: all of them commit, or none.
   *
   * @example
   * ```ts
   * const [ann, bo] = yield* batcher.insertMany(Users, [{ name: "Ann" }, { name: "Bo" }])
   * ```
   */
  readonly insertMany: <Row, Many>(
    table: Table.Table<Row, unknown, Many>,
    rows: ReadonlyArray<NoInfer<Row>>
  ) => Effect.Effect<Many, WriteError>

  /**
   * Queues rows and returns without waiting for their commit. It waits only
   * for room in the queue, and fails only if the rows were not accepted.
   *
   * @example
   * ```ts
   * const receipt = yield* batcher.submit(Users, [{ name: "Ann" }])
   * ```
   */
  readonly submit: <Row, Many>(
    table: Table.Table<Row, unknown, Many>,
    rows: ReadonlyArray<NoInfer<Row>>
  ) => Effect.Effect<Receipt<Many>, WriteError>

  /**
   * Runs a write statement once for each array of values, all or nothing, and
   * succeeds with the number of rows that they affected. It also takes one
   * statement from the `sql` tag.
   *
   * @example
   * ```ts
   * const count = yield* batcher.execute("UPDATE users SET name = $2 WHERE id = $1", [[1, "Ann"], [2, "Bo"]])
   * ```
   */
  readonly execute: {
    (statement: Statement<unknown>): Effect.Effect<number, WriteError>
    (statement: string, rows: ReadonlyArray<ReadonlyArray<unknown>>): Effect.Effect<number, WriteError>
  }

  /**
   * As `execute`, for one array of values, and succeeds with the statement's rows.
   *
   * @example
   * ```ts
   * const Name = Schema.Struct({ name: Schema.String })
   * const removed = yield* batcher.query("DELETE FROM users WHERE id = $1 RETURNING name", [1], Name)
   * ```
   */
  readonly query: {
    <S extends Table.ReturningSchema>(
      statement: Statement<unknown>,
      schema: S
    ): Effect.Effect<ReadonlyArray<S["Type"]>, WriteError>
    <S extends Table.ReturningSchema>(
      statement: string,
      values: ReadonlyArray<unknown>,
      schema: S
    ): Effect.Effect<ReadonlyArray<S["Type"]>, WriteError>
  }

  /**
   * Makes several writes as one call: all of them commit, or none. After `Write.fail`, none does.
   *
   * @example
   * ```ts
   * const count = yield* batcher.atomic(
   *   Write.insert(Users, { name: "Ann" }).pipe(
   *     Write.flatMap(({ id }) => Write.execute("INSERT INTO outbox (user_id) VALUES ($1)", [[id]]))
   *   )
   * )
   * ```
   */
  readonly atomic: <A, E = never>(write: Write<A, E>) => Effect.Effect<A, WriteError | E>

  /**
   * Writes a stream in order, in constant memory. Without `onRejected`, the
   * first bad row fails the stream: the rows before it are written, none after.
   *
   * @example
   * ```ts
   * const { rejected, written } = yield* Stream.make({ name: "Ann" }, { name: "Bo" }).pipe(
   *   Stream.run(batcher.sink(Users, { onRejected: (row, error) => Effect.logWarning(row.name, error._tag) }))
   * )
   * ```
   */
  readonly sink: <Row, E = never, R = never>(
    table: Table.Table<Row, unknown, unknown>,
    options?: SinkOptions<NoInfer<Row>, E, R>
  ) => Sink.Sink<SinkCounts, Row, never, WriteError | E, R>

  /**
   * Says how much the calls on a table, or with a statement, can share, and why not more. It writes nothing.
   *
   * @example
   * ```ts
   * const { reasons, sharing } = yield* batcher.explain("UPDATE users SET name = $2 WHERE id = $1")
   * ```
   */
  readonly explain: (
    tableOrStatement: Table.Any | Statement<unknown> | string
  ) => Effect.Effect<Explanation, ValidationError | SqlError>

  /**
   * Ends the linger, and waits until every earlier call has settled, however it ends.
   *
   * @example
   * ```ts
   * yield* batcher.submit(Users, [{ name: "Ann" }])
   * yield* batcher.flush
   * ```
   */
  readonly flush: Effect.Effect<void>

  /**
   * A snapshot of the queue, and the totals so far.
   *
   * @example
   * ```ts
   * const { failed, queued } = yield* batcher.stats
   * ```
   */
  readonly stats: Effect.Effect<Stats>
}

export interface Explanation {
  /** Calls share one statement, or only a transaction, or each has a transaction of its own. */
  readonly sharing: "statement" | "transaction" | "alone"
  /** Each names a trigger, a function or a clause, and says what would help. None for a shared statement. */
  readonly reasons: ReadonlyArray<string>
}

/** The handle on a submitted write. */
export interface Receipt<out A> {
  /**
   * Waits for the outcome. Any number of fibers may wait; interrupting one does not cancel the write.
   *
   * @example
   * ```ts
   * const receipt = yield* batcher.submit(Users, [{ name: "Ann" }])
   * const [{ id }] = yield* receipt.await
   * ```
   */
  readonly await: Effect.Effect<A, WriteError>
  /**
   * The outcome, if it is known yet.
   *
   * @example
   * ```ts
   * const receipt = yield* batcher.submit(Users, [{ name: "Ann" }])
   * const isDone = Option.isSome(yield* receipt.poll)
   * ```
   */
  readonly poll: Effect.Effect<Option.Option<Exit.Exit<A, WriteError>>>
}

export interface SinkOptions<in Row, out E = never, out R = never> {
  /** Takes each bad row, in order, before any later row is written. If it fails, so does the stream. */
  readonly onRejected?: ((row: Row, error: ValidationError | SqlError) => Effect.Effect<unknown, E, R>) | undefined
  /** Runs after each commit, with the totals so far and the last row that they cover. */
  readonly onProgress?: ((counts: SinkCounts, last: Row) => Effect.Effect<unknown, E, R>) | undefined
  /** A statement that commits with each chunk of rows, to record how far the stream has got. */
  readonly checkpoint?: {
    readonly statement: string
    /** The statement's values, given the last row of the chunk. */
    readonly values: (last: Row) => ReadonlyArray<unknown>
  } | undefined
}

export interface SinkCounts {
  readonly written: number
  /** Rows passed over by `onConflict` or dropped by a trigger. */
  readonly skipped: number
  readonly rejected: number
}

export interface Stats {
  /** Rows accepted and not yet taken by a flush. */
  readonly queued: number
  /** Rows taken by a flush and not yet settled. */
  readonly inFlight: number
  /** Rows that the server reported as written. */
  readonly written: number
  /** Accepted rows that were not written because of an error, or whose fate is unknown. */
  readonly failed: number
  readonly flushes: number
  /** Transactions known to have committed: one for each flush, unless some of its calls went apart. */
  readonly transactions: number
  readonly splits: number
  readonly retries: number
}

export interface Options {
  /** The longest that the oldest queued call waits for company; may be infinite. Default 0. */
  readonly linger?: Duration.Input | undefined
  /** Queued rows that end the linger early. Needs `linger`. Default `maxRows`. */
  readonly flushAt?: number | undefined
  /** The most rows in one flush; a larger call goes alone, whole. Default 5,000. */
  readonly maxRows?: number | undefined
  /** The most bytes in one flush; a larger call goes alone, whole. Default 4 MiB. */
  readonly maxBytes?: number | undefined
  /** Lanes: flushes in flight at once. Slow calls run beside them, unless it is 1, which orders every call. Default 2. */
  readonly concurrency?: number | undefined
  /**
   * With `false`, calls that overlap in time take effect in any order, as on a pool, and those that cannot be merged run
   * side by side. `submit`, sinks and `concurrency: 1` keep their order. Default `true`.
   */
  readonly ordered?: boolean | undefined
  /** Rows accepted but not yet settled. Default 100,000. */
  readonly capacity?: number | undefined
  /** Bytes accepted but not yet settled; one call over it is refused. Default 128 MiB. */
  readonly capacityBytes?: number | undefined
  /** Whether a call waits for room (first come, first served) or fails with `Overloaded`. Default `"wait"`. */
  readonly whenFull?: "wait" | "fail" | undefined
  /** For failures known not to have committed. Default: from 25 ms up to 2 s apart, jittered, for a minute. */
  readonly retry?: Schedule.Schedule<unknown, SqlError> | undefined
  /** The longest that one attempt may take. Default 30 seconds. */
  readonly flushTimeout?: Duration.Input | undefined
  /** The longest that closing waits for accepted calls. Default 30 seconds. */
  readonly drainTimeout?: Duration.Input | undefined
  /** Tables to check against the catalog when the layer is built. It logs why any of them will be slow. */
  readonly tables?: ReadonlyArray<Table.Any> | undefined
  /**
   * Your word that the triggers and functions of these tables do not mind other calls in their statement and
   * transaction. Each is `table` or `schema.table`, as spelt in the database.
   */
  readonly batchSafe?: ReadonlyArray<string> | undefined
  /** Resolves lost answers through a ledger table, so that callers learn the true outcome. Default off. */
  readonly exactlyOnce?: boolean | LedgerOptions | undefined
}

export interface LedgerOptions {
  /** Default `batcher_ledger`. */
  readonly table?: string | undefined
  readonly schema?: string | undefined
  /** Whether to create the ledger if it is missing. Default `true`. */
  readonly create?: boolean | undefined
}
