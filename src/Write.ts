/**
 * Describes several writes that `batcher.atomic` makes as one call: all of them commit, or none.
 *
 * Rows are validated and copied when a write is described. The functions given to `map`, `flatMap` and `gen` are
 * synchronous, and may run more than once, so they must be pure.
 */
import { dual } from "effect/Function"
import type { Statement } from "effect/sql/Statement"
import type { Operation } from "./internal/engine/model/call.ts"
import { Program } from "./internal/engine/model/program.ts"
import type { Write } from "./internal/row/description.ts"
import * as operations from "./internal/service/operations.ts"
import type * as Table from "./Table.ts"

export type { Write }

/** The type of a write's result. */
export type Success<W> = W extends Write<infer A, unknown> ? A : never

/** The type of what a write may `fail` with. */
export type Error<W> = W extends Write<unknown, infer E> ? E : never

const make = (node: Program["node"]) => new Program(node) as unknown as Write<never>

const describing = <Args extends ReadonlyArray<unknown>>(capture: (...args: Args) => Operation) => (...args: Args) => {
  try {
    const operation = capture(...args)
    if (operation.rows.length > 0) return make({ _tag: "Operation", operation })
    return make({ _tag: "Succeed", value: operation.subject._tag === "Table" && operation.subject.returning ? [] : 0 })
  } catch (thrown) {
    return make({ _tag: "Invalid", thrown })
  }
}

/**
 * As `batcher.insert`.
 *
 * @example
 * ```ts
 * const { id } = yield* batcher.atomic(Write.insert(Users, { name: "Ann" }))
 * ```
 */
export const insert: <Row, One>(table: Table.Table<Row, One, unknown>, row: NoInfer<Row>) => Write<One> = describing(
  operations.insertOne
)

/**
 * As `batcher.insertMany`.
 *
 * @example
 * ```ts
 * const both = Write.insertMany(Users, [{ name: "Ann" }, { name: "Bo" }])
 * ```
 */
export const insertMany: <Row, Many>(
  table: Table.Table<Row, unknown, Many>,
  rows: ReadonlyArray<NoInfer<Row>>
) => Write<Many> = describing(operations.insertMany)

/**
 * As `batcher.execute`.
 *
 * @example
 * ```ts
 * const rename = Write.execute("UPDATE users SET name = $2 WHERE id = $1", [[1, "Ann"]])
 * ```
 */
export const execute: {
  (statement: Statement<unknown>): Write<number>
  (statement: string, rows: ReadonlyArray<ReadonlyArray<unknown>>): Write<number>
} = describing(
  operations.execute
)

/**
 * As `batcher.query`.
 *
 * @example
 * ```ts
 * const removed = Write.query("DELETE FROM users WHERE id = $1 RETURNING name", [1], Schema.Struct({ name: Schema.String }))
 * ```
 */
export const query: {
  <S extends Table.ReturningSchema>(statement: Statement<unknown>, schema: S): Write<ReadonlyArray<S["Type"]>>
  <S extends Table.ReturningSchema>(
    statement: string,
    values: ReadonlyArray<unknown>,
    schema: S
  ): Write<ReadonlyArray<S["Type"]>>
} = describing(operations.query)

/**
 * Writes nothing, and gives the value.
 *
 * @example
 * ```ts
 * const nothing = Write.succeed(0)
 * ```
 */
export const succeed = <A>(value: A): Write<A> => make({ _tag: "Succeed", value })

/**
 * Undoes the whole call, and no other. `batcher.atomic` then fails with the error.
 *
 * @example
 * ```ts
 * const take = Write.execute("UPDATE products SET stock = stock - 1 WHERE id = $1 AND stock > 0", [[7]]).pipe(
 *   Write.flatMap((count) => count === 0 ? Write.fail("out of stock" as const) : Write.succeed(count))
 * )
 * ```
 */
export const fail = <E>(error: E): Write<never, E> => make({ _tag: "Fail", error })

/**
 * Describes a write with a generator, as `Effect.gen` does an effect. It starts afresh each time that the call is sent.
 *
 * @example
 * ```ts
 * const welcome = Write.gen(function*() {
 *   const { id } = yield* Write.insert(Users, { name: "Ann" })
 *   yield* Write.execute("INSERT INTO outbox (user_id) VALUES ($1)", [[id]])
 *   return id
 * })
 * ```
 */
export const gen = <W extends Write<unknown, unknown>, A>(body: () => Generator<W, A, never>): Write<A, Error<W>> =>
  make({ _tag: "Gen", body })

/**
 * Makes the writes in order, and gives their results in the same order.
 *
 * @example
 * ```ts
 * const [ann, bo] = yield* batcher.atomic(Write.all([Write.insert(Users, { name: "Ann" }), Write.insert(Users, { name: "Bo" })]))
 * ```
 */
export const all = <const Writes extends ReadonlyArray<Write<unknown, unknown>>>(
  writes: Writes
): Write<{ -readonly [K in keyof Writes]: Success<Writes[K]> }, Error<Writes[number]>> =>
  make(
    Array.isArray(writes)
      ? { _tag: "All", items: [...writes] }
      : { _tag: "Invalid", thrown: operations.notAnArray("writes", writes) }
  )

/**
 * Changes a write's result.
 *
 * @example
 * ```ts
 * const id = yield* batcher.atomic(Write.insert(Users, { name: "Ann" }).pipe(Write.map(({ id }) => id)))
 * ```
 */
export const map: {
  <A, B>(f: (result: A) => B): <E = never>(self: Write<A, E>) => Write<B, E>
  <A, B, E = never>(self: Write<A, E>, f: (result: A) => B): Write<B, E>
} = dual(2, (source: unknown, f: (result: unknown) => unknown) => make({ _tag: "Map", source, f }))

/**
 * Goes on with a write that depends on the result. A chain may be 1,000 deep.
 *
 * @example
 * ```ts
 * const welcome = Write.insert(Users, { name: "Ann" }).pipe(
 *   Write.flatMap(({ id }) => Write.execute("INSERT INTO outbox (user_id) VALUES ($1)", [[id]]))
 * )
 * ```
 */
export const flatMap: {
  <A, W extends Write<unknown, unknown>>(
    f: (result: A) => W
  ): <E = never>(self: Write<A, E>) => Write<Success<W>, E | Error<W>>
  <A, W extends Write<unknown, unknown>, E = never>(
    self: Write<A, E>,
    f: (result: A) => W
  ): Write<Success<W>, E | Error<W>>
} = dual(2, (source: unknown, f: (result: unknown) => unknown) => make({ _tag: "FlatMap", source, f }))
