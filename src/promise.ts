/** The batcher for plain `async` code. It needs no knowledge of Effect. */
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Reactivity from "effect/reactivity/Reactivity"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import { SqlClient } from "effect/sql/SqlClient"
import { isSqlError } from "effect/sql/SqlError"
import * as Batcher from "./Batcher.ts"
import { BatcherError, serverErrorOf, ValidationError, type WriteError } from "./Errors.ts"
import type * as Table from "./Table.ts"
import type * as Write from "./Write.ts"

export { type ServerError, serverErrorOf, type Written, writtenOf } from "./Errors.ts"
export * as Table from "./Table.ts"
export * as Write from "./Write.ts"

const poolOptions = [
  "maxConnections",
  "minConnections",
  "idleTimeout",
  "connectTimeout",
  "ssl",
  "prepare",
  "applicationName",
  "startupParameters"
] as const

/** The batcher's options, and the commonest of its pool's. `ordered` is `false` by default. */
export interface ConnectOptions extends Batcher.Options, Pick<PgClient.PgPoolConfig, typeof poolOptions[number]> {
  /** `postgres://user:password@host:port/database`. */
  readonly url: string | undefined
}

/** What a query builder gives: Drizzle's `toSQL()`, Kysely's `compile()` or Knex's `toSQL().toNative()`. */
export type BuiltQuery =
  & { readonly sql: string }
  & (
    | { readonly params: ReadonlyArray<unknown> }
    | { readonly parameters: ReadonlyArray<unknown> }
    | { readonly bindings: ReadonlyArray<unknown> }
  )

export type Row = Readonly<Record<string, unknown>>

/** Each member is the `Batcher`'s of the same name, starts at once, and settles only after the commit. */
export interface Session {
  readonly insert: <R, One>(table: Table.Table<R, One, unknown>, row: NoInfer<R>) => Promise<One>
  readonly insertMany: <R, Many>(table: Table.Table<R, unknown, Many>, rows: ReadonlyArray<NoInfer<R>>) => Promise<Many>
  /** Runs a statement once for each array of values, and gives the number of rows that they affected. */
  readonly execute: {
    (query: BuiltQuery): Promise<number>
    (statement: string, rows?: ReadonlyArray<ReadonlyArray<unknown>>): Promise<number>
  }
  /** Runs a statement, and gives its rows. With a schema, they are decoded by it. */
  readonly query: {
    <S extends Table.ReturningSchema>(query: BuiltQuery, schema: S): Promise<ReadonlyArray<S["Type"]>>
    <S extends Table.ReturningSchema>(
      statement: string,
      values: ReadonlyArray<unknown>,
      schema: S
    ): Promise<ReadonlyArray<S["Type"]>>
    <A = Row>(query: BuiltQuery): Promise<ReadonlyArray<A>>
    <A = Row>(statement: string, values?: ReadonlyArray<unknown>): Promise<ReadonlyArray<A>>
  }
  /** After `Write.fail(error)`, it rejects with that very error. */
  readonly atomic: <A, E = never>(write: Write.Write<A, E>) => Promise<A>
  readonly explain: (tableOrStatement: Table.Any | BuiltQuery | string) => Promise<Batcher.Explanation>
  readonly stats: () => Promise<Batcher.Stats>
  /** The same members, whose calls all have these PostgreSQL settings. */
  readonly withSettings: (settings: Batcher.Settings) => Session
}

export interface Database extends Session {
  /** Refuses new calls, answers every waiting caller, and closes the connections. */
  readonly close: () => Promise<void>
  readonly [Symbol.asyncDispose]: () => Promise<void>
}

/**
 * What a call rejects with. `writtenOf` and `serverErrorOf` read it.
 *
 * @example
 * ```ts
 * const isDuplicate = (error: unknown) => error instanceof DatabaseError && error.code === "23505"
 * ```
 */
export class DatabaseError extends Error {
  override readonly name = "DatabaseError"
  /** The server's SQLSTATE, a socket's code such as `ECONNREFUSED`, or else a kind such as `Closed` or `CommitUnknown`. */
  readonly code: string
  readonly detail: string | undefined
  readonly constraint: string | undefined
  declare readonly cause: WriteError

  constructor(cause: WriteError) {
    const server = serverErrorOf(cause)
    const inner = cause._tag === "SqlError" ? cause.reason.cause : undefined
    // Node tries each of a host's addresses.
    const source: unknown = inner instanceof AggregateError ? inner.errors[0] : inner
    const message = server?.message ?? (source instanceof Error && source.message || cause.message)
    const isConnecting = cause._tag === "SqlError" && cause.reason.operation === "connect"
    super(isConnecting && server === undefined ? `Could not connect to PostgreSQL: ${message}` : message, { cause })
    this.code = Predicate.hasProperty(source, "code")
      ? String(source.code)
      : cause._tag === "ValidationError"
      ? cause._tag
      : cause.reason._tag
    this.detail = server?.detail
    this.constraint = server?.constraint
  }
}

const toPromise = <A>(effect: Effect.Effect<A, WriteError>): Promise<A> =>
  new Promise((resolve, reject) =>
    Effect.runFork(effect).addObserver((exit) => {
      if (Exit.isSuccess(exit)) return resolve(exit.value)
      const error = Cause.squash(exit.cause)
      reject(Cause.hasFails(exit.cause) ? new DatabaseError(error as WriteError) : error)
    })
  )

const argumentsOf = (first: unknown, rest: ReadonlyArray<unknown>, wrap: (values: unknown) => unknown) => {
  if (!Predicate.hasProperty(first, "sql")) return [first, rest[0] ?? wrap([]), rest[1]] as const
  const { bindings, parameters, params, sql } = first as Readonly<Record<string, unknown>>
  return [sql, wrap(params ?? parameters ?? bindings), rest[0]] as const
}

const sessionOf = (
  batcher: Batcher.Service,
  under: <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<A, E>
): Session => ({
  insert: (table, row) => toPromise(under(batcher.insert(table, row))),
  insertMany: (table, rows) => toPromise(under(batcher.insertMany(table, rows))),
  execute: (first: unknown, ...rest: ReadonlyArray<unknown>) => {
    const [text, rows] = argumentsOf(first, rest, (values) => [values])
    return toPromise(under(batcher.execute(text as string, rows as never)))
  },
  query: (first: unknown, ...rest: ReadonlyArray<unknown>) => {
    const [text, values, schema = Schema.Unknown] = argumentsOf(first, rest, (own) => own)
    return toPromise(under(batcher.query(text as string, values as never, schema as typeof Schema.Unknown)))
  },
  atomic: (write) =>
    toPromise(
      under(Effect.catch(batcher.atomic(write), (error) => isOwn(error) ? Effect.fail(error) : Effect.die(error)))
    ),
  explain: (subject) =>
    toPromise(under(batcher.explain(Predicate.hasProperty(subject, "sql") ? subject.sql as string : subject))),
  stats: () => toPromise(batcher.stats),
  withSettings: (settings) => {
    const own = Batcher.withSettings(settings)
    return sessionOf(batcher, (effect) => under(own(effect)))
  }
})

const isOwn = (error: unknown): error is WriteError =>
  isSqlError(error) || error instanceof ValidationError || error instanceof BatcherError

const open = Effect.fnUntraced(function*({ url, ...options }: ConnectOptions) {
  if (typeof url !== "string" || url === "") {
    const message = "connect: url must be a string such as postgres://user:password@host/database"
    return yield* new ValidationError({ message, field: "url" })
  }
  const optionsOf = (isPools: boolean) =>
    Object.fromEntries(Object.entries(options).filter(([name]) => poolOptions.includes(name as never) === isPools))
  const sql = yield* Effect.provide(PgClient.make({ ...optionsOf(true), url: Redacted.make(url) }), Reactivity.layer)
  // The pool connects only when it is first used.
  yield* sql.unsafe("SELECT").unprepared
  const batcher = Batcher.make({ ...optionsOf(false), ordered: options.ordered ?? false })
  return yield* Effect.provideService(batcher, SqlClient, sql)
})

/**
 * Opens a pool, and a batcher on it. Rejects at once if it cannot connect.
 *
 * @example
 * ```ts
 * const main = async () => {
 *   const db = await connect({ url: process.env.DATABASE_URL })
 *   const [user] = await db.query("INSERT INTO users (name) VALUES ($1) RETURNING id", ["Ann"])
 *   await db.close()
 * }
 * ```
 */
export const connect = async (options: ConnectOptions): Promise<Database> => {
  const scope = Scope.makeUnsafe()
  let closing: Promise<void> | undefined
  const close = () => closing ??= toPromise(Scope.close(scope, Exit.void))
  try {
    const given = Predicate.isObject(options) ? options : { url: undefined }
    const batcher = await toPromise(Scope.provide(open(given), scope))
    return { ...sessionOf(batcher, (effect) => effect), close, [Symbol.asyncDispose]: close }
  } catch (error) {
    await close()
    throw error
  }
}
